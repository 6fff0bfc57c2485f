"""Turns the fixed draws of chains into a differentiable estimate with a verdict."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import describe, output_shape
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.stream import Surveys, start_terms
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.description import describe_function
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import Status, conclude
from jaxmc._core.runtime import control
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import (
    analysis,
    at_points,
    is_value_only,
    result_shapes,
    statistics,
)
from jaxmc._core.statistics.moments import CONSTANT_OUTPUT, has_no_hits
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, probe
from jaxmc._core.statistics.tails.ridge import RIDGE_COST
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged, widen_for_chains
from jaxmc._core.trees import PyTree, as_pytree, is_float, ravel, shapes_of, take, zeros_like
from jaxmc.mcmc._controls.choice import Choice, blend, choose
from jaxmc.mcmc._controls.corrector import Fit, empty_controls, explained, fit_controls
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._mixing import NEVER_VARIED, Mixing, coordinates, count_batches, watched
from jaxmc.mcmc._monitors import verdict
from jaxmc.mcmc._observable import Observable, values_at
from jaxmc.mcmc._options import NUM_DRAWS
from jaxmc.mcmc._reweighting import Reweighting
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._tails import recent_draws
from jaxmc.mcmc._warmup.window import centered, cross

LEFT = "left_support"  # among the counts of a run with controls
# The tails get the probes of a run of the usual length, so that stretches end as one run does. A
# step of a training loop gets those of so many draws.
_BRIEF_DRAWS = 10
MOST_ON_HOST = 2**24  # numbers in all draws; NumPy sums them in less time than compiling takes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChainEstimate(Estimate):
    """An `Estimate` with the `state` that `mcmc.resume` continues from."""

    state: ChainState


class Draws(NamedTuple):
    """Leaves [rows, ..., chains]."""

    positions: PyTree
    kept: Array  # [rows, 1]; the others are padding
    gradients: Array | None  # for controls


class Reader(NamedTuple):
    """Sums `f` over draws, and concludes from the sums."""

    observable: Observable
    like: PyTree  # the shapes of f's output
    elements: int  # in the largest array that one draw needs
    is_safe: bool  # whether both functions may be run far from the draws
    log_weights: Array | float  # of the chains
    reweighting: Reweighting | None
    clamped: Array | None = None  # the sites of a field

    @staticmethod
    def of(
        f: Callable[[PyTree], PyTree],
        log_density: Callable[[PyTree], Array],
        state: ChainState,
        constraints: Any,
        log_weights: Array | float = 0.0,
    ) -> "Reader":
        observable = Observable(in_parts(f), log_density, state.transform)
        position = state.current.position
        facts = _describe(observable, take(position, (..., 0)))
        reweighting = None if is_value_only() else Reweighting(observable, position, constraints)
        return Reader(observable, *facts, log_weights, reweighting)

    @property
    def num_outputs(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self.like))

    def empty_stream(self, state: ChainState, num_draws: int, is_controlled: bool) -> Stream:
        chains, outputs = count_chains(state.midway), self.num_outputs
        batch = -(-num_draws // count_batches(chains))
        rows = -(-batch // -(-batch // chunk_size(chains * self.elements)))
        controls = empty_controls(self.observable, state, outputs) if is_controlled else None
        values = jax.ShapeDtypeStruct((outputs, chains), ravel(zeros_like(self.like)).dtype)
        return Stream.empty(
            values, _watched_floats(state.midway), rows, -(-num_draws // rows), controls
        )

    def check_outputs(self, stream: Stream) -> None:
        if stream.num_outputs != self.num_outputs:
            raise ValueError(
                f"f returns {describe(self.like)}, unlike the f of the run that is resumed"
            )

    def empty_surveys(self) -> Surveys:
        return self.reweighting.empty_surveys() if self.reweighting else start_terms(None, None)

    def fit_controls(self, state: ChainState, like: Controls, spent: Array, total: int) -> Fit:
        """Fit controls for a mean of `total` draws, and add the cost of their checks to `spent`."""
        fit = detached(lambda: fit_controls(self.observable, state, like, spent, total))
        return fit._replace(controls=self.with_derivatives(state, fit))

    def with_derivatives(self, state: ChainState, fit: Fit) -> Controls:
        if not (self.reweighting and self.reweighting.follows(fit.controls)):
            return fit.controls
        outputs = self.reweighting.outputs

        def leftover() -> Array:
            values = control.map_rows(outputs, fit.positions).astype(fit.weights.dtype)
            values -= self._explained(state, fit.controls, fit.positions, fit.gradients)
            return cross(centered(values, fit.weights), fit.fitter)

        # Slopes that follow the parameters are the controls of the derivatives.
        return fit.controls._replace(slopes=fit.controls.slopes + lazy_score(leftover))

    def _explained(
        self, state: ChainState, controls: Controls, positions: PyTree, gradients: Array
    ) -> Array:
        if self.reweighting and self.reweighting.follows(controls):
            gradients = self.reweighting.moving(positions, gradients)
        return explained(self.observable, state, controls, positions, gradients)

    def fold(
        self, state: ChainState, stream: Stream, surveys: Surveys, draws: Draws, total: int
    ) -> tuple[Stream, Surveys]:
        """Add some `draws` that led to `state`, of `total` in all."""
        positions, kept, gradients = draws
        log_weights = xp.zeros((len(kept), count_chains(positions))) + self.log_weights
        if self.reweighting:
            surveys, values, log_weights = self.reweighting.weigh(
                surveys, positions, log_weights, kept, total
            )
        else:
            values = values_at(self.observable, positions)
        if stream.controls and gradients is not None:
            known = self._explained(state, stream.controls, positions, gradients)
            values = xp.concatenate([values, values - known.astype(values.dtype)], 1)
        snapshot = _watched_floats(take(positions, -1), stream)
        return stream.add(values, log_weights, kept, snapshot), surveys

    @statistics
    def probe(
        self, state: ChainState, stream: Stream, is_brief: bool = False
    ) -> tuple[ChainState, Tails | None]:
        """Follow the outputs into the tails, and count the evaluations in `state`."""
        (fixed, stream), observable = xp.stop_gradient((state, stream)), self.observable

        def outputs(points: PyTree) -> Array:
            if not stream.controls:
                return at_points(as_pytree(observable.values), points)
            values, slopes = at_points(as_pytree(observable.values_and_gradient), points)
            known = explained(observable, fixed, stream.controls, *take((points, slopes), None))[0]
            return xp.concatenate([values, values - known.astype(values.dtype)])

        margins = [margins_of(observable.values)]
        if stream.controls:  # a kink of the density is a step of its gradient, and so of them
            margins.append(margins_of(observable.own_density, Kind.LOG_DENSITY))
        draws = count_chains(state.midway) * (_BRIEF_DRAWS if is_brief else NUM_DRAWS)
        density, reach = as_pytree(observable.proper_density), Reach.of(draws, self.is_safe)
        origins, shape = recent_draws(fixed.current.position, stream)
        has_ridge = self.is_safe and not is_brief and shape.shape[1] > 1
        along, at_one = (
            (partial(at_points, density), origins, shape),
            density if has_ridge else None,
        )
        tails = probe(outputs, stream.sums.shape[1], *along, margins, reach, at_one=at_one)
        cost = count_probes(tails) * (1 + bool(stream.controls)) + RIDGE_COST * has_ridge
        return state.having_spent(add_counts(state.spent, cost)), tails

    def means(self, stream: Stream, choice: Choice | None) -> tuple[Array, Array]:
        """Return the value and its replicates, with the controls where they were chosen."""
        mean, replicates = stream.moments.mean, stream.replicates
        if not (choice and stream.controls):
            return mean, replicates
        follows = self.reweighting is not None and self.reweighting.is_controlled(stream.controls)
        return blend(choice, mean, follows), blend(choice, replicates, follows)

    def _at_clamps(self, point: PyTree) -> Array:
        """Mark the outputs that belong to a clamped site, in leaves with entries for each site."""
        if (clamped := self.clamped) is None:
            return xp.bool(False)
        marks = [
            xp.repeat(clamped, x.size // len(clamped))
            if x.shape[: point.ndim] == point.shape
            else xp.zeros(x.size, bool)
            for x in jax.tree.leaves(self.like)
        ]
        return xp.concatenate(marks)

    @statistics
    def conclude(
        self, state: ChainState, stream: Stream, tails: Tails | None
    ) -> tuple[ChainEstimate, Choice | None]:
        fixed, midway, observable = xp.stop_gradient(stream), state.midway, self.observable
        before = detached(lambda: at_points(as_pytree(observable.values), midway))
        errors, every = fixed.judge(before, state.past, state.counted // state.thin)
        own = slice(stream.num_outputs)
        moments, mixing = fixed.moments.of(own), take(every, own)
        is_constant = moments.is_constant.all()
        status, details = verdict.judge(state)
        findings = _with_positions(mixing, fixed, state).findings
        found, checks = conclude(findings | {NEVER_VARIED: _is_frozen(state) & is_constant})
        status |= found | moments.status
        point = result_shapes(Observable.point, observable, take(midway, (..., 0)))
        outputs = describe_function(observable.f, point)
        is_blank = has_no_hits(outputs, moments, tails and tails.values)
        missed, cause = CONSTANT_OUTPUT(is_blank & ~self._at_clamps(point))

        errors, *unseen = widen_for_chains(errors, tails, fixed.moments, every.ess)
        has_tail, has_mode = take(unseen, own)
        choice = None
        if fixed.controls:
            is_sound = (status | missed == 0) & ~xp.any(state.counts.get(LEFT, 0))
            is_sound &= ~xp.any(has_tail | has_mode)
            edge = tails.edge if tails else 0.0
            choice = choose(fixed.controls, fixed.moments, every, errors, edge, is_sound)
        (value, replicates), stderr = (
            self.means(stream, choice),
            choice.stderr if choice else errors,
        )
        gains = xp.where(stderr > 0, errors[own] / stderr, 1) ** 2
        ess = xp.where(is_constant, moments.sums.w.sum(), (gains * mixing.ess).min())
        estimate = make_estimate(
            self.like,
            value,
            stderr,
            replicates,
            ess=xp.where(status & Status.STUCK_CHAINS.value, xp.nan, ess),
            num_evaluations=state.spent,
            status=status,
            details=details | checks | cause | {"gain": xp.exp(xp.log(gains).mean())},
        )
        estimate = judged(estimate, missed, has_tail, has_mode)
        return ChainEstimate(
            **vars(estimate), state=dataclasses.replace(state, stream=fixed)
        ), choice


@analysis
def _describe(observable: Observable, one: PyTree) -> tuple[PyTree, int, bool]:
    like = output_shape("f", observable.f, jax.eval_shape(observable.point, one))

    def both(z: PyTree) -> PyTree:
        return observable.values(z), observable.own_density(z)

    return shapes_of(like), int(footprint(both, one)), find_jumps(both, one).is_safe


def _with_positions(mixing: Mixing, stream: Stream, state: ChainState) -> Mixing:
    """Add to the outputs' verdict whether the positions disagree or drift."""
    if not stream.snapshots.size:
        return mixing
    found = stream.judge_positions(_watched_floats(state.midway, stream), state.past)
    names = "is_apart", "has_outlier", "drifting"
    return mixing._replace(**{x: getattr(mixing, x).any() | getattr(found, x).any() for x in names})


def _watched_floats(position: PyTree, stream: Stream | None = None) -> Array:
    """Discrete states are left to `f`: their symmetric modes are common, and often harmless."""
    floats = [leaf for leaf in jax.tree.leaves(position) if is_float(leaf)]
    every = coordinates(floats) if floats else xp.zeros((0, count_chains(position)))
    # A stored run may have snapshots of only some coordinates.
    return watched(floats) if stream and stream.snapshots.shape[1] < len(every) else every


def _is_frozen(state: ChainState) -> Array:
    pairs = zip(*map(jax.tree.leaves, (state.midway, state.current.position)), strict=True)
    unmoved = xp.all(xp.stack([xp.all(before == now) for before, now in pairs]))
    return unmoved & (state.counted * count_chains(state.midway) >= 20)
