"""Running sums of HMC's energy, for the E-BFMI of a run that keeps no draws."""

from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import select


class EnergyTrace(NamedTuple):
    rows: Array  # [5, chains]: the count, the mean, the latest, Σ deviation² and Σ jump²

    @staticmethod
    def empty(like: Array) -> "EnergyTrace":
        return EnergyTrace(xp.zeros((5, *like.shape), like.dtype))

    @property
    def bfmi(self) -> Array:
        """As `diagnostics.bfmi`, pooled over the chains; NaN for under 100 steps."""
        count, _, _, squares, jumps = self.rows
        return xp.where(count[0] >= 100, jumps.sum() / squares.sum(), xp.nan)

    def shifted(self, offset: Array) -> "EnergyTrace":
        """Follow a constant that was added to the energy."""
        return EnergyTrace(self.rows.at[1:3].add(offset.astype(self.rows.dtype)))

    def merge(self, later: "EnergyTrace") -> "EnergyTrace":
        """Pool the sums. The jump between the two is not known, and counts as an average one."""
        counts, means, latest, squares, jumps = xp.stack([self.rows, later.rows], 1)
        count = counts.sum(0)
        mean = means[0] + counts[1] / xp.maximum(count, 1) * (means[1] - means[0])
        squares = (squares + counts * (means - mean) ** 2).sum(0)
        jumps = jumps.sum(0) * (count - 1) / xp.maximum(count - 2, 1)
        return EnergyTrace(xp.stack([count, mean, latest[1], squares, jumps]))


def add_energy(rows: tuple[Array, ...], energy: Array, counts: Array) -> tuple[Array, ...]:
    """Welford's update of the `rows` of an `EnergyTrace`, if this step `counts`."""
    count, mean, latest, squares, jumps = rows
    d = energy - mean
    jumps += xp.where(count > 0, (energy - latest) ** 2, 0)
    squares += d * (d * count / (count + 1))
    return select(counts, (count + 1, mean + d / (count + 1), energy, squares, jumps), rows)
