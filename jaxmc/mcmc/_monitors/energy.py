"""Running sums of HMC's energy, for the E-BFMI of a run that keeps no draws."""

from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import Info, State
from jaxmc.mcmc._monitors.monitor import Monitor, Step
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

_MIN_BFMI, _LEAST_STEPS = 0.3, 100
_LOW_BFMI = Check("low_bfmi", Status.LOW_BFMI)


class EnergyTrace(NamedTuple):
    rows: Array  # [5, chains]: the count, the mean, the latest, Σ deviation² and Σ jump²

    def merge(self, later: "EnergyTrace") -> "EnergyTrace":
        """Pool the sums. The jump between the two is not known, and counts as an average one."""
        counts, means, latest, squares, jumps = xp.stack([self.rows, later.rows], 1)
        count = counts.sum(0)
        mean = means[0] + counts[1] / xp.maximum(count, 1) * (means[1] - means[0])
        squares = (squares + counts * (means - mean) ** 2).sum(0)
        jumps = jumps.sum(0) * (count - 1) / xp.maximum(count - 2, 1)
        return EnergyTrace(xp.stack([count, mean, latest[1], squares, jumps]))


def _init(model: Model, state: ChainState, info: Info) -> EnergyTrace | None:
    like = info.get("energy")
    return None if like is None else EnergyTrace(xp.zeros((5, *like.shape), like.dtype))


def _update(rows: tuple[Array, ...], step: Step) -> tuple[Array, ...]:
    """Apply Welford's update."""
    (count, mean, latest, squares, jumps), energy = rows, step.info["energy"]
    d = energy - mean
    jumps += xp.where(count > 0, (energy - latest) ** 2, 0)
    squares += d * (d * count / (count + 1))
    new = count + 1, mean + d / (count + 1), energy, squares, jumps
    return select(step.is_counted, new, rows)


def _resume(trace: EnergyTrace, old: State, state: ChainState) -> tuple[EnergyTrace, PyTree]:
    """Follow a constant that was added to the density of an estimate that goes on."""
    if state.stream is not None and old.log_density is not None:
        offset = (old.log_density - state.current.log_density).astype(trace.rows.dtype)
        trace = EnergyTrace(trace.rows.at[1:3].add(offset))
    return trace, state.midway


def _judge(trace: EnergyTrace, state: ChainState) -> Findings:
    """Compute `diagnostics.bfmi`, pooled over the chains."""
    count, *_, squares, jumps = trace.rows
    bfmi = xp.where(count[0] >= _LEAST_STEPS, jumps.sum() / squares.sum(), xp.nan)
    return {"bfmi": bfmi, _LOW_BFMI: bfmi < _MIN_BFMI}


MONITOR = Monitor(
    _judge,
    _init,
    _update,
    carry=lambda trace: tuple(trace.rows),  # apart, the rows take no launch of their own
    add_turn=lambda rows, _: EnergyTrace(xp.stack(rows)),
    merge=EnergyTrace.merge,
    resume=_resume,
)
