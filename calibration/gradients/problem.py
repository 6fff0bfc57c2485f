"""Holds what all gradient problems share."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

import jaxmc
from calibration.generated.parts import Array, Rng, log_uniform, sign, sometimes
from jaxmc import distributions as dist

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The mean of `f(x, t)` for x from `p(t)`, in the user's units, and its slope in t at `at`.

    A subclass adds its own numbers as fields, and picks them and `at` in `draw`. Its `exact` gives
    that mean in NumPy, and has to be analytic in a complex t.
    """

    at: float
    loc: float  # the units of the draws
    scale: float
    offset: float  # those of the result
    gain: float

    num_samples = 50_000

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    @classmethod
    def of(cls, rng: Rng) -> Self:
        (loc, scale), (offset, gain) = _draw_units(rng), _draw_units(rng)
        units = {"loc": loc, "scale": scale, "offset": offset, "gain": gain}
        return cls(**units | cls.draw(rng, loc, scale))

    @staticmethod
    def draw(rng: Rng, loc: float, scale: float) -> dict[str, Array]:
        raise NotImplementedError

    def p(self, t: Array) -> Any:
        return dist.Normal(self.loc, self.scale)

    def f(self, x: Any, t: Array) -> Array:
        raise NotImplementedError

    def exact(self, t: Array) -> Array:
        raise NotImplementedError

    def standard(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def in_units(self, y: Array) -> Array:
        return self.offset + self.gain * y

    def estimate(self, key: jax.Array, t: Array) -> jaxmc.Estimate:
        def f(x: Any) -> Array:
            return self.in_units(self.f(x, t))

        return jaxmc.expectation(key, f, self.p(t), num_samples=self.num_samples)

    def exact_value(self) -> float:
        return float(self.in_units(self.exact(self.at)))

    def exact_slope(self) -> float:
        """Take a complex step, which has no cancellation."""
        step = 1e-8 * min(self.scale, 1.0)
        return float(self.gain * np.imag(self.exact(self.at + 1j * step)) / step)


def _draw_units(rng: Rng) -> tuple[float, float]:
    """Draw a scale from 1e-3 to 1e3, and an offset of up to 1e3 that float32 still resolves."""
    scale = sometimes(rng, 0.7, log_uniform(rng, 1e-3, 1e3), 1.0)
    offset = sign(rng) * min(scale * log_uniform(rng, 0.1, 1e3), 1e3)
    return sometimes(rng, 0.6, offset), scale


def normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def panel(low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of Gauss-Legendre, for a smooth function between two limits."""
    half = (high - low) / 2
    return low + half * (1 + _NODES), half * _WEIGHTS
