"""When a warm-up learns a map, and whether it keeps it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import Clock, Kernel, has_own_steps
from jaxmc.mcmc._kernels.hamiltonian import Tuning, first_step_size
from jaxmc.mcmc._loop.steps import Run
from jaxmc.mcmc._reparameterize.fit import fit_map
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._reparameterize.rotation import (
    Rotations,
    any_used,
    fit_rotation,
    idle_rotations,
    rotate,
)
from jaxmc.mcmc._warmup.metric import Whitening, fit_fisher
from jaxmc.mcmc._warmup.schedule import is_refit_due, may_learn_map
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS, as_columns, as_slots, centered

_MIN_WARMUP = 200
_MOST_ON_HOST = 1024  # dimensions; NumPy fits so many in less time than compiling takes
_MAX_MISFIT = 0.5  # that is left to a metric alone
# A map must bring the Fisher divergence below this share of that without one. On a funnel it leaves
# a hundredth. Where it leaves half, it adds divergent trajectories and no effective draws.
_MIN_GAIN = 0.25
_SLIGHT = 0.5  # a divergence that would hardly slow the chains
_ROTATED_GAIN = 0.6  # the same share for rotations alone, which cost less


class _Trial(NamedTuple):
    map: Map
    rotations: Rotations | None
    handicap: Array | float  # a factor of its divergence
    is_new: Array | bool  # whether the map is yet to be fitted
    is_due: Array | bool


class _Choice(NamedTuple):
    map: Map
    rotations: Rotations | None
    fit: Whitening
    cost: Array


def with_room_for_map(
    kernel: Kernel, tuning: PyTree, position: PyTree, num_warmup: int | None
) -> PyTree:
    """Add the fields of a warm-up that may learn a map. A resumed run has no `num_warmup`."""
    if not (isinstance(tuning, Tuning) and has_own_steps(kernel) and tuning.window):
        return tuning
    if num_warmup is not None and num_warmup >= _MIN_WARMUP and len(tuning.metric.scale) > 1:
        tuning = tuning._replace(misfit=xp.zeros((), tuning.width.dtype))
    # A bare driver adds the map, and compiles steps with it, only once a funnel shows.
    return tuning if on_host() or tuning.misfit is None else _with_some_map(tuning, position)


def map_of(tuning: PyTree) -> Map | None:
    return tuning.map if isinstance(tuning, Tuning) else None


def with_map(tuning: PyTree, learned: Map | None, rotations: Rotations | None) -> PyTree:
    is_own = isinstance(tuning, Tuning)
    return tuning._replace(map=learned, rotations=rotations) if is_own else tuning


def _with_some_map(tuning: Tuning, position: PyTree) -> Tuning:
    dim, dtype = len(tuning.metric.scale), tuning.width.dtype
    if tuning.map is not None:
        return tuning
    return tuning._replace(map=Map.identity(dim, dtype), rotations=idle_rotations(position, dtype))


def can_learn_map(tuning: PyTree) -> bool:
    """Tell whether it may learn one. What a traced loop carries cannot gain a part."""
    may_learn = isinstance(tuning, Tuning) and tuning.misfit is not None
    return may_learn and (on_host() or tuning.map is not None)


def step_as_learned(steps: Callable[[Run, Array], Run], run: Run, until: Array) -> Run:
    """Take the `steps` in a loop of their own for each case, so that none pays for an idle part."""
    if (learned := map_of(run.tuning)) is None:
        return steps(run, until)
    rotations, is_dense = run.tuning.rotations, run.tuning.metric.basis is None
    needed = tuple(x for x in rotations or () if not on_host() or x.is_used) or None

    def holding(by: Map | None, rotations: Rotations | None, run: Run) -> Run:
        return run._replace(tuning=with_map(run.tuning, by, rotations))

    def steps_by(by: Map | None, rotations: Rotations | None, run: Run) -> Run:
        return holding(None, None, steps(holding(by, rotations, run), until))

    is_changed = is_mapped = learned.is_used | any_used(needed)
    run = control.only_if(~is_changed, partial(steps_by, None, None), holding(None, None, run))
    with jax.named_scope("mapped"):
        if needed and not is_dense:  # a dense metric leaves a rotation alone nothing to do
            is_mapped = learned.is_used
            run = control.only_if(is_changed & ~is_mapped, partial(steps_by, None, needed), run)
        run = control.only_if(is_mapped, partial(steps_by, learned, needed), run)
    return holding(learned, rotations, run)


def learn_map(tuning: Tuning, position: PyTree, clock: Clock) -> Tuning:
    """After a refit of the metric, fit a map if one is in use, or the metric left much undone."""
    assert tuning.misfit is not None
    is_used = tuning.map is not None and tuning.map.is_used | any_used(tuning.rotations)
    is_wanted = (tuning.misfit > _MAX_MISFIT) | is_used
    is_large = len(tuning.metric.scale) > _MOST_ON_HOST

    def learn(tuning: Tuning) -> Tuning:
        roomy = _with_some_map(tuning, position)
        rotations = statistics(_propose_rotations)(roomy, clock)
        fit = partial(statistics(relearn, is_long=is_large), roomy, rotations, clock)
        return control.only_if(is_wanted | any_used(rotations), lambda _: fit(), tuning)

    # A metric of low rank has room for few of the ways in which neighbours move together.
    may_rotate = tuning.metric.basis is not None and may_learn_map(clock)
    return control.only_if(is_refit_due(clock) & (is_wanted | may_rotate), learn, tuning)


def _split_draws(tuning: Tuning, clock: Clock) -> tuple[Array, Array, Array, Array]:
    """Return the window's draws and gradients [dim, draws], and weights to fit and to judge by."""
    slots, _, chains = (recent := tuning.recent(clock))[0].shape
    kept = np.s_[..., :: max(slots * chains // ENOUGH_DRAWS, 1)]
    x, g, weights = (as_columns(y[kept]) for y in recent)
    weights = weights[0] * xp.isfinite(x + g).all(0)
    x, g = (xp.where(weights > 0, y, 0) for y in (x, g))
    groups = np.arange(len(weights)) // (slots if chains >= 4 else 1)
    return x, g, weights * (groups % 4 < 3), weights * (groups % 4 == 3)


def _propose_rotations(tuning: Tuning, clock: Clock) -> Rotations | None:
    _, *draws = _split_draws(tuning, clock)
    return tuning.rotations and tuple(fit_rotation(x, *draws) for x in tuning.rotations)


def relearn(plain: Tuning, proposed: Rotations | None, clock: Clock) -> Tuning:
    """Choose among no map, the old one and new ones, with and without the `proposed` rotations.

    Held-out chains judge them. The metric of `plain` was just fitted with neither.
    """
    assert plain.map is not None and plain.window is not None
    slots = len(plain.window.steps)
    x, g, training, held_out = _split_draws(plain, clock)
    identity, is_rotated = Map.identity(len(x), x.dtype), any_used(proposed)
    idle = proposed and tuple(y.used_if(xp.bool(False)) for y in proposed)

    # A map is not periodic, so it must neither move an angle nor read one.
    is_real = xp.ones_like(x[:, :1], bool) if plain.is_angle is None else ~plain.is_angle
    has_only_angles = ~is_real.any()

    def judge(trial: _Trial) -> tuple[Map, Whitening, Array]:
        turned = rotate(trial.rotations, x), rotate(trial.rotations, g)
        refit = partial(fit_map, x=turned[0], g=turned[1], weights=training, is_open=is_real)
        learned = control.only_if(xp.asarray(trial.is_new), refit, trial.map)
        z, gradient = learned.straighten(*turned)
        fit = fit_fisher(plain.metric, *(as_slots(y, slots) for y in (z, gradient, training[None])))
        errors = fit.metric.whiten(centered(z[None], held_out[None, None])[0])
        errors += fit.metric.whiten_gradient(centered(gradient[None], held_out[None, None])[0])
        return learned, fit, xp.nan_to_num(xp.sum(errors**2), nan=xp.inf, posinf=xp.inf)

    def keep_best(best: _Choice, trial: _Trial) -> tuple[_Choice, None]:
        def compare(best: _Choice) -> _Choice:
            learned, fit, divergence = judge(trial)
            # A wide direction that a low rank leaves over lengthens every trajectory, though it
            # hardly shows in a sum over all directions.
            length = 1 if is_dense else xp.fmax(fit.width, 1)
            cost = ((divergence + _SLIGHT) * length * trial.handicap).astype(x.dtype)
            cost = xp.where(trial.is_new & ~learned.is_used, xp.inf, cost)
            return select(cost < best.cost, _Choice(learned, trial.rotations, fit, cost), best)

        has_room = (best.fit.misfit > _MAX_MISFIT) | is_mapped | is_dense
        return control.only_if(trial.is_due & (has_room | ~trial.is_new), compare, best), None

    is_mapped, is_dense = plain.map.is_used, plain.metric.basis is None
    was_changed = is_mapped | any_used(plain.rotations)
    may_fit = (may_learn_map(clock) | is_mapped) & ~has_only_angles
    trials = [
        _Trial(identity, idle, _MIN_GAIN, False, True),
        _Trial(plain.map, plain.rotations, 1.0, False, is_mapped),
        _Trial(identity, idle, 1.0, True, may_fit & (is_dense | ~is_rotated)),
        _Trial(identity, proposed, _MIN_GAIN / _ROTATED_GAIN, False, is_rotated & (not is_dense)),
        _Trial(identity, proposed, 1.0, True, may_fit & is_rotated),
    ]
    unchanged = Whitening(plain.metric, plain.width, plain.width)
    start = _Choice(identity, idle, unchanged, xp.full((), xp.inf, x.dtype))
    best = control.scan(keep_best, start, jax.tree.map(lambda *y: xp.stack(y), *trials))[0]
    is_changed = best.map.is_used | any_used(best.rotations)
    afresh = StepSize.start(first_step_size(len(x)), plain.step_size.log_own)
    step_size = select(is_changed == was_changed, plain.step_size, afresh)
    metric, width = select(is_changed, best.fit[:2], unchanged[:2])
    return with_map(plain, *best[:2])._replace(step_size=step_size, metric=metric, width=width)
