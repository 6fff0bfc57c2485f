"""Defines the models that are distributions, each with the laws of its latent coordinates."""

from typing import Any, NamedTuple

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
)
from calibration.generated.quadrature import Marginal
from jaxmc import distributions as dist


class Normals(NamedTuple):
    """Independent normals. z holds two orthogonal blends of them, and then each by itself."""

    loc: Array
    scale: Array
    blends: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Normals":
        scale = draw_scale(rng, size)
        return cls(draw_offset(rng, scale), scale, draw_rotation(rng, 2, size))

    def distribution(self) -> Any:
        return dist.Normal(self.loc, self.scale)

    def latent(self, x: Array) -> Array:
        standard = (x - self.loc) / self.scale
        return jnp.concatenate([self.blends @ standard, standard])

    def marginals(self) -> list[Marginal]:
        variances = np.sum(self.blends**2, axis=1)  # 1, but for rounding
        return [Marginal(lambda z, v=v: -(z**2) / (2 * v)) for v in variances]

    def offsets(self) -> list[float]:
        return [np.abs(self.loc / self.scale).max()] * 2


class Uniform(NamedTuple):
    """One number from 0 up, where floats are fine enough for a pole."""

    high: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Uniform":
        return cls(draw_scale(rng))

    def distribution(self) -> Any:
        return dist.Uniform(0.0, self.high)

    def latent(self, x: Array) -> Array:
        return (x / self.high)[None]

    def marginals(self) -> list[Marginal]:
        return [Marginal(np.zeros_like, (), 0.0, 1.0)]

    def offsets(self) -> list[float]:
        return [0.0]


class Assorted(NamedTuple):
    """Six inputs of different families, of which z holds the two at `picks`."""

    picks: Array
    loc: Array  # of the first four
    scale: Array
    high: Array  # of the uniform
    df: Array
    second: shapes.Component  # of the mixture, in the units of x
    concentration: Array
    sigma: Array

    @classmethod
    def draw(cls, rng: Rng, size: int) -> "Assorted":
        scale = draw_scale(rng, 6)
        loc = np.append(draw_offset(rng, scale[:4] / [10, 1, 1, 1]), [0, 0])
        weight, at, width = shapes.Component.draw(rng)
        return cls(
            picks=rng.permutation(6)[:2].astype(np.int32),
            loc=loc,
            scale=scale,
            high=loc[0] + scale[0],
            df=shapes.Student.draw(rng).df,
            second=shapes.Component(weight, loc[3] + scale[3] * at, scale[3] * width),
            concentration=log_uniform(rng, 0.5, 4),
            sigma=log_uniform(rng, 0.1, 1.5),
        )

    def distribution(self) -> Any:
        loc, scale, (weight, at, width) = self.loc, self.scale, self.second
        components = [dist.Normal(loc[3], scale[3]), dist.Normal(at, width)]
        return dist.Product(
            [
                dist.Uniform(loc[0], self.high),
                dist.Laplace(loc[1], scale[1]),
                dist.StudentT(self.df, loc[2], scale[2]),
                dist.Mixture(jnp.stack([1.0, weight]) / (1 + weight), components),
                dist.Weibull(self.concentration, scale[4]),
                dist.LogNormal(0.0, self.sigma),
            ]
        )

    def latent(self, x: list[Array]) -> Array:
        return ((jnp.stack(x) - self.loc) / self.scale.at[5].set(1.0))[self.picks]

    def marginals(self) -> list[Marginal]:
        loc, scale, k, (weight, at, width) = self.loc, self.scale, self.concentration, self.second
        second = shapes.Component(weight, (at - loc[3]) / scale[3], width / scale[3])
        laws = [
            lambda: Marginal(np.zeros_like, (), 0.0, (self.high - loc[0]) / scale[0]),
            lambda: Marginal(lambda z: -abs(z), [0.0]),
            lambda: shapes.marginal((shapes.Student(self.df),)),
            lambda: shapes.marginal((shapes.Normal(), second)),
            lambda: Marginal(lambda z: (k - 1) * np.log(z) - z**k, [1.0], 0.0),
            lambda: Marginal(lambda z: -np.log(z) - (np.log(z) / self.sigma) ** 2 / 2, [1.0], 0.0),
        ]
        return [laws[i]() for i in self.picks]

    def offsets(self) -> list[float]:
        return list(np.abs(self.loc / self.scale)[self.picks])
