"""When a warm-up learns a map, and whether it keeps it."""

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.trees import PyTree, select, take
from jaxmc.mcmc._kernel import Clock, Kernel, has_own_steps
from jaxmc.mcmc._kernels.hamiltonian import Tuning, first_step_size
from jaxmc.mcmc._reparameterize.fit import fit_map
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._warmup.metric import Whitening, fit_fisher
from jaxmc.mcmc._warmup.schedule import is_refit_due
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS, as_columns, centered

_MIN_WARMUP = 200
_MOST_ON_HOST = 256  # dimensions; NumPy fits so many in less time than compiling takes
_MAX_MISFIT = 0.5  # that is left to a metric alone
# A map must bring the Fisher divergence below this share of that without one. On a funnel it leaves
# a hundredth. Where it leaves half, it adds divergent trajectories and no effective draws.
_MIN_GAIN = 0.25
_SLIGHT = 0.5  # a divergence that would hardly slow the chains


def with_room_for_map(kernel: Kernel, tuning: PyTree, num_warmup: int | None) -> PyTree:
    """Add the fields of a warm-up that may learn a map. A resumed run has no `num_warmup`."""
    if not (isinstance(tuning, Tuning) and has_own_steps(kernel) and tuning.window):
        return tuning
    if num_warmup is not None and num_warmup >= _MIN_WARMUP and len(tuning.metric.scale) > 1:
        tuning = tuning._replace(misfit=xp.zeros((), tuning.width.dtype))
    # A bare driver adds the map, and compiles steps with it, only once a funnel shows.
    return tuning if on_host() or tuning.misfit is None else _with_some_map(tuning)


def map_of(tuning: PyTree) -> Map | None:
    return tuning.map if isinstance(tuning, Tuning) else None


def with_map(tuning: PyTree, learned: Map | None) -> PyTree:
    return tuning._replace(map=learned) if isinstance(tuning, Tuning) else tuning


def _with_some_map(tuning: Tuning) -> Tuning:
    dim, dtype = len(tuning.metric.scale), tuning.width.dtype
    return tuning._replace(map=tuning.map or Map.identity(dim, dtype))


def can_learn_map(tuning: PyTree) -> bool:
    """Tell whether it may learn one. What a traced loop carries cannot gain a part."""
    may_learn = isinstance(tuning, Tuning) and tuning.misfit is not None
    return may_learn and (on_host() or tuning.map is not None)


def learn_map(tuning: Tuning, clock: Clock) -> Tuning:
    """After a refit of the metric, fit a map if one is in use, or the metric left much undone."""
    assert tuning.misfit is not None
    is_wanted = (tuning.misfit > _MAX_MISFIT) | (tuning.map is not None and tuning.map.is_used)
    fit = statistics(relearn, is_long=len(tuning.metric.scale) > _MOST_ON_HOST)
    return control.only_if(
        is_refit_due(clock) & is_wanted, lambda x: fit(_with_some_map(x), clock), tuning
    )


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
