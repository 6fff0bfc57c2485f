"""When a warm-up learns a map, and whether it keeps it."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxmc._core.arrays import is_tracing, on_host, xp
from jaxmc._core.checks import check_option
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import (
    phase,
)
from jaxmc._core.trees import PyTree, is_traced, select, take
from jaxmc.mcmc._kernel import Clock, Kernel, has_own_steps
from jaxmc.mcmc._kernels.hamiltonian import Tuning, first_step_size
from jaxmc.mcmc._reparameterize.fit import fit_map
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._warmup.metric import Whitening, fit_fisher
from jaxmc.mcmc._warmup.schedule import is_refit_due
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS, as_columns, centered

T = TypeVar("T")

_MIN_WARMUP = 200
_MOST_ON_HOST = 256  # dimensions; NumPy fits so many in less time than compiling takes
_MAX_MISFIT = 0.5  # that is left to a metric alone
# A map must bring the Fisher divergence below this share of that without one. On a funnel it leaves
# a hundredth. Where it leaves half, it adds divergent trajectories and no effective draws.
_MIN_GAIN = 0.25
_SLIGHT = 0.5  # a divergence that would hardly slow the chains


class MapMode(enum.Enum):
    """Whether a program holds the map and its fit."""

    NEVER = 0
    ON_DEMAND = 1  # a bare driver compiles them when a funnel shows; a whole program stops there
    ALWAYS = 2


def with_map_if_needed(run: Callable[[MapMode], T], inputs: PyTree, is_allowed: bool = True) -> T:
    """Call `run`, whose result has a `state`. Outside of `jit`, compile a map only if needed."""
    check_option("reparameterize", is_allowed, (False, True))
    if not is_allowed:
        return run(MapMode.NEVER)
    if is_tracing() and is_traced((inputs, lax.iota(np.int32, 1))):  # under `jit`, even the iota is
        return run(MapMode.ALWAYS)
    result: Any = run(MapMode.ON_DEMAND)
    tuning = result.state.tuning
    if not _may_learn(tuning) or tuning.map is not None:
        return result
    is_needed = is_traced(tuning.misfit) or jax.device_get(tuning.misfit) > _MAX_MISFIT
    return run(MapMode.ALWAYS) if is_needed else result


def with_room_for_map(
    kernel: Kernel, tuning: PyTree, map_mode: MapMode, num_warmup: int | None
) -> PyTree:
    """Add the fields that `map_mode` needs. A resumed run has no `num_warmup`."""
    if not (
        isinstance(tuning, Tuning) and has_own_steps(kernel) and tuning.window and map_mode.value
    ):
        return tuning
    dim, dtype = len(tuning.metric.scale), tuning.width.dtype
    if num_warmup is not None and num_warmup >= _MIN_WARMUP and dim > 1:
        tuning = tuning._replace(misfit=xp.zeros((), dtype))
    if map_mode is MapMode.ALWAYS and tuning.misfit is not None and tuning.map is None:
        tuning = tuning._replace(map=Map.identity(dim, dtype))
    return tuning


def map_of(tuning: PyTree) -> Map | None:
    return tuning.map if isinstance(tuning, Tuning) else None


def _may_learn(tuning: PyTree) -> bool:
    return isinstance(tuning, Tuning) and tuning.misfit is not None


def lacks_map(tuning: PyTree) -> Array | bool:
    """Whether the latest fit of the metric left too much undone."""
    return _may_learn(tuning) and tuning.misfit > _MAX_MISFIT


def learn_if_due(tuning: PyTree, clock: Clock) -> PyTree:
    """Fit a map after a refit of the metric, if one is in use or is needed."""
    if not _may_learn(tuning) or (tuning.map is None and not on_host()):
        return tuning
    is_wanted = lacks_map(tuning) | (tuning.map is not None and tuning.map.is_used)

    def learn(tuning: Tuning) -> Tuning:
        old = tuning.map or Map.identity(len(tuning.metric.scale), tuning.width.dtype)
        fit = phase(relearn) if len(old.centre) > _MOST_ON_HOST else relearn
        return fit(tuning._replace(map=old), clock)

    return control.only_if(is_refit_due(clock) & is_wanted, learn, tuning)


def relearn(plain: Tuning, clock: Clock) -> Tuning:
    """The tuning with the best of no map, its own and a new one, as held-out chains judge.

    The metric of `plain` was just fitted with no map.
    """
    old, window = plain.map, plain.window
    assert old is not None and window is not None
    slots, dim, chains = window.values[0].shape
    kept = np.s_[..., :: max(slots * chains // ENOUGH_DRAWS, 1)]
    x, g, weights = (as_columns(y[kept]) for y in (*window.values, window.weights(clock)))
    weights = weights[0] * xp.isfinite(x + g).all(0)
    x, g = (xp.where(weights > 0, y, 0) for y in (x, g))
    groups = np.arange(len(weights)) // (slots if chains >= 4 else 1)
    training, held_out = weights * (groups % 4 < 3), weights * (groups % 4 == 3)

    def judge(candidate: Map) -> tuple[Whitening, Array]:
        z, gradient = candidate.straighten(x, g)
        fit = fit_fisher(plain.metric, z[None], gradient[None], training[None, None])
        errors = fit.metric.whiten(centered(z[None], held_out[None, None])[0])
        errors += fit.metric.whiten_gradient(centered(gradient[None], held_out[None, None])[0])
        return fit, xp.nan_to_num(xp.sum(errors**2), nan=xp.inf, posinf=xp.inf)

    maps = Map.identity(dim, x.dtype), old, fit_map(old, x, g, training)
    candidates = jax.tree.map(lambda *x: xp.stack(x), *maps)
    fits, divergences = control.map_rows(judge, candidates)
    best = xp.argmin((divergences + _SLIGHT) * np.array([_MIN_GAIN, 1, 1], x.dtype))
    chosen, fit = take((candidates, fits), best)
    afresh = StepSize.start(first_step_size(dim), plain.step_size.log_own)
    step_size = select(chosen.is_used == old.is_used, plain.step_size, afresh)
    metric, width = select(chosen.is_used, fit[:2], (plain.metric, plain.width))
    return plain._replace(step_size=step_size, metric=metric, width=width, map=chosen)
