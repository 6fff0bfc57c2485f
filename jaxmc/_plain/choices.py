"""The score of the discrete draws that `f` makes from its key, less a control variate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.choices import Choices, Tally, fit_controls, signs
from jaxmc._core.gradients.order import derivative_only, is_differentiated
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.primitives import absorbing_product, score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, matmul
from jaxmc._plain.designs import Draws
from jaxmc._plain.sweep import Sweep
from jaxmc.distributions._checks.pathwise import FEW_DRAWS
from jaxmc.distributions._interop import protocol

_LEAST_PILOT, _MOST_PILOT, _PILOT_NUMBERS = 64, 4096, 2**22
_MOST_SLOPES = 2**20  # of the control variate
_IN_TRAINING = 1e6  # draws over all steps. A few at a time are judged as part of so many.


def choice_terms(
    sweep: Sweep, f: Followed, like: Array, p: Any, draws: Draws
) -> tuple[Array | float, Outcome]:
    """Return zeros `like` [outputs, groups] with the derivatives that each group's mean lacks."""
    if (choices := f.choices) is None:
        return 0.0, Outcome()
    numbers = choices.width * choices.columns
    sweep, key = sweep.for_term(1, numbers), fast_key(jax.random.key(0))
    room = _PILOT_NUMBERS // (numbers + footprint(f.plain, protocol.example_draw(p)))
    count = int(np.clip(min(sweep.layout.total // 8, room), _LEAST_PILOT, _MOST_PILOT))
    pilot = stage(lambda: protocol.draw(p, key, count)).fn  # one for all the keys of a vmap
    draw = stage(lambda key: draws.draw(key, sweep.size), sweep.key(0)).fn
    args = sweep, f.inputs, list(map(is_differentiated, f.inputs[1])), draw, pilot
    movers = f.movers(choices), draw if draws.may_move and choices.is_on_point else None
    terms = functools.partial(_terms, choices)
    return derivative_only(terms, args, (like, Outcome().as_arrays()), 1, movers)


def _terms(
    choices: Choices,
    sweep: Sweep,
    inputs: Inputs,
    is_moved: list[Array],
    draw: Callable[[Array], tuple[PyTree, Array]],
    pilot: Callable[[], PyTree],
) -> tuple[Array, Outcome]:
    is_few = sweep.layout.total < FEW_DRAWS
    points, total = lax.stop_gradient(pilot)(), _IN_TRAINING if is_few else sweep.count
    values, tally, outcome = choices.examine(inputs, is_moved, points, total)
    has_controls = not is_few and choices.columns * values.shape[1] <= _MOST_SLOPES
    slopes = fit_controls(values - values.mean(0), tally) if has_controls else None

    def control(tally: Tally) -> Array:
        return jnp.zeros(()) if slopes is None else matmul(tally.drawn - tally.mean, slopes)

    residuals = values - control(tally)
    baseline = residuals.mean(0)

    # An outcome that no draw shows may move f by as much as any other. The groups' spread holds it.
    groups = sweep.layout.groups
    turns = np.resize(np.resize([1, -1], groups) * (not is_few and groups % 2 == 0), sweep.size)
    doubt = groups**0.5 / 2 * turns[:, None] * jnp.ptp(residuals, 0)

    def terms(_: None, index: Array) -> tuple[None, Array]:
        points, log_prob = spread(draw(sweep.key(index)), sweep.mesh)
        values, tally = jax.vmap(choices.run, (None, 0, None))(inputs, points, total)
        # The mean of f - control is that of f. Its pathwise derivative is in the estimate already.
        excess, shift = jnp.expm1(score(tally.log_prob.sum(1)))[:, None], control(tally)
        each = absorbing_product(excess, (values - baseline - shift).astype(excess.dtype))
        each += doubt * score(jnp.sum(tally.unseen.mean(0) * signs((choices.columns,))))
        return None, (each - score(shift)).T * jnp.exp(score(log_prob))

    return score(sweep.average(terms, None)[1]), outcome
