"""Turns the fixed draws of chains into a differentiable estimate with a verdict."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import describe, output_shape
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.function import Followed, Surveys, add_terms, start_terms
from jaxmc._core.gradients.rules import lazy_score
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.statistics.moments import no_hits
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, probe
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged, widen_for_chains
from jaxmc._core.trees import PyTree, is_float, ravel, take
from jaxmc.mcmc._controls.choice import blend, choose
from jaxmc.mcmc._controls.corrector import Corrector, gradients_at
from jaxmc.mcmc._kernel import count_chains, over_chains
from jaxmc.mcmc._loop.state import EVALUATIONS, ChainState
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._options import NUM_DRAWS
from jaxmc.mcmc._tails import recent_draws
from jaxmc.mcmc._target import for_one_chain, guarded_density
from jaxmc.mcmc._verdict.faults import faults
from jaxmc.mcmc._verdict.mixing import coordinates, count_batches, watched

LEFT = "left_support"  # among the counts of a run with controls
# The tails get the probes of a run of the usual length, so that stretches end as one run does. A
# step of a training loop gets those of so many draws.
_BRIEF_DRAWS = 10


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


class Reader:
    """Evaluates `f` and the density at draws, this time with their derivatives.

    `constraints` are the caller's own, which may be traced; with None, those in `state` serve.
    `log_weights` are those of the chains.
    """

    def __init__(
        self,
        f: Callable[[PyTree], PyTree],
        log_density: Callable[[PyTree], Array],
        state: ChainState,
        constraints: Any,
        log_weights: Array | float = 0.0,
    ) -> None:
        one, transform = take(state.current.position, (..., 0)), state.transform
        self.f = f = in_parts(f)
        self.point = transform.constrain(one)[0]
        self.like = output_shape("f", f, self.point)
        if constraints is not None:
            transform = transform.with_bounds(constraints, self.point)
        self.followed = guarded_f = Followed("f", lambda x: f(transform.constrain(x)[0]), one)
        self.target, self.density = guarded_density(
            log_density, transform, one, guarded_f.is_in_cells
        )
        self.outputs = jax.jit(over_chains(lambda x: ravel(guarded_f(x))))
        model = stage(log_density, self.point).jaxpr
        self.corrector = Corrector(guarded_f, self.density, self.target, model, state.midway)
        self.elements = footprint(
            lambda x: (guarded_f(x), log_density(transform.constrain(x)[0])), one
        )
        # Less one reference value, a large term in the parameters alone cancels early.
        self.reference = (
            lazy_score(self.target, take(state.current.position, (..., slice(1)))) - log_weights
        )

    def empty_stream(self, state: ChainState, num_draws: int, is_controlled: bool) -> Stream:
        chains, values = count_chains(state.midway), jax.eval_shape(self.outputs, state.midway)
        batch = -(-num_draws // count_batches(chains))
        rows = -(-batch // -(-batch // chunk_size(chains * self.elements)))
        controls = self.corrector.empty(state) if is_controlled else None
        snapshot = _watched_floats(state.midway)
        return Stream.empty(values, snapshot, rows, -(-num_draws // rows), controls)

    def check_outputs(self, stream: Stream) -> None:
        if stream.num_outputs != sum(x.size for x in jax.tree.leaves(self.like)):
            raise ValueError(
                f"f returns {describe(self.like)}, unlike the f of the run that is resumed"
            )

    def empty_surveys(self) -> Surveys:
        return start_terms(self.followed, self.density)

    def fold(
        self, state: ChainState, stream: Stream, surveys: Surveys, draws: Draws, total: int
    ) -> tuple[Stream, Surveys]:
        """Add some `draws` that led to `state`, of `total` in all."""
        positions, kept, gradients = draws
        log_weights = lazy_score(jax.vmap(self.target), positions) - self.reference
        values = jax.vmap(self.outputs)(positions)
        if any(surveys):
            rows, chains = log_weights.shape
            fixed = jnp.where(kept, log_weights, -jnp.inf)
            batch: tuple[Array, Array, PyTree, Array] = jax.tree.map(
                _join_rows, (values, log_weights, positions, fixed)
            )
            surveys, *added = add_terms(self.followed, self.density, surveys, *batch, total)
            values, log_weights = (
                jnp.moveaxis(x.reshape(*x.shape[:-1], chains, rows), -1, 0) for x in added
            )
        if stream.controls and gradients is not None:
            explained = self.corrector.explained(state, stream.controls, positions, gradients)
            values = jnp.concatenate([values, values - explained.astype(values.dtype)], 1)
        snapshot = _watched_floats(take(positions, -1), stream)
        return stream.add(values, log_weights, kept, snapshot), surveys

    def probe(
        self, state: ChainState, stream: Stream, is_brief: bool = False
    ) -> tuple[ChainState, Tails | None]:
        """Follow the outputs into the tails, and count the evaluations in `state`."""
        fixed, stream = lax.stop_gradient((state, stream))

        def outputs(position: PyTree) -> Array:
            values = ravel(self.followed.plain(position))
            if not stream.controls:
                return values
            row = take(position, np.s_[None, ..., None])
            slopes = gradients_at(self.target, row)
            explained = self.corrector.predicted(fixed, stream.controls, row, slopes)
            return jnp.append(values, values - explained.ravel().astype(values.dtype))

        # A kink of the density is a step of its gradient, and so of the controls.
        margins = [
            margins_of(x.plain, x.kind)
            for x in [self.followed] + [self.density] * bool(stream.controls)
        ]
        draws = count_chains(state.midway) * (_BRIEF_DRAWS if is_brief else NUM_DRAWS)
        origins = recent_draws(fixed.current.position, stream)
        reach = Reach.of(draws, self.followed.found.is_safe and self.density.found.is_safe)
        tails = probe(
            partial(at_points, outputs),
            stream.sums.shape[1],
            partial(at_points, for_one_chain(self.target)),
            *origins,
            margins,
            reach,
        )
        spent = add_counts(
            state.counts[EVALUATIONS], count_probes(tails) * (1 + bool(stream.controls))
        )
        return dataclasses.replace(state, counts=state.counts | {EVALUATIONS: spent}), tails

    def conclude(self, state: ChainState, stream: Stream, tails: Tails | None) -> ChainEstimate:
        fixed, midway = lax.stop_gradient(stream), state.midway
        errors, every = fixed.judge(
            lax.stop_gradient(self.outputs(midway)), state.past, state.counted // state.thin
        )
        own = slice(stream.num_outputs)
        moments, mixing = fixed.moments.of(own), take(every, own)
        is_constant = moments.is_constant.all()
        status, details = faults(state)
        status |= moments.status
        missed = no_hits(self.f, self.point, moments, tails and tails.values)
        status |= mixing.status | mixing.ess_status
        status |= flag(Status.STUCK_CHAINS, _is_frozen(state) & is_constant)
        if fixed.snapshots.size:
            disagree = fixed.judge_positions(_watched_floats(midway, fixed), state.past)
            status |= flag(Status.CHAINS_DISAGREE, disagree)
        errors, *unseen = widen_for_chains(errors, tails, fixed.moments, every.ess)
        has_tail, has_mode = take(unseen, own)
        value, replicates, stderr = stream.moments.mean, stream.replicates, errors
        if fixed.controls:
            is_sound = (status | missed == 0) & ~jnp.any(state.counts.get(LEFT, 0))
            is_sound &= ~jnp.any(has_tail | has_mode)
            edge = tails.edge if tails else 0.0
            choice = choose(fixed.controls, fixed.moments, every, errors, edge, is_sound)
            follows = self.corrector.is_differentiable(fixed.controls)
            value, replicates = (blend(choice, x, follows) for x in (value, replicates))
            stderr = choice.stderr
        gains = jnp.where(stderr > 0, errors[own] / stderr, 1) ** 2
        ess = jnp.where(is_constant, moments.sums.w.sum(), (gains * mixing.ess).min())
        estimate = make_estimate(
            self.like,
            value,
            stderr,
            replicates,
            ess=jnp.where(status & Status.STUCK_CHAINS.value, jnp.nan, ess),
            num_evaluations=state.counts[EVALUATIONS],
            status=status,
            details=details
            | {"rhat": jnp.nanmax(mixing.rhat), "gain": jnp.exp(jnp.log(gains).mean())},
        )
        estimate = judged(estimate, missed, has_tail, has_mode)
        return ChainEstimate(**vars(estimate), state=dataclasses.replace(state, stream=fixed))


def _join_rows(x: Array) -> Array:
    """From [rows, ..., chains] to [..., chains * rows], where a device's chains stay together."""
    return jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1)


def _watched_floats(position: PyTree, stream: Stream | None = None) -> Array:
    """Discrete states are left to `f`: their symmetric modes are common, and often harmless."""
    floats = [leaf for leaf in jax.tree.leaves(position) if is_float(leaf)]
    every = coordinates(floats) if floats else jnp.zeros((0, count_chains(position)))
    # A stored run may have snapshots of only some coordinates.
    return watched(floats) if stream and stream.snapshots.shape[1] < len(every) else every


def _is_frozen(state: ChainState) -> Array:
    pairs = zip(*map(jax.tree.leaves, (state.midway, state.current.position)), strict=True)
    unmoved = jnp.all(jnp.stack([jnp.all(before == now) for before, now in pairs]))
    return unmoved & (state.counted * count_chains(state.midway) >= 20)
