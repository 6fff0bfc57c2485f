"""Whether the chains' last state is finite, is resolved by floats, and lies on one turn."""

from functools import partial
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime.compile import at_points, phase, statistics
from jaxmc._core.statistics.precision import NUM_PROBES, flag_coarse, flag_large, flag_noisy
from jaxmc._core.trees import PyTree, is_float
from jaxmc.constraints._angles import ANGLE_CUT_OFF
from jaxmc.constraints._sets import Circle
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import all_finite, count_chains
from jaxmc.mcmc._monitors.monitor import Monitor
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

_TYPICAL_ESS = 30_000  # of a run with the defaults
_MEND_GRADIENT = (
    "look for a rate or a probability that underflows to 0, a root or a norm at 0, or a branch of "
    "jnp.where that is NaN where it is not taken. Add 1e-30 to such a quantity, or work with its "
    "logarithm; or pass kernel=mcmc.DifferentialEvolution(), which needs no gradient"
)
_NO_GRADIENT_AT_START = Check(
    "has_nan_gradient_at_start",
    Status.INVALID_START,
    f"the log density is finite at the start, but its gradient is not: {_MEND_GRADIENT}",
)
_NO_GRADIENT = Check(
    "has_nan_gradient",
    Status.NAN_DENSITY,
    "the log density is finite at the draws, but its gradient is NaN at some, where the chains "
    f"move blindly: {_MEND_GRADIENT}",
)
_NOT_FINITE = Check("has_nonfinite_state", Status.INVALID_DENSITY)
_LARGE_DENSITY = Check("has_large_density", Status.COARSE_DENSITY)
_AT_LARGEST_FLOAT = Check(
    "is_at_largest_float",
    Status.OUT_OF_RANGE,
    "the chains drifted to the largest floats, so the density seems to have infinite mass: give "
    "each parameter a proper prior",
)
COARSE_POSITION = Check("has_coarse_position", Status.LOW_PRECISION)
NOISY_DENSITY = Check(
    "has_noisy_density",
    Status.LOW_PRECISION,
    "rounding makes the log density noisy: centre the data, and avoid differences of large terms",
)


def _judge(_: None, state: ChainState) -> Findings:
    found: Findings = {_NOT_FINITE: ~all_finite(state.current[:2])}
    if state.current.log_density is not None:
        found[_LARGE_DENSITY] = flag_large(state.current.log_density)
    if state.current.gradient is not None:
        found[_NO_GRADIENT_AT_START] = state.status & Status.NONFINITE_GRADIENT.value
        found[_NO_GRADIENT] = ~all_finite(state.current.gradient)
    return found


def _audit(_: None, model: Model, state: ChainState) -> tuple[None, Findings, int]:
    transform, position = state.transform, state.current.position
    found: Findings = {}
    if any(transform.free):
        scalars = _scalars(transform, position)
        found[COARSE_POSITION], found[_AT_LARGEST_FLOAT] = statistics(_judge_scalars)(scalars)
        found[NOISY_DENSITY] = flag_noisy(model.levels, position, transform.only_free(state.midway))
    if any(isinstance(x, Circle) for x in transform.constraints):
        found[ANGLE_CUT_OFF] = _is_angle_cut(model.log_density, transform, position)
    return None, found, NUM_PROBES * count_chains(position) * any(transform.free)


def _judge_scalars(scalars: list[Array]) -> tuple[Array, Array]:
    # Overflow is a wall, at which even an improper density looks well mixed.
    huge = [xp.any(xp.abs(x) > xp.finfo(x.dtype).max / 1000) for x in scalars if is_float(x)]
    is_huge = xp.stack([xp.bool(False), *huge]).any()
    return flag_coarse(scalars, _TYPICAL_ESS, continuous=True), is_huge


def _scalars(transform: Transform, position: PyTree) -> list[Array]:
    if not any(transform.constraints):
        return jax.tree.leaves(transform.only_free(position))
    return at_points(Partial(Transform.scalars, transform), position)


@partial(phase, is_brief=True)
def _is_angle_cut(log_density: Any, transform: Transform, position: PyTree) -> Array:
    return transform.check_angles(log_density, position, xp.zeros(count_chains(position)))[0]


MONITOR = Monitor(_judge, audit=_audit)
