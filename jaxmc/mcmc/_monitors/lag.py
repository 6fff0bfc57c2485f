"""Many chains that persist while their density moves, a few steps after each change.

They lag behind it. Weighting each chain by the change of its own log density removes that bias, as
in annealed importance sampling (Neal 2001).
"""

from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import State
from jaxmc.mcmc._mixing import has_forgotten, watched

MEMORY = 100  # steps; a longer run catches up by itself
# Standard deviations of log weights: what earlier changes may keep, at a cost of 9% of the draws;
# and a change that would cost 40% of them, where weights are no longer to be trusted.
_CARRIED, _JUMP = 0.3, 0.7
# After a jump, chains must forget their place twice. Once leaves up to a tenth of the shift.
_RECOVERIES = 2


class Lag(NamedTuple):
    log_weights: Array  # [chains]
    has_moved: Array
    recoveries: Array  # that are still due

    @staticmethod
    def none(chains: int) -> "Lag":
        return Lag(xp.zeros(chains, xp.float32), xp.array(False), xp.int32(0))

    def follow(self, old: State, new: State, midway: PyTree, steps: Array) -> tuple["Lag", PyTree]:
        """The lag under the new density, `steps` after the last change; and the place to forget."""
        if old.log_density is None:  # a change cannot be seen, so it is assumed
            return self._replace(has_moved=xp.array(True)), midway
        change = (new.log_density - old.log_density).astype(xp.float32)
        change -= change.mean()
        has_jumped = ~(change.std() <= _JUMP)
        fading = xp.minimum(xp.exp(-steps / MEMORY), _CARRIED / self.log_weights.std())
        log_weights = xp.where(has_jumped, 0, fading * self.log_weights + change)
        forgot = has_forgotten(watched(new.position), watched(midway), has_moved=True)
        recovered = forgot * xp.where(steps > MEMORY, _RECOVERIES, 1)
        due = xp.where(has_jumped, _RECOVERIES, xp.maximum(self.recoveries - recovered, 0))
        midway = select(has_jumped | (forgot & (due > 0)), new.position, midway)
        has_moved = self.has_moved | has_jumped | (change.std() > 1e-3)
        return Lag(log_weights.astype(xp.float32), has_moved, due.astype(xp.int32)), midway
