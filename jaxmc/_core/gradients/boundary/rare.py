"""Thresholds and steep slopes that too few draws come near."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.boundary.copies import are_parted
from jaxmc._core.gradients.boundary.sites import positions
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.unseen import MOST_ERRORS, split_terms
from jaxmc._core.trees import select

FEW = 10  # draws
_LEAST_JUDGED = 1000  # draws. Fewer are a step of a training loop, whose noise tells nothing.
_HARD = 500  # a sigmoid's typical margin, past which even a training loop misses its slope
_TAIL_POWER = 1.5  # of the distance, in the log of a tail: between an exponential's and a normal's
# To part ties, a nudge moves the fastest margin by this share of its size. The largest such nudge.
_PARTING, _MOST_NUDGE = 1e-3, 1e4
_FORCED = 5.0  # coins that share a typical margin, so that about two of them are turned in a draw

# From the size of a nudge to the parameters, the bands and a shift, to the values and the margins.
Run = Callable[[Array, Array, Array], tuple[Array, Array]]


def nudged(x: Array, size: Array) -> Array:
    """Move a parameter a little, and each entry by its own amount. A tiny chance moves too."""
    uneven = 1 + jnp.arange(2 * x.size, dtype=jnp.float32).reshape(2, *x.shape) * 0.618 % 1
    up, inward = size * 1e-5 * uneven[0], jnp.minimum(size, 1) * 1e-3 * uneven[1] * x
    move = jnp.where(up > jnp.abs(inward), up, -inward)
    return x + lax.stop_gradient(move).astype(x.dtype)


def probe(
    survey: Survey, run: Run, count: int, weights: Array | float, total: Array | float
) -> Survey:
    """Nudge the parameters, turn each threshold in a tail at its nearest draw, and force coins.

    The check of a support is not pushed by a nudge, since the draws beside it move along.
    """
    is_in_tail, typical = _count_past(survey) > 0, survey.bulk.typical[:, None]
    to_rare_side = jnp.where(survey.counts[0] > survey.counts[1], 1, -1) * survey.is_long_shot
    forcing = to_rare_side * typical[:, 0] * jnp.minimum(_FORCED / survey.is_long_shot.sum(), 1)

    def turn(carry: tuple[Array, Array, Array], step: Array) -> tuple[Any, list[Array]]:
        """Run as it is, nudged, with those turned, nudged enough to part ties, and forced."""
        widths, first, size = carry
        bands = jnp.stack([jnp.where(step == 4, forcing, widths), -jnp.ones_like(widths)], 1)
        shift = 1.0 * ((step == 2) | (step == 4))
        values, margins = run(jnp.where(step == 3, size, step == 1), bands, shift)
        nearest = jnp.argmin(jnp.nan_to_num(jnp.abs(margins), nan=jnp.inf), 1, keepdims=True)
        reach = jnp.where(is_in_tail, -1.001 * jnp.take_along_axis(margins, nearest, 1)[:, 0], 0)
        moves = jnp.abs(margins - first) / typical
        fastest = jnp.exp(jnp.nanmax(jnp.mean(jnp.log(moves), 1, where=moves > 0)))
        size = jnp.where(step == 1, jnp.fmin(_PARTING / fastest, _MOST_NUDGE), size)
        widths, first = select(step == 0, (jnp.nan_to_num(reach), margins), (widths, first))
        return (widths, first, size), [values, margins]

    # In a loop, so that f is compiled once.
    start = jnp.zeros_like(survey.ties), jnp.zeros((len(typical), count)), jnp.zeros(())
    (widths, _, size), (values, margins) = lax.scan(turn, start, jnp.arange(5))
    turns = jnp.abs(positions(margins[0], jnp.stack([widths, 0 * widths], 1)[:, None])) <= 1
    heights, forced = weights * jnp.nan_to_num(jnp.abs(values[2::2] - values[0]), posinf=0).max(1)
    counts = total / count * _odds_of_forced(survey, -margins[4] / forcing[:, None])
    moves = jnp.abs(margins[1] - margins[0])
    is_beside = jnp.abs(margins[0]) < typical / 8
    beside = jnp.mean(moves, 1, where=is_beside & jnp.isfinite(moves))
    return survey._replace(
        is_pushed=survey.is_pushed | (beside > 0.3 * jnp.mean(moves, 1, where=jnp.isfinite(moves))),
        heights=jnp.max(turns * heights, 1).astype(survey.heights.dtype),
        nudge=size * are_parted(survey.links, margins[0], margins[3]),
        unseen=split_terms(counts, forced)[0].astype(survey.unseen.dtype),
    )


def _odds_of_forced(survey: Survey, positions: Array) -> Array:
    """Compare the chance of each forced run, with one coin in its band, to that of its forcing."""
    is_turned = survey.is_long_shot[:, None] & (positions > 0) & (positions <= 1)
    rates, chances = is_turned.mean(1)[:, None], (survey.counts.min(0) / survey.seen)[:, None]
    in_band = jnp.where(survey.is_flat[:, None], jnp.maximum(rates / 4, chances), chances)
    chances = jnp.maximum(chances, 1e-12)
    logs = jnp.where(is_turned, jnp.log(chances / rates), -jnp.log1p(-rates))
    return jnp.exp(logs.sum(0)) * jnp.sum(in_band / chances, 0, where=is_turned)


def _count_past(survey: Survey) -> Array:
    """Count the draws past each threshold, or how many are due if none is. 0 if out of reach."""
    past, (typical, variance, nearest) = survey.counts.min(0), survey.bulk
    # Draws that thin out toward a threshold, and get two thirds of the way, are likely to pass it.
    # Those that end within 2.5 of their spread have met the end of their support.
    is_in_reach = typical - nearest > jnp.maximum(2.5 * typical * jnp.sqrt(variance), 2 * nearest)
    due = survey.seen ** (1 - (typical / (typical - nearest)) ** _TAIL_POWER)
    counts = jnp.where(past > 0, past, jnp.where(is_in_reach, due, 0))
    return jnp.where((past + survey.ties < FEW) & ~(survey.is_flat & survey.is_pushed), counts, 0)


def few_cross(survey: Survey, total: Array | float, noise: Array) -> Array:
    """Tell whether the term rests on thresholds in a tail, which hardly any draw is past.

    It does if all lie there, or if one has a step so high that it outweighs the `noise` of all.
    So may the steps of coins that fall together.
    """
    counts = _count_past(survey)
    past = jnp.sum(survey.counts.min(0) + survey.ties)
    are_all_rare = (past < jnp.minimum(FEW, survey.seen / 100)) & counts.any()
    shares = survey.heights * jnp.minimum(counts * (total / survey.seen), 1)
    outweighs = jnp.any(2 * shares > noise) | (survey.unseen > MOST_ERRORS * noise)
    return are_all_rare | ((total >= _LEAST_JUDGED) & outweighs)


def few_on_ramps(survey: Survey, total: Array | float) -> Array:
    """Tell whether under ten of `total` draws fall where the margins of sigmoids are within 2."""
    typical = jnp.exp(survey.logs / jnp.maximum(survey.counts, 1))
    shares = 2 * jnp.min(survey.counts / typical, 0) / survey.seen
    is_steep = (shares > 0) & (typical.min(0) > jnp.where(total < _LEAST_JUDGED, _HARD, FEW))
    return is_steep.any() & (shares.sum(where=is_steep) * total < FEW)
