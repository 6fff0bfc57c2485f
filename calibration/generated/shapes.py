"""Defines the terms of the log density of one latent coordinate.

A shape is a tuple of terms. Each takes z and the log density so far, and returns the new one.
`breaks` are the places that quadrature must heed, and a first term may have a `support`.
"""

from typing import NamedTuple

import numpy as np

from calibration.generated.parts import Array, Rng, log_uniform, namespace, sign, sometimes
from calibration.generated.quadrature import Marginal


class Normal(NamedTuple):
    @classmethod
    def draw(cls, rng: Rng) -> "Normal":
        return cls()

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p - z**2 / 2


class Student(NamedTuple):
    df: Array

    @classmethod
    def draw(cls, rng: Rng) -> "Student":
        return cls(sometimes(rng, 0.3, log_uniform(rng, 2.5, 12), log_uniform(rng, 12, 1e4)))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p - (self.df + 1) / 2 * namespace(z).log1p(z**2 / self.df)


class Gamma(NamedTuple):
    """Skewed, with a pole at 0 if `a` is under 1."""

    a: Array
    support = (0.0, np.inf)

    @classmethod
    def draw(cls, rng: Rng) -> "Gamma":
        return cls(log_uniform(rng, 0.25, 10))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p + (self.a - 1) * namespace(z).log(z) - z


class Beta(NamedTuple):
    a: Array
    b: Array
    support = (0.0, 1.0)
    breaks = (0.25, 0.75, 1.0)

    @classmethod
    def draw(cls, rng: Rng) -> "Beta":
        return cls(log_uniform(rng, 0.3, 10), log_uniform(rng, 1, 30))

    def __call__(self, z: Array, log_p: Array) -> Array:
        xp = namespace(z)
        return log_p + (self.a - 1) * xp.log(z) + (self.b - 1) * xp.log1p(-z)


class Skew(NamedTuple):
    """A logistic likelihood."""

    weight: Array

    @classmethod
    def draw(cls, rng: Rng) -> "Skew":
        return cls(sometimes(rng, 0.6, sign(rng) * log_uniform(rng, 0.3, 10)))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p - namespace(z).logaddexp(0.0, -self.weight * z)


class Kink(NamedTuple):
    """A lasso penalty, whose kink lies up to 5 deviations from the mode that it leaves."""

    weight: Array
    at: Array
    breaks = property(lambda self: (self.at,))

    @classmethod
    def draw(cls, rng: Rng) -> "Kink":
        weight = log_uniform(rng, 0.3, 4)
        return cls(sometimes(rng, 0.5, weight), sign(rng) * rng.uniform(0, weight + 5))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p - self.weight * abs(z - self.at)


class SoftWall(NamedTuple):
    weight: Array
    at: Array
    breaks = property(lambda self: (self.at,))

    @classmethod
    def draw(cls, rng: Rng) -> "SoftWall":
        return cls(sometimes(rng, 0.3, log_uniform(rng, 1, 300)), rng.uniform(0.5, 5))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return log_p - self.weight * namespace(z).maximum(z - self.at, 0) ** 2


class Wall(NamedTuple):
    """An end of the support that no constraint declares."""

    at: Array
    breaks = property(lambda self: (self.at,) if np.isfinite(self.at) else ())

    @classmethod
    def draw(cls, rng: Rng) -> "Wall":
        return cls(sometimes(rng, 0.25, rng.uniform(-5, 0.5), -np.inf))

    def __call__(self, z: Array, log_p: Array) -> Array:
        return namespace(z).where(z > self.at, log_p, -np.inf)


class Component(NamedTuple):
    """A second normal beside a unit one: wide and of little mass, or up to 12 deviations away."""

    weight: Array
    at: Array
    width: Array
    breaks = property(lambda self: tuple(self.at + self.width * np.arange(-8, 9, 4)))

    @classmethod
    def draw(cls, rng: Rng) -> "Component":
        if rng.random() < 0.35:
            return cls(log_uniform(rng, 1e-5, 0.1), rng.normal(), log_uniform(rng, 2, 100))
        at = sign(rng) * log_uniform(rng, 0.7, 12)
        return cls(log_uniform(rng, 0.02, 1), at, log_uniform(rng, 0.4, 2))

    def __call__(self, z: Array, log_p: Array) -> Array:
        xp = namespace(z)
        other = xp.log(self.weight / self.width) - ((z - self.at) / self.width) ** 2 / 2
        return xp.logaddexp(log_p, other)


def log_density(shape: tuple, z: Array) -> Array:
    log_p = 0.0
    for term in shape:
        log_p = term(z, log_p)
    return log_p


def marginal(shape: tuple) -> Marginal:
    breaks = [point for term in shape for point in getattr(term, "breaks", ())]
    return Marginal(lambda z: log_density(shape, z), breaks, *getattr(shape[0], "support", ()))
