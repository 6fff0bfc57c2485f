"""When a warm-up learns a map, and whether it keeps it."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import check_option
from jaxmc._core.trees import PyTree, is_own, is_traced, select, take
from jaxmc.mcmc._kernel import Clock, Kernel
from jaxmc.mcmc._kernels.hamiltonian import Tuning, first_step_size
from jaxmc.mcmc._reparameterize.fit import fit_map
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._warmup.metric import Whitening, fit_fisher
from jaxmc.mcmc._warmup.schedule import CROWD, StepSize, Window

T = TypeVar("T")

_MIN_WARMUP = 200
_MAX_MISFIT = 0.5  # that is left to a metric alone
_MIN_GAIN = 0.8  # a map must bring the Fisher divergence below this share of that without one
_SLIGHT = 0.5  # a divergence that would hardly slow the chains


class Effort(enum.Enum):
    """How much of this a program holds."""

    NONE = 0
    LOOK = 1  # it stops where it finds need of a map
    LEARN = 2


def as_needed(run: Callable[[Effort], T], inputs: PyTree, is_allowed: bool = True) -> T:
    """`run`, whose result has a `state`. Outside of `jit`, a map is compiled only if needed."""
    check_option("reparameterize", is_allowed, (False, True))
    if not is_allowed:
        return run(Effort.NONE)
    if is_traced(inputs):
        return run(Effort.LEARN)
    result: Any = run(Effort.LOOK)
    tuning = result.state.tuning
    if not _looks(tuning) or tuning.map is not None:
        return result
    is_needed = is_traced(tuning.misfit) or jax.device_get(tuning.misfit) > _MAX_MISFIT
    return run(Effort.LEARN) if is_needed else result


def equip(kernel: Kernel, tuning: PyTree, effort: Effort, num_warmup: int | None) -> PyTree:
    """`tuning`, with room for what `effort` needs. A resumed run has no `num_warmup`."""
    if not (isinstance(tuning, Tuning) and is_own(kernel) and tuning.window and effort.value):
        return tuning
    dim, dtype = len(tuning.metric.scale), tuning.width.dtype
    if num_warmup is not None and num_warmup >= _MIN_WARMUP and dim > 1:
        tuning = tuning._replace(misfit=jnp.zeros((), dtype))
    if effort is Effort.LEARN and tuning.misfit is not None and tuning.map is None:
        tuning = tuning._replace(map=Map.identity(dim, dtype))
    return tuning


def map_of(tuning: PyTree) -> Map | None:
    return tuning.map if isinstance(tuning, Tuning) else None


def _looks(tuning: PyTree) -> bool:
    return isinstance(tuning, Tuning) and tuning.misfit is not None


def lacks_map(tuning: PyTree) -> Array | bool:
    """Whether the latest fit of the metric left too much undone."""
    return _looks(tuning) and tuning.misfit > _MAX_MISFIT


def relearn(tuning: Tuning, clock: Clock) -> Tuning:
    """`tuning` with the best of no map, its own and a new one, as held-out chains judge."""
    old, window = tuning.map, tuning.window
    assert old is not None and window is not None
    slots, dim, chains = window.values[0].shape
    kept = np.s_[..., :: max(slots * chains // CROWD, 1)]
    x, g = _converted(Map.push, old, window.values)
    sample = x[kept], g[kept]
    weights = window.weights(clock)[kept] * jnp.isfinite(sample[0] + sample[1]).all(
        1, keepdims=True
    )
    numbers = np.arange(weights.shape[-1]) if chains >= 4 else np.arange(slots)[:, None, None]
    training, held_out = weights * (numbers % 4 < 3), weights * (numbers % 4 == 3)
    new = fit_map(old, *map(_as_columns, sample), _as_columns(training)[0])

    def judge(candidate: Map) -> tuple[Whitening, Array]:
        z, gradient = _converted(Map.pull, candidate, sample)
        fit = fit_fisher(tuning.metric._replace(scale=new.spread), z, gradient, training)
        z, gradient = (_as_columns(jnp.where(held_out > 0, y, 0)) for y in (z, gradient))
        shares = _as_columns(held_out) / held_out.sum()
        z -= jnp.sum(shares * z, 1, keepdims=True)
        errors = fit.metric.whiten(z) + fit.metric.whiten_gradient(gradient)
        return fit, jnp.nan_to_num(jnp.sum(shares * errors**2), nan=jnp.inf, posinf=jnp.inf)

    candidates = jax.tree.map(lambda *x: jnp.stack(x), Map.identity(dim, x.dtype), old, new)
    fits, divergences = lax.map(judge, candidates)
    best = jnp.argmin((divergences + _SLIGHT) * np.array([_MIN_GAIN, 1, 1], x.dtype))
    chosen, fit = take((candidates, fits), best)
    is_first = chosen.is_used & ~old.is_used
    afresh = StepSize.start(first_step_size(dim), tuning.step_size.log_own)
    changed = tuning._replace(
        step_size=select(is_first, afresh, tuning.step_size),
        metric=fit.metric,
        width=fit.width,
        window=Window(_converted(Map.pull, chosen, (x, g)), window.steps),
        map=chosen,
    )
    return select(
        (chosen.is_used | old.is_used) & jnp.isfinite(divergences[best] + fit.width),
        changed,
        tuning,
    )


def _converted(
    convert: Callable[..., Any], by: Map, draws: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Draws and gradients [slots, dim, chains] in other coordinates."""
    slots, dim, chains = draws[0].shape
    points, gradients = map(_as_columns, draws)
    points, _, gradients = convert(by, (points, jnp.zeros_like(points[0]), gradients))
    return tuple(y.reshape(dim, chains, slots).transpose(2, 0, 1) for y in (points, gradients))


def _as_columns(x: Array) -> Array:
    """[slots, dim, chains] as [dim, draws]. Each chain's draws stay together, and on its device."""
    return x.transpose(1, 2, 0).reshape(x.shape[1], -1)
