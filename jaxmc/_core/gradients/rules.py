"""The gradient rules.

A sampler runs `detached`. Its draws are then weighted by `exp(score(log p))`, which is 1 in value
and has the derivatives of p (Foerster et al. 2018, DiCE). Self-normalised, that gives
E[df] + Cov(f, d log p), with no need for the normalising constant.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import on_host
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.blame import blame, suspects
from jaxmc._core.gradients.continuity.findings import Jumps, Site
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import Condition, Reason, refuse_derivative
from jaxmc._core.gradients.refusals import refuse_if_used
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.trees import PyTree, is_float, partition, pick

T = TypeVar("T")


def detached(fn: Callable[[], T]) -> T:
    """`fn()` with all that it closes over held constant, so nothing of it reaches the tape."""
    if on_host():
        return fn()
    converted, parameters = jax.closure_convert(lambda: fn())
    results = converted(*lax.stop_gradient(parameters))
    # A literal comes back as a Python number, which a phase would take for an option.
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, int) else x, results)


def held_constant(name: str, fn: Callable[[], T]) -> T:
    """As `detached`, for draws that go to the user: a derivative through them is refused."""
    if is_value_only():
        return fn()
    converted, parameters = jax.closure_convert(lambda: fn())
    return refuse_gradient(name, converted(*lax.stop_gradient(parameters)), parameters)


def refuse_gradient(name: str, result: T, parameters: PyTree) -> T:
    """A `result` that was held constant, made to refuse a derivative in `parameters`."""
    traced, _ = partition(parameters, lambda x: isinstance(x, jax.core.Tracer) and is_float(x))
    if not traced:
        return result
    anchor = sum(jnp.sum(parameter) for parameter in traced)
    reason = (
        f"the draws of {name} carry no gradient, so this derivative would leave them out: "
        "differentiate the matching `expectation`, or pass the draws through jax.lax.stop_gradient"
    )
    draws, combine = partition(result, lambda x: isinstance(x, Array) and is_float(x))
    return combine([refuse_if_used(reason, x, anchor) for x in draws])


def replace_uncounted(draws: PyTree, counted: Array, axis: int = 0) -> PyTree:
    """Replace the draws along `axis` that are not `counted` [n] by one that is.

    A function may be NaN at a draw of weight zero, and masking its output would still leave a NaN
    in the backward pass.
    """

    def replace(leaf: Array, safe: Array) -> Array:
        others = [i for i in range(leaf.ndim) if i != axis % leaf.ndim]
        return jnp.where(jnp.expand_dims(counted, others), leaf, safe)

    return jax.tree.map(replace, draws, pick(draws, jnp.argmax(counted), axis))


def refuse_if_differentiated(
    reason: Reason,
    fn: Callable[[], T],
    order: int = 1,
    only_if: Condition = None,
    others: Sequence[Array] = (),
) -> T:
    """Call `fn`, and refuse a derivative of this `order` in what it closes over.

    Derivatives in `others` count toward that order too.
    """
    if is_value_only():
        return fn()
    converted, parameters = jax.closure_convert(lambda: fn())
    return converted(*refuse_derivative((parameters, others), order, reason, only_if)[0])


# For the name of a function, what it steps at, and a rewrite.
_STEP = (
    "no gradient: a parameter moves a step in {} whose boundary term cannot be had. It is {}; {}"
)
_SUPPORT = (
    "no gradient: a parameter moves the support of {}, or a step in it, and that boundary term is "
    "not taken here. It is {}. Use an expectation with gradient='auto', or declare all bounds as a "
    "constraint and drop them from the density; for rejection, put them in the proposal. Or {}"
)
_KINK = (
    "no second derivative: a parameter moves a kink in {}, or a corner between steps, whose term "
    "cannot be had. It is {}; take differences of the gradient, or smooth it"
)
_HIDDEN = "guard the pole or the NaN, and write the jump as a comparison between smooth branches"


def guard_jumps(
    name: str,
    fn: Callable[[PyTree], T],
    point: PyTree,
    *,
    is_density: bool = False,
    overflows: bool = False,
    only_if: Condition = None,
) -> Callable[[PyTree], T]:
    """`fn`, made to refuse a derivative in a parameter that moves one of its jumps.

    Neither the pathwise nor the score estimator sees the mass that such a jump sweeps over.
    Its derivatives also ignore a NaN in a branch not taken, and a zero times infinity if it is
    evaluated where it `overflows`. `point` gives the argument's shapes. With `only_if`, that is
    asked before a jump is refused.
    """
    converted, parameters = jax.closure_convert(lambda x: fn(x), point)
    found = find_jumps(converted, point, *parameters) if parameters else None
    return guarded(name, converted, point, parameters, found, is_density, overflows, only_if)


def guarded(
    name: str,
    fn: Callable[..., T],
    point: PyTree,
    parameters: Sequence[Array],
    found: Jumps | None,
    is_density: bool,
    overflows: bool,
    only_if: Condition = None,
) -> Callable[[PyTree], T]:
    """`guard_jumps` for `fn(point, *parameters)`, of the jumps that were `found`."""
    masked, wired = mask_branches(fn, point, *parameters, always=overflows), list(parameters)
    if found is not None:
        jaxpr, step = found.staged.jaxpr, _SUPPORT if is_density else _STEP

        def explain(form: str, sites: frozenset[Site], indices: Iterable[int]) -> Reason:
            moved = [site for site in sites if not site.inputs.isdisjoint(indices)]
            return lambda: form.format(name, *blame(jaxpr, moved))

        def hidden() -> str:
            return step.format(name, f"a jump in {suspects(jaxpr, found.suspects)}", _HIDDEN)

        steps, kinks = found.move(found.steps), found.move(found.kinks)
        for index, x in enumerate(parameters):
            if steps[index]:
                x = refuse_derivative(x, 1, explain(step, found.steps, [index]), only_if)
            elif only_if is None and found.doubtful_parameters[index]:
                for trial in filter(None, (found.trial, found.noise_trial)):
                    x = refuse_derivative(x, 1, hidden, functools.partial(trial.moves, index))
            wired[index] = x
        if only_if is None:
            bending = {i: x for i, x in enumerate(wired) if kinks[i] and not steps[i]}
            bending = refuse_derivative(bending, 2, explain(_KINK, found.kinks, list(bending)))
            wired = [bending.get(i, x) for i, x in enumerate(wired)]
    return lambda x: masked(x, *wired)
