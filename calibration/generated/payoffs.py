"""Defines the functions of the latent coordinates whose means, quantiles and events are sought."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from calibration.generated.parts import (
    Array,
    Rng,
    draw_offset,
    draw_scale,
    log_uniform,
    namespace,
    rounded,
    sign,
    sometimes,
)
from calibration.generated.quadrature import Marginal


class Axis(NamedTuple):
    """A latent coordinate: its law, and the spacing of float32 inputs in its units."""

    marginal: Marginal
    spacing: float

    def threshold(self, mass: float, side: float = 1.0) -> float:
        """Place a threshold with about `mass` on its `side`, and some floats inside the support."""
        low, high = self.marginal.low, self.marginal.high
        point = self.marginal.point_with_mass_above(mass if side > 0 else 1 - mass)
        room = min(64 * self.spacing, (high - low) / 4)
        return rounded(np.clip(point, low + room, high - room))


def _weight(rng: Rng, chance: float = 0.3) -> float:
    return sometimes(rng, chance, sign(rng) * log_uniform(rng, 0.1, 3))


class Linear(NamedTuple):
    weight: Array

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Linear":
        return cls(_weight(rng, 0.5))

    def __call__(self, z: Array) -> Array:
        return self.weight * z


class Square(NamedTuple):
    weight: Array

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Square":
        return cls(_weight(rng))

    def __call__(self, z: Array) -> Array:
        return self.weight * z**2


class Sigmoid(NamedTuple):
    """A smooth step."""

    weight: Array
    at: Array
    slope: Array
    breaks = property(lambda self: (self.at,))

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Sigmoid":
        return cls(_weight(rng, 0.2), axis.threshold(rng.uniform(0.02, 0.98)), rng.uniform(0.5, 5))

    def __call__(self, z: Array) -> Array:
        return self.weight * namespace(z).tanh(self.slope * (z - self.at))


class Growth(NamedTuple):
    """An exponential, for normal tails only. A `curvature` over 1/4 gives an infinite variance."""

    weight: Array
    rate: Array
    curvature: Array

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Growth":
        if not (weight := _weight(rng)):
            return cls(0.0, 0.0, 0.0)
        if rng.random() < 0.25:
            return cls(weight, 0.0, rng.uniform(0.02, 0.42))
        return cls(weight, sign(rng) * log_uniform(rng, 0.2, 3), 0.0)

    def __call__(self, z: Array) -> Array:
        return self.weight * namespace(z).exp(z * (self.rate + self.curvature * z))


class Pole(NamedTuple):
    weight: Array
    power: Array

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Pole":
        weight = _weight(rng, 0.5)
        return cls(weight, rng.uniform(0.05, 0.7) if weight else 0.0)

    def __call__(self, z: Array) -> Array:
        return self.weight * z**-self.power


def _draw_beyond_threshold(cls: type, rng: Rng, axis: Axis) -> tuple:
    """Draw a common term, or a rare one that is large enough to add up to 3 to the mean."""
    weight, side = _weight(rng), sign(rng)
    if not weight or rng.random() < 0.6:
        return cls(weight, axis.threshold(rng.uniform(0.02, 0.5), side), side)
    unit = cls(1.0, axis.threshold(log_uniform(rng, 1e-7, 1e-2), side), side)
    mean = axis.marginal.split(unit.breaks).mean(unit)
    return unit._replace(weight=weight * log_uniform(rng, 0.01, 1) / mean)


class Step(NamedTuple):
    weight: Array
    at: Array
    side: Array
    breaks = property(lambda self: (self.at,))
    draw = classmethod(_draw_beyond_threshold)

    def __call__(self, z: Array) -> Array:
        return self.weight * (self.side * z > self.side * self.at)


class Hinge(NamedTuple):
    weight: Array
    at: Array
    side: Array
    breaks = property(lambda self: (self.at,))
    draw = classmethod(_draw_beyond_threshold)

    def __call__(self, z: Array) -> Array:
        return self.weight * namespace(z).maximum(self.side * (z - self.at), 0)


class Moments(NamedTuple):
    mean: float
    magnitude: float  # of the numbers that are added, which sets their rounding
    variance: float
    kurtosis: float


class Payoff(NamedTuple):
    """offset + scale (terms of the shaped coordinates + an interaction + the other squares)."""

    offset: Array
    scale: Array
    terms: tuple[tuple, ...]
    interaction: Array
    squares: Array

    @classmethod
    def draw(cls, rng: Rng, axes: list[Axis], kinds: tuple[tuple, ...], size: int) -> "Payoff":
        terms: tuple[tuple, ...] = ()
        while not any(term.weight for row in terms for term in row):
            rows = zip(axes, kinds, strict=True)
            terms = tuple(tuple(kind.draw(rng, axis) for kind in row) for axis, row in rows)
        interaction = _weight(rng, 0.2 * (len(axes) > 1))
        squares = _weight(rng, 0.2 * (size > len(axes)))
        scale = draw_scale(rng)
        return cls(sometimes(rng, 0.5, draw_offset(rng, scale)), scale, terms, interaction, squares)

    def __call__(self, z: Array) -> Array:
        total = sum(term(z[i]) for i, row in enumerate(self.terms) for term in row)
        if len(z) > 1:
            total += self.interaction * jnp.tanh(z[0]) * jnp.tanh(z[1])
        if len(z) > 2:
            total += self.squares * jnp.sum(z[2:] ** 2 - 1) / (2 * len(z[2:])) ** 0.5
        return self.offset + self.scale * total

    def moments(self, marginals: list[Marginal]) -> Moments:
        """Return the exact mean. The other moments take the summands as independent."""
        mean, magnitude = 0.0, abs(self.interaction) + abs(self.squares)
        variance, cumulant = self.squares**2, 0.0
        for row, marginal in zip(self.terms, marginals, strict=True):
            row = [term for term in row if term.weight]
            law = marginal.split([x for term in row for x in getattr(term, "breaks", ())])

            def total(z: Array, row: list = row) -> Array:
                return sum((term(z) for term in row), 0 * z)

            second, fourth = law.central_moments(total)
            mean += law.mean(total)
            magnitude += sum(law.weights @ abs(term(law.nodes)) for term in row)
            variance, cumulant = variance + second, cumulant + fourth - 3 * second**2
        mean += self.interaction * np.prod([m.mean(np.tanh) for m in marginals])
        return Moments(
            self.offset + self.scale * mean,
            abs(self.offset) + self.scale * magnitude,
            self.scale**2 * variance,
            3 + cumulant / variance**2,
        )


class Rising(NamedTuple):
    """A function of z[0] that never falls, with a jump and a kink, and flat if `slope` is 0."""

    level: Array
    offset: Array
    scale: Array
    slope: Array
    step: Step
    hinge: Hinge

    @classmethod
    def draw(cls, rng: Rng, axis: Axis) -> "Rising":
        tail = log_uniform(rng, 1e-4, 0.5)
        jump, bend = (axis.threshold(log_uniform(rng, 1e-4, 0.9)) for _ in range(2))
        slope, scale = sometimes(rng, 0.8, 1.0), draw_scale(rng)
        step = Step(sometimes(rng, 0.3, log_uniform(rng, 0.1, 100)), jump, 1.0)
        hinge = Hinge(sometimes(rng, 0.3 if slope else 1, log_uniform(rng, 0.1, 100)), bend, 1.0)
        offset = sometimes(rng, 0.5, draw_offset(rng, scale))
        return cls(sometimes(rng, 0.7, 1 - tail, tail), offset, scale, slope, step, hinge)

    def __call__(self, z: Array) -> Array:
        rise = self.slope * z[0] + self.step(z[0]) + self.hinge(z[0])
        return self.offset + self.scale * rise

    def quantile(self, marginal: Marginal) -> float:
        return self(np.array([marginal.point_with_mass_above(1 - self.level)]))


class Margin(NamedTuple):
    """Negative if z[0] passes a curved threshold, or z[1] a second one."""

    scale: Array
    first: Array
    curvature: Array
    second: Array

    @classmethod
    def draw(cls, rng: Rng, axes: list[Axis]) -> "Margin":
        mass = log_uniform(rng, 1e-10, 1e-2)
        second = axes[1].threshold(mass * log_uniform(rng, 0.01, 1))
        curvature = sometimes(rng, 0.4, rng.uniform(-0.2, 0.2))
        if axes[0].marginal.high < 2:  # a curve could shut the event out of a bounded support
            curvature = 0.0
        second = sometimes(rng, 0.3, second, np.inf)
        return cls(draw_scale(rng), axes[0].threshold(mass), curvature, second)

    def _bent(self, other: Array) -> Array:
        return self.first + self.curvature * namespace(other).log1p(other**2)

    def __call__(self, z: Array) -> Array:
        return self.scale * jnp.minimum(self._bent(z[1]) - z[0], self.second - z[1])

    def probability(self, marginals: list[Marginal]) -> float:
        first, other = marginals
        other = other.split([self.second] if np.isfinite(self.second) else [])
        return other.mean(lambda z: np.where(z > self.second, 1, first.survival(self._bent(z))))
