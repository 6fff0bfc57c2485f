"""A function of an estimate's value, as an estimate."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import complex_parts as parts
from jaxmc._core.checks import check_callable, output_shape
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.results.estimate import Estimate, make_estimate, pooled_deviations
from jaxmc._core.results.status import Status, flag, is_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import PyTree, ravel, unravel

Function = Callable[[PyTree], PyTree]

# Of the change over one error. A ratio reaches it when its denominator is some six errors from
# zero, and nearer than that its bar covers less than 92%.
_MAX_BEND = 0.3


def map_estimate(estimate: Estimate, fn: Function) -> Estimate:
    check_callable("fn", fn)
    own = Estimate(**{x.name: getattr(estimate, x.name) for x in dataclasses.fields(Estimate)})
    result = _map_each(own, fn)
    report(dataclasses.replace(result, status=result.status & ~estimate.status))
    return result


@compiled
def _map_each(estimate: Estimate, fn: Function) -> Estimate:
    def one(estimate: Estimate) -> Estimate:
        return jax.vmap(one)(estimate) if jnp.ndim(estimate.status) else _map(estimate, fn)

    return one(estimate)


def _map(estimate: Estimate, fn: Function) -> Estimate:
    inputs = parts.split(estimate.value)
    like = output_shape("fn", parts.in_parts(fn), estimate.value)

    def flat(x: Array) -> Array:
        return ravel(parts.split(fn(parts.join(unravel(x, inputs)))))

    value, deviations = ravel(inputs), pooled_deviations(estimate)
    result, count = flat(value), deviations.shape[1]
    # A mean is known to its last bit at best. In a difference of means that may be all there is.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], deviations.shape).astype(value.dtype)
    rounding = jnp.finfo(value.dtype).eps / 2 * lax.stop_gradient(value)[:, None] * signs
    steps = rounding + lax.stop_gradient(_scaled(deviations, estimate, signs))
    points = value[:, None] + jnp.stack([steps, -steps, rounding])
    ahead, behind, beside = jax.vmap(jax.vmap(flat, 1, 1))(points)
    slope, bend = (ahead - behind) / 2, (ahead + behind) / 2 - result[:, None]
    noise = _size(beside - result[:, None]) + jnp.finfo(result.dtype).eps * jnp.abs(result)
    stderr = jnp.hypot(_size(slope), _size(bend))

    # A replicate strays further than the mean does. Its derivatives are taken as they are.
    own = jax.vmap(flat, 1, 1)(lax.stop_gradient(value)[:, None] + score(deviations))
    replicates = result[:, None] + slope * (count - 1) ** 0.5 + score(own)
    joined = (parts.jointly(jnp.hypot, x, like) for x in (_size(bend), _size(slope), noise))
    is_straight = next(joined) <= _MAX_BEND * next(joined) + 2 * next(joined)
    faults = flag(Status.NONFINITE_VALUE, ~jnp.isfinite(result))
    faults |= flag(Status.TOO_FEW_DRAWS, ~is_straight)
    return make_estimate(
        like,
        result,
        jnp.where(jnp.isnan(stderr), jnp.inf, stderr),
        replicates,
        ess=estimate.ess,
        num_evaluations=estimate.num_evaluations,
        status=estimate.status | jnp.where(is_invalid(estimate.status), 0, faults),
        details=estimate.details,
    )


def _scaled(deviations: Array, estimate: Estimate, signs: np.ndarray) -> Array:
    """Steps with the correlations of `deviations`, and the size of each output's own error."""

    def for_parts(value: Array, stderr: Array) -> PyTree:
        return (stderr, stderr) if jnp.iscomplexobj(value) else stderr

    def size(x: Array) -> Array:
        return parts.jointly(jnp.hypot, _size(x), parts.split(estimate.value))[:, None]

    stderr = ravel(jax.tree.map(for_parts, estimate.value, estimate.stderr))
    deviations = jnp.where(size(deviations) > 0, deviations, signs)
    return deviations / size(deviations) * stderr[:, None]


def _size(x: Array) -> Array:
    """The root mean square of each row, without overflow."""
    unit = jnp.maximum(jnp.abs(x).max(1), jnp.finfo(x.dtype).tiny)
    return unit * jnp.sqrt(jnp.mean((x / unit[:, None]) ** 2, 1))
