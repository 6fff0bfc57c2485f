"""Many chains that persist while their density moves, a few steps after each change.

They lag behind it. Weighting each chain by the change of its own log density removes that bias, as
in annealed importance sampling (Neal 2001).
"""

from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import Info, State, count_chains
from jaxmc.mcmc._mixing import MANY_CHAINS, has_forgotten, watched
from jaxmc.mcmc._monitors.monitor import Monitor
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

MEMORY = 100  # steps; a longer run catches up by itself
# Standard deviations of log weights: what earlier changes may keep, at a cost of 9% of the draws;
# and a change that would cost 40% of them, where weights are no longer to be trusted.
_CARRIED, _JUMP = 0.3, 0.7
# After a jump, chains must forget their place twice. Once leaves up to a tenth of the shift, which
# is many errors of 30,000 chains.
_RECOVERIES = 2
_LAGS = Check(
    "lags_behind_density",
    Status.CHAINS_DISAGREE,
    "the density jumped, and the chains have not caught up: resume for some hundred steps, and "
    "drop them",
)


class Lag(NamedTuple):
    log_weights: Array  # [chains]
    has_moved: Array
    recoveries: Array  # that are still due

    def follow(self, old: State, state: ChainState) -> tuple["Lag", PyTree]:
        """Return the lag under the new density, and the place to forget."""
        new, midway, steps = state.current, state.midway, state.counted
        if state.stream is not None:  # an estimate that goes on is of one density
            return self, midway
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


def _init(model: Model, state: ChainState, info: Info) -> Lag | None:
    if (chains := count_chains(state.midway)) < MANY_CHAINS:
        return None
    return Lag(xp.zeros(chains, xp.float32), xp.array(False), xp.int32(0))


def _judge(lag: Lag, state: ChainState) -> Findings:
    return {_LAGS: (lag.recoveries > 0) & (state.counted <= MEMORY)}


MONITOR = Monitor(_judge, _init, resume=Lag.follow)
