"""The derivative of an estimate, as an estimate."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import complex_parts as parts
from jaxmc._core.checks import check_callable, check_option
from jaxmc._core.gradients.outcome import CHECKS
from jaxmc._core.gradients.refusals import RefusedDerivativeError
from jaxmc._core.results.estimate import Estimate, make_estimate, pooled_deviations
from jaxmc._core.results.groups import NUM_GROUPS, student_factor
from jaxmc._core.results.status import Check, Status, flag, is_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import PyTree, is_float, ravel, unravel

_HEAVY_GRADIENT = Check(
    "heavy_tailed_gradient",
    Status.HEAVY_TAILS,
    "a few draws carry most of the gradient's variance (heavy tails), so its error bar is "
    "unreliable: take more draws, or keep a root or a logarithm away from zero; if it is in a "
    "parameter of p, pass gradient='score'. Differences of values with one key stay sound",
)
_SHARE_IN_BAND = 0.1  # of the draws, on which a boundary term rests
_LEAST_GROUPS = 16  # the few scrambles of Sobol points have skewed errors in any case


def gradient(
    estimator: Callable[..., Estimate], argnums: int | Sequence[int] = 0, *, mode: str = "auto"
) -> Callable[..., Estimate]:
    """Like `jax.grad` for a function that returns an `Estimate`, but with an error bar.

    The value is the derivative of the estimate's value. The error is the spread of that derivative
    over independent groups of draws or chains. Apply it twice for a Hessian. A derivative that
    would miss a term is refused, and one whose own tails are heavy is not `ok`. Its `details` tell
    which estimators were used.

    Args:
        estimator: A function that returns the `Estimate` of any method.
        argnums: The arguments to differentiate in: floats, arrays or pytrees of them. For a complex
            one the value is that of `jax.grad`, and the error that of its distance from the truth.
        mode: "forward" costs a pass for each parameter, and "reverse" about 32 for each output.
            "auto" takes the cheaper, or the only one that the functions allow.

    Returns:
        A function of the same arguments. Its `Estimate` is shaped like `jax.jacobian` of the value.

    >>> import jaxmc
    >>> def exceedance(loc):
    ...     p = jaxmc.distributions.Normal(loc, 1.0)
    ...     return jaxmc.expectation(jax.random.key(0), lambda x: x > 1, p, num_samples=1e6)
    >>> slope = gradient(exceedance)(0.0)
    >>> f"{slope.value:.2f}", bool(slope.stderr < 0.001)
    ('0.24', True)
    """
    check_callable("estimator", estimator)
    check_option("mode", mode, ("auto", "forward", "reverse"))

    def differentiated(*args: Any, **kwargs: Any) -> Estimate:
        indices = [argnums] if isinstance(argnums, int) else list(argnums)
        if not all(-len(args) <= i < len(args) for i in indices):
            raise TypeError(f"argnums={argnums}, but {len(args)} positional arguments were given")
        chosen = tuple(args[i] for i in indices)
        if not all(is_float(x) or jnp.iscomplexobj(x) for x in jax.tree.leaves(chosen)):
            raise TypeError(
                f"can only differentiate in floats, got {chosen!r:.80}; write 1.0 for 1"
            )

        chosen = parts.split(_conjugate(chosen))  # which is JAX's convention

        def outputs(chosen: PyTree) -> tuple[Array, Estimate]:
            replaced = list(args)
            for i, argument in zip(indices, _conjugate(parts.join(chosen)), strict=True):
                replaced[i] = argument
            estimate = estimator(*replaced, **kwargs)
            if not isinstance(estimate, Estimate):
                raise TypeError(
                    f"estimator must return an Estimate, not its value; got {estimate!r:.60}"
                )
            if parts.has_parts(chosen) and any(map(jnp.iscomplexobj, jax.tree.leaves(estimate))):
                raise TypeError(
                    "a complex estimate has no gradient in a complex parameter; pass the real and "
                    "imaginary parts of that as two floats"
                )
            return _columns(estimate), estimate

        num_parameters = sum(jnp.size(leaf) for leaf in jax.tree.leaves(chosen))
        is_forward = mode == "forward" or (
            mode == "auto"
            and (num_parameters <= NUM_GROUPS or num_parameters <= _size(outputs, chosen))
        )
        first, second = (jax.jacfwd, jax.jacrev) if is_forward else (jax.jacrev, jax.jacfwd)
        try:
            jacobian, estimate = first(outputs, has_aux=True)(chosen)
        except (TypeError, ValueError, NotImplementedError) as error:
            # A custom_vjp has no forward mode, and a while_loop no reverse mode. A fault that has
            # nothing to do with the mode comes again.
            if mode != "auto" or isinstance(error, RefusedDerivativeError):
                raise
            jacobian, estimate = second(outputs, has_aux=True)(chosen)
        result = _summarize(jacobian[0] if isinstance(argnums, int) else jacobian, estimate)
        # The estimator has reported its own faults.
        report(dataclasses.replace(result, status=result.status & ~estimate.status))
        return result

    return functools.wraps(estimator, assigned=("__name__",), updated=())(differentiated)


def _conjugate(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.conj(x) if jnp.iscomplexobj(x) else x, tree)


def _size(outputs: Callable[[PyTree], tuple[Array, Estimate]], parameters: PyTree) -> int:
    return int(jax.eval_shape(outputs, parameters)[0].size)


@compiled
def _columns(estimate: Estimate) -> Array:
    """The value, then the deviations of under 64 pools of replicates: [outputs, 1 + pools]."""
    if estimate._replicates.ndim != 2:
        raise ValueError("estimator must return one Estimate, not a batch; vmap its gradient")
    value = ravel(parts.split(estimate.value))
    return jnp.concatenate([value[:, None], pooled_deviations(estimate)], axis=1)


@compiled
def _summarize(jacobian: PyTree, estimate: Estimate) -> Estimate:
    """From leaves [outputs, 1 + groups, *parameter] to an estimate shaped like a Jacobian."""

    like = parts.split(estimate.value)

    def column(index: Array) -> PyTree:
        def split(leaf: Array) -> PyTree:
            outputs = unravel(jnp.moveaxis(leaf[:, index], 0, -1), like)
            front = range(leaf.ndim - 2)
            back = [i - len(front) for i in front]
            return parts.join(jax.tree.map(lambda x: jnp.moveaxis(x, front, back), outputs))

        structures = jax.tree.structure(jacobian), jax.tree.structure(estimate.value)
        return parts.split(jax.tree.transpose(*structures, jax.tree.map(split, jacobian)))

    groups = jax.tree.leaves(jacobian)[0].shape[1] - 1
    columns = jax.vmap(lambda index: ravel(column(index)), out_axes=1)(jnp.arange(groups + 1))
    value, deviations = columns[:, 0], columns[:, 1:]
    unit = jnp.maximum(jnp.abs(deviations).max(-1), jnp.finfo(value.dtype).tiny)
    spread = unit * jnp.std(deviations / unit[:, None], axis=-1, ddof=1)
    is_refused = jnp.any(jnp.array([estimate.details.get(x.name, False) for x in CHECKS]))
    broken = ~is_invalid(estimate.status) & ~is_refused & ~jnp.isfinite(value)
    heavy, details = _HEAVY_GRADIENT(_has_heavy_tails(value, deviations, unit, estimate))
    return make_estimate(
        column(jnp.int32(0)),
        value,
        spread * student_factor(groups) / groups**0.5,
        value[:, None] + deviations,
        ess=estimate.ess,
        num_evaluations=estimate.num_evaluations,
        status=estimate.status
        | flag(Status.NONFINITE_GRADIENT, broken)
        | heavy
        | flag(Status.TOO_FEW_DRAWS, groups < 2),
        details=estimate.details | details,
    )


def _has_heavy_tails(value: Array, deviations: Array, largest: Array, estimate: Estimate) -> Array:
    """Tell whether one group holds much of the variance, in over a tenth of the entries.

    Of 32 normal groups one holds 45% once in 1000 runs. Small groups are not normal, and may hold
    60 to 75%. A few entries of a large gradient, as of a seldom active unit, do so by chance.
    """
    groups = deviations.shape[1]
    if groups < _LEAST_GROUPS:
        return jnp.bool(False)
    share = groups / (groups - 1) / jnp.sum((deviations / largest[:, None]) ** 2, 1)
    ess, details = estimate.ess, estimate.details
    draws = ess / details.get("gain", 1)  # controls raise the ESS, but add no draws
    draws *= jnp.where(details.get("by_boundary_terms", False), _SHARE_IN_BAND, 1)
    limit = jnp.interp(draws, jnp.array([5000, 15_000]), jnp.array([0.75, 0.6]), right=0.45)
    limit **= min(1, (groups - 2) / (NUM_GROUPS - 2))
    varies = (
        largest > 1000 * jnp.finfo(value.dtype).eps * jnp.abs(value) + jnp.finfo(value.dtype).tiny
    )
    return (ess > 100) & (10 * jnp.sum(varies & (share > limit)) > jnp.sum(varies))
