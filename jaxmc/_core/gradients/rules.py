"""The gradient rules.

A sampler runs `detached`. Its draws are then weighted by `exp(score(log p))`, which is 1 in value
and has the derivatives of p (Foerster et al. 2018, DiCE). Self-normalised, that gives
E[df] + Cov(f, d log p), with no need for the normalising constant.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import on_host
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.findings import NOISE, Jumps
from jaxmc._core.gradients.doubts import doubt, doubt_if_used
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import Condition, doubt_derivative
from jaxmc._core.results.status import Check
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
    """As `detached`, for draws that go to the user: a derivative through them warns."""
    if is_value_only():
        return fn()
    converted, parameters = jax.closure_convert(lambda: fn())
    return warn_on_gradient(name, converted(*lax.stop_gradient(parameters)), parameters)


def warn_on_gradient(name: str, result: T, parameters: PyTree) -> T:
    """A `result` that was held constant, made to warn if it is differentiated in `parameters`."""
    traced, _ = partition(parameters, lambda x: isinstance(x, jax.core.Tracer) and is_float(x))
    if not traced:
        return result
    anchor = sum(jnp.sum(parameter) for parameter in traced)
    check = doubt(
        f"no_gradient_in_{name}",
        f"the draws of {name} carry no gradient, so this derivative leaves them out: differentiate "
        "the matching `expectation`, or pass the draws through jax.lax.stop_gradient",
    )
    draws, combine = partition(result, lambda x: isinstance(x, Array) and is_float(x))
    return combine([doubt_if_used(check, x, anchor) for x in draws])


def replace_uncounted(draws: PyTree, counted: Array, axis: int = 0) -> PyTree:
    """Replace the draws along `axis` that are not `counted` [n] by one that is.

    A function may be NaN at a draw of weight zero, and masking its output would still leave a NaN
    in the backward pass.
    """

    def replace(leaf: Array, safe: Array) -> Array:
        others = [i for i in range(leaf.ndim) if i != axis % leaf.ndim]
        return jnp.where(jnp.expand_dims(counted, others), leaf, safe)

    return jax.tree.map(replace, draws, pick(draws, jnp.argmax(counted), axis))


def warn_if_differentiated(
    check: Check,
    fn: Callable[[], T],
    order: int = 1,
    only_if: Condition = None,
    others: Sequence[Array] = (),
) -> T:
    """Call `fn`, and raise a doubt at a derivative of this `order` in what it closes over.

    Derivatives in `others` count toward that order too.
    """
    if is_value_only():
        return fn()
    converted, parameters = jax.closure_convert(lambda: fn())
    return converted(*doubt_derivative((parameters, others), order, check, only_if)[0])


# The advice of each doubt about a function, whose name fills the gap.
_ADVICE = {
    "moving_step": "the gradient may miss a boundary term: a parameter moves a threshold in {} "
    "that is not followed, such as an argmax, a searchsorted, a remainder, a pole, a replaced NaN, "
    "the end of a branch's domain or one inside a while_loop. Write it as a comparison of smooth "
    "branches, as in jnp.sum(x > edges), or move the parameter into the distribution",
    "moving_choice": "the gradient may miss a term: a parameter moves a random choice that {} "
    "makes from its key, such as a discrete draw, an argmax, a searchsorted or the end of a "
    "while_loop. Draw it from p instead, as in dist.Product((dist.Key(), dist.Poisson(rate))), or "
    "write it as a comparison, as in jnp.sum(jax.random.uniform(key) > cdf), and a loop as a scan",
    "moving_support": "the gradient may miss a boundary term: a parameter moves the support of {}, "
    "or a step in it, and that is not followed here. Use an expectation with gradient='auto', or "
    "declare all bounds as a constraint and drop them from the density; for rejection, put them in "
    "the proposal",
    "moving_kink": "the second derivative may miss a term: a parameter moves a kink in {} that is "
    "not followed, such as a sort, the largest of an array or a corner between steps. Use maximum "
    "or abs, smooth the kink, or take differences of the gradient",
}


def _doubt_about(name: str, cause: str) -> Check:
    return doubt(f"{cause}_in_{name.replace(' ', '_')}", _ADVICE[cause].format(name))


def guard_jumps(
    name: str,
    fn: Callable[[PyTree], T],
    point: PyTree,
    *,
    is_density: bool = False,
    overflows: bool = False,
    only_if: Condition = None,
) -> Callable[[PyTree], T]:
    """`fn`, made to warn when it is differentiated in a parameter that moves one of its jumps.

    Neither the pathwise nor the score estimator sees the mass that such a jump sweeps over.
    Its derivatives also ignore a NaN in a branch not taken, and a zero times infinity if it is
    evaluated where it `overflows`. `point` gives the argument's shapes. With `only_if`, that is
    asked before a warning of a jump.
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
        jump = _doubt_about(name, "moving_support" if is_density else "moving_step")
        choice = _doubt_about(name, "moving_choice")
        choices = found.move(frozenset(site for site in found.steps if NOISE in site.inputs))
        steps, kinks = found.move(found.steps), found.move(found.kinks)
        for index, x in enumerate(parameters):
            if steps[index]:
                x = doubt_derivative(x, 1, choice if choices[index] else jump, only_if)
            elif only_if is None and found.doubtful_parameters[index]:
                for trial in filter(None, (found.trial, found.noise_trial)):
                    x = doubt_derivative(x, 1, jump, functools.partial(trial.moves, index))
            wired[index] = x
        if only_if is None:
            bending = {i: x for i, x in enumerate(wired) if kinks[i] and not steps[i]}
            bending = doubt_derivative(bending, 2, _doubt_about(name, "moving_kink"))
            wired = [bending.get(i, x) for i, x in enumerate(wired)]
    return lambda x: masked(x, *wired)
