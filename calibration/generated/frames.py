"""Defines the models that are log densities: shapes of latent coordinates, seen through a frame.

A frame has `latent(x)` and its inverse `position(z)` in NumPy, which also takes many z as columns.
`log_volume()` is what it adds to log Z, and `offset()` is the most that |x| is in units of z. The
first one or two coordinates of z have shapes, and the others are unit normals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibration.generated import shapes
from calibration.generated.parts import (
    Array,
    Rng,
    draw_offset,
    draw_rotation,
    draw_scale,
    log_uniform,
    sign,
    sometimes,
)
from calibration.generated.quadrature import Marginal
from jaxmc import constraints


class Scalar(NamedTuple):
    loc: Array
    scale: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Scalar":
        scale = draw_scale(rng)
        return cls(draw_offset(rng, scale), scale)

    def latent(self, x: Array) -> Array:
        return ((x - self.loc) / self.scale)[None]

    def position(self, z: Array) -> Array:
        return self.loc + self.scale * z[0]

    def log_volume(self) -> float:
        return np.log(self.scale)

    def offset(self) -> float:
        return abs(self.loc) / self.scale


class Rotated(NamedTuple):
    """Each coordinate in its own unit, with correlations up to 0.98."""

    loc: Array
    whitening: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Rotated":
        scale, lengths = draw_scale(rng, size), log_uniform(rng, 0.1, 1, size)
        whitening = draw_rotation(rng, size, size) / lengths[:, None] / scale
        loc = draw_offset(rng, scale / 10)
        if size > 10:  # where floats are too coarse, HMC takes its longest trajectories for minutes
            loc = np.clip(loc, -100 * scale, 100 * scale)
        return cls(loc, whitening)

    def latent(self, x: Array) -> Array:
        return self.whitening @ (x - self.loc)

    def position(self, z: Array) -> Array:
        return self.loc + np.linalg.solve(self.whitening, z).T

    def log_volume(self) -> float:
        return -np.linalg.slogdet(self.whitening)[1]

    def offset(self) -> float:
        return np.abs(self.whitening * self.loc).max()


class Hierarchy(NamedTuple):
    """Effects about an unknown mean with an unknown scale, centred, and so a funnel."""

    loc: Array
    scale: Array
    depth: Array  # the deviation of the log of the effects' scale

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Hierarchy":
        scale = draw_scale(rng)
        return cls(draw_offset(rng, scale), scale, log_uniform(rng, 0.15, 1.5))

    def latent(self, x: dict[str, Array]) -> Array:
        top = jnp.stack([x["log_scale"] / self.depth, (x["mean"] - self.loc) / self.scale])
        return jnp.append(top, (x["effects"] - x["mean"]) / (self.scale * jnp.exp(x["log_scale"])))

    def log_jacobian(self, x: dict[str, Array]) -> Array:
        return -x["effects"].size * (x["log_scale"] + jnp.log(self.scale))

    def position(self, z: Array) -> dict[str, Array]:
        log_scale, mean = self.depth * z[0], self.loc + self.scale * z[1]
        effects = mean + self.scale * np.exp(log_scale) * z[2:]
        return {"log_scale": log_scale, "mean": mean, "effects": effects.T}

    def log_volume(self) -> float:
        return np.log(self.depth * self.scale)

    def offset(self) -> float:
        return abs(self.loc) / self.scale * np.exp(3 * self.depth)

    def kurtosis(self) -> float:
        """Return that of an effect about the mean."""
        return 3 * np.exp(4 * self.depth**2)


class Bounded(NamedTuple):
    """A rate above a bound, and a share of an interval."""

    floor: Array
    scale: Array
    low: Array
    high: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Bounded":
        scale = draw_scale(rng, 2)
        floor, low = draw_offset(rng, scale / 10)
        return cls(floor, scale[0], low, low + scale[1])

    def latent(self, x: dict[str, Array]) -> Array:
        share = (x["share"] - self.low) / (self.high - self.low)
        return jnp.stack([(x["rate"] - self.floor) / self.scale, share])

    def position(self, z: Array) -> dict[str, Array]:
        share = self.low + (self.high - self.low) * z[1]
        return {"rate": self.floor + self.scale * z[0], "share": share}

    def bounds(self) -> dict[str, tuple[Array, Array]]:
        return {"rate": (self.floor, np.inf), "share": (self.low, self.high)}

    def constraints(self) -> dict[str, constraints.Constraint]:
        share = constraints.interval(self.low, self.high)
        return {"rate": constraints.greater_than(self.floor), "share": share}

    def log_volume(self) -> float:
        return np.log(self.scale * (self.high - self.low))

    def offset(self) -> float:
        return max(abs(self.floor) / self.scale, abs(self.low) / (self.high - self.low))


class Density(NamedTuple):
    frame: Any
    shapes: tuple[tuple, ...]
    constant: Array

    @classmethod
    def draw(cls, rng: Rng, size: int, frame: Any, terms: tuple[tuple, ...]) -> "Density":
        drawn = tuple(tuple(term.draw(rng) for term in shape) for shape in terms)
        constant = sometimes(rng, 0.3, sign(rng) * log_uniform(rng, 1, 1e3))
        return cls(frame.draw(rng, size), drawn, constant)

    def latent(self, x: Any) -> Array:
        return self.frame.latent(x)

    def log_kernel(self, x: Any) -> Array:
        """Return the log density without its constant."""
        z = self.latent(x)
        log_p = sum(shapes.log_density(shape, z[i]) for i, shape in enumerate(self.shapes))
        if len(z) > len(self.shapes):
            log_p -= jnp.sum(z[len(self.shapes) :] ** 2) / 2
        return log_p + self.frame.log_jacobian(x) if hasattr(self.frame, "log_jacobian") else log_p

    def log_density(self, x: Any) -> Array:
        return self.log_kernel(x) + self.constant

    def constraints(self) -> Any:
        return self.frame.constraints() if hasattr(self.frame, "constraints") else None

    def marginals(self) -> list[Marginal]:
        return [shapes.marginal(shape) for shape in self.shapes]

    def offsets(self) -> list[float]:
        return [self.frame.offset()] * len(self.shapes)

    def log_kernel_integral(self, marginals: list[Marginal], size: int) -> float:
        normals = (size - len(marginals)) / 2 * np.log(2 * np.pi)
        return sum(np.log(m.normalizer) for m in marginals) + normals + self.frame.log_volume()


class Guess(NamedTuple):
    """What a user who knows roughly where the mass lies would pass. Each is shaped like x."""

    start: Any
    centre: Any  # with `width`, of a prior that reaches every mode
    width: Any
    low: Any  # with `high`, a box that leaves out no mass; only if the frame does not mix axes
    high: Any

    @classmethod
    def draw(cls, rng: Rng, frame: Any, marginals: list[Marginal], size: int) -> "Guess":
        def points(mass_above: float, of_normals: Array) -> np.ndarray:
            shaped = [m.point_with_mass_above(mass_above) for m in marginals]
            return np.append(shaped, np.broadcast_to(of_normals, size - len(marginals)))

        distance = sometimes(rng, 0.3, log_uniform(rng, 1, 100), 1.0)
        start = points(rng.uniform(0.05, 0.95), distance * rng.normal(size=size - len(marginals)))
        low, high = points(0.998, -3.0), points(0.002, 3.0)
        middle = (low + high) / 2
        reach = np.diag(high - low) / 5 * log_uniform(rng, 1, 5)
        centre = frame.position(middle)
        ends = frame.position(middle[:, None] + reach)
        width = jax.tree.map(lambda c, e: np.linalg.norm(e - c, axis=0), centre, ends)

        margin = (high - low) * sometimes(rng, 0.3, log_uniform(rng, 5, 100), 5.0)
        low, high = low - margin, high + margin
        if isinstance(frame, Bounded):
            low, high = np.zeros(2), np.array([high[0] + 40, 1.0])
        elif not isinstance(frame, Scalar):
            low = high = middle
        return cls(frame.position(start), centre, width, frame.position(low), frame.position(high))
