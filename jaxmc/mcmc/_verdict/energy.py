"""Running sums of HMC's energy, for the E-BFMI of a run that keeps no draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import select


class EnergyTrace(NamedTuple):
    rows: Array  # [5, chains]: the count, the mean, the latest, Σ deviation² and Σ jump²

    @staticmethod
    def empty(like: Array) -> "EnergyTrace":
        return EnergyTrace(jnp.zeros((5, *like.shape), like.dtype))

    @property
    def bfmi(self) -> Array:
        """As `diagnostics.bfmi`, pooled over the chains; NaN for under 100 steps."""
        count, _, _, squares, jumps = self.rows
        return jnp.where(count[0] >= 100, jumps.sum() / squares.sum(), jnp.nan)


def add_energy(rows: tuple[Array, ...], energy: Array, counts: Array) -> tuple[Array, ...]:
    """Welford's update of the `rows` of an `EnergyTrace`, if this step `counts`."""
    count, mean, latest, squares, jumps = rows
    d = energy - mean
    jumps += jnp.where(count > 0, (energy - latest) ** 2, 0)
    squares += d * (d * count / (count + 1))
    return select(counts, (count + 1, mean + d / (count + 1), energy, squares, jumps), rows)
