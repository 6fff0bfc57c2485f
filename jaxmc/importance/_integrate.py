"""Integrals over boxes, with finite or infinite limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.compile import compiled
from jaxmc._core.devices import check_mesh
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients import guard_jumps, warn_if_differentiated
from jaxmc._core.keys import check_key, fast_key
from jaxmc._core.status import Status, flag, report
from jaxmc._core.trees import as_float, is_traced
from jaxmc.importance._budget import check_budget
from jaxmc.importance._estimator import estimate
from jaxmc.importance._goal import Goal
from jaxmc.importance._rows import total
from jaxmc.importance._spaces import KINK, Space, prepare
from jaxmc.importance._targets import Function, read_outputs
from jaxmc.importance._weigh import Integrand

_LOG_NORMAL_CONSTANT = 0.5 * np.log(2 * np.pi)
_MOVING_LIMITS = (
    "the gradient in the limits may miss a boundary term, since f has a step: split the integral "
    "at the step, or write a continuous f"
)


def integrate(
    key: Array,
    f: Function,
    low: ArrayLike,
    high: ArrayLike,
    *,
    num_samples: int,
    log: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the integral of `f` over a box, with a proposal fitted to it; see `Adaptive`.

    Args:
        key: A PRNG key.
        f: A function of one point, which has the shape that `low` and `high` broadcast to. It may
            return a pytree of arrays. It is never evaluated on the boundary.
        low: The lower limits, which may be -inf.
        high: The upper limits, which may be inf. An infinite range is followed to 1e9 in float32,
            and searched best within about 100 of its finite end, or of 0.
        num_samples: The budget of evaluations of `f`, fitting included; at least 1000.
        log: `f` returns the log of the integrand, and the result is the log of the integral.
        mesh: Devices to spread the draws over.

    >>> area = integrate(jax.random.key(0), lambda x: x * jnp.sin(x), 0, jnp.pi, num_samples=10_000)
    >>> print(f"{area.value:.2f}")
    3.14
    """
    check_key(key)
    checks.check_callable("f", f)
    checks.check_option("log", log, (False, True))
    num_samples = check_budget("num_samples", num_samples)
    check_mesh(mesh, "num_samples", 0)  # chunks are padded, so any count will do
    low, high = (x if isinstance(x, Array) or is_traced(x) else np.asarray(x) for x in (low, high))
    if not is_traced((low, high)):
        _check_limits(*jax.device_get((low, high)))
    return report(_integrate(key, f, low, high, num_samples, bool(log), mesh))


def _check_limits(low: np.ndarray, high: np.ndarray) -> None:
    try:
        ordered = low < high
    except ValueError:
        raise ValueError(
            f"low and high must broadcast together, got shapes {low.shape} and {high.shape}"
        ) from None
    if not (ordered.size and ordered.all()):
        raise ValueError(f"each of low must be less than high, got {low} and {high}")


@compiled
def _integrate(
    key: Array, f: Function, low: Any, high: Any, budget: int, log: bool, mesh: Mesh | None
) -> Estimate:
    low, high = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (low, high)))
    point = jax.ShapeDtypeStruct(low.shape, low.dtype)
    outputs = read_outputs(f, point)
    limits = (low, high)
    if outputs.jumps:
        limits = warn_if_differentiated(_MOVING_LIMITS, lambda: (low + 0, high + 0))
    elif outputs.kinks:
        limits = warn_if_differentiated(KINK, lambda: (low + 0, high + 0), order=2)
    space, goal = _box(*limits), Goal(is_log=log)
    stream, _, spent, status = prepare(fast_key(key), space, f, goal, budget, mesh)
    status &= ~Status.NONFINITE_VALUE.value  # left to the estimate, which knows where f died out
    status |= flag(Status.INVALID_PARAMETER, ~(low < high))
    guarded = guard_jumps("f", lambda x: jax.tree.map(as_float, f(x)), point, overflows=True)
    open_sides = jnp.isinf(jnp.stack([low.ravel(), high.ravel()]))
    integrand = Integrand(guarded, space.locate, goal, outputs, open_sides=open_sides)
    return estimate(integrand, stream, log=log, spent=spent, status=status)


def _box(low: Array, high: Array) -> Space:
    """Finite axes follow the normal cdf of z, half-infinite ones exp(2z), and the rest sinh(z)."""
    shape, limits = low.shape, jnp.finfo(low.dtype)
    has_low, has_high = jnp.isfinite(low.ravel()), jnp.isfinite(high.ravel())
    is_finite, is_half = has_low & has_high, has_low != has_high
    low, high = jnp.where(has_low, low.ravel(), 0), jnp.where(has_high, high.ravel(), 0)
    width = jnp.where(is_finite, high - low, 1)
    reach = float(np.log(limits.max)) / 4.25  # a fourth power stays finite
    fixed_low, fixed_high = lax.stop_gradient((low, high))
    first = jnp.where(has_low, jnp.nextafter(fixed_low, jnp.inf), -jnp.inf)
    last = jnp.where(has_high, jnp.nextafter(fixed_high, -jnp.inf), jnp.inf)
    first = jnp.maximum(first, jnp.where(has_low, fixed_low + limits.tiny, -jnp.inf))
    last = jnp.minimum(last, jnp.where(has_high, fixed_high - limits.tiny, jnp.inf))

    def unclipped(z: Array) -> tuple[Array, Array]:
        """The point, and how far out it is on each infinite axis, as a log."""
        inset = width * erfc(jnp.abs(z) / np.sqrt(2)) / 2
        finite = jnp.where(z < 0, low + inset, high - inset)
        power = jnp.where(is_finite, 0, jnp.where(is_half, 2 * z, jnp.abs(z)))
        far = jnp.exp(jnp.minimum(power, reach))
        half = jnp.where(has_low, low + far, high - far)
        whole = jnp.sinh(jnp.clip(z, -reach, reach))
        return jnp.where(is_finite, finite, jnp.where(is_half, half, whole)), power

    def place(z: Array) -> tuple[Array, Array, Array]:
        x, power = unclipped(z)
        log_slope = jnp.where(is_half, power + np.log(2), jnp.logaddexp(z, -z) - np.log(2))
        logs = jnp.where(is_finite, jnp.log(width), log_slope + z**2 / 2 + _LOG_NORMAL_CONSTANT)
        unresolved = ((x < first) | (x > last) | (power > reach - 2)).astype(z.dtype)
        return z, jnp.where(power > reach, -jnp.inf, logs).sum(), total(unresolved) > 0

    def locate(z: Array) -> tuple[Array, Array]:
        x, _ = unclipped(z)
        inside = jnp.clip(lax.stop_gradient(x), first, last) + (x - lax.stop_gradient(x))
        return inside.reshape(shape), jnp.log(width).sum()

    return Space(low.size, jax.ShapeDtypeStruct(shape, low.dtype), place, locate)
