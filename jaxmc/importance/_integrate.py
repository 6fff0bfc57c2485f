"""Integrals over boxes, with finite or infinite limits."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.autodiff.boundary.function import Followed
from jaxmc._core.autodiff.doubts import doubt
from jaxmc._core.autodiff.rules import detached, warn_if_differentiated
from jaxmc._core.compile import compiled
from jaxmc._core.estimate import Estimate
from jaxmc._core.hardware.devices import check_mesh
from jaxmc._core.keys import check_key, fast_key
from jaxmc._core.parts import in_parts
from jaxmc._core.status import Check, Status, flag, report
from jaxmc._core.stopping import Target, check_target
from jaxmc._core.trees import is_traced
from jaxmc.importance import _targets as targets
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.precision import Ends, less_probes
from jaxmc.importance._estimate.terms import Integrand
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._fitting.units import LEAST_BUDGET, NUM_SCANNED, find_unit
from jaxmc.importance._proposal.reductions import total
from jaxmc.importance._spaces import KINK, Space, prepare
from jaxmc.importance._targets import Function

_LOG_NORMAL_CONSTANT = 0.5 * np.log(2 * np.pi)
_MOVING_LIMITS = doubt(
    "limits_cross_step",
    "the gradient in the limits may miss a boundary term, since f has a step that is not "
    "followed: split the integral at the step, or write it as a comparison and leave log off",
)


def integrate(
    key: Array,
    f: Function,
    low: ArrayLike,
    high: ArrayLike,
    *,
    num_samples: int,
    log: bool = False,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the integral of `f` over a box, with a proposal fitted to it; see `Adaptive`.

    Args:
        key: A PRNG key.
        f: A function of one point, which has the shape that `low` and `high` broadcast to. It may
            return a pytree of arrays. It is never evaluated on the boundary.
        low: The lower limits, which may be -inf.
        high: The upper limits, which may be inf. An infinite range is followed to 1e9 units in
            float32. The unit is 1, unless a scan from its finite end, or 0, finds the mass far
            from that.
        num_samples: The budget of evaluations of `f`, fitting included; at least 1000.
        log: `f` returns the log of the integrand, and the result is the log of the integral.
        target_stderr: Stop once every output has this standard error. `num_samples` is the budget.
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
    known = jax.device_get([x for x in (low, high) if not is_traced(x)])
    if len(known) == 2:
        _check_limits(*known)
    # A traced limit is taken to be finite here, so that a plain box never pays for the scan.
    scans = num_samples >= LEAST_BUDGET and any(np.isinf(x).any() for x in known)
    options = num_samples, bool(log), scans, check_target(target_stderr), mesh
    return report(_integrate(key, f, low, high, *options))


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
    key: Array,
    f: Function,
    low: Any,
    high: Any,
    budget: int,
    log: bool,
    scans: bool,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    low, high = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (low, high)))
    point = jax.ShapeDtypeStruct(low.shape, low.dtype)
    f = in_parts(f)
    outputs = targets.read_outputs(f, point, log)
    followed = targets.integrand(f, point, log, overflows=True)
    limits = _guarded_limits(low, high, followed)
    goal, ends, read = Goal(is_log=log), Ends.at(low, high), targets.as_read(f, log)
    unit = detached(lambda: find_unit(partial(goal.log_f, read), ends)) if scans else 1.0
    space, scanned = _box(*limits, unit), NUM_SCANNED * scans
    left = less_probes(budget - scanned, log)
    stream, _, spent, status = prepare(fast_key(key), space, read, goal, left, tolerance, mesh)
    status &= ~Status.NONFINITE_VALUE.value  # left to the estimate, which knows where f died out
    status |= flag(Status.INVALID_PARAMETER, ~(low < high))
    open_sides = jnp.isinf(jnp.stack([low.ravel(), high.ravel()]))
    integrand = Integrand(
        targets.as_read(followed, log),
        space.locate,
        goal,
        outputs,
        (followed, None),
        open_sides=open_sides,
        ends=ends,
    )
    return estimate(integrand, stream, log=log, spent=scanned + spent, status=status)


def _guarded_limits(low: Array, high: Array, f: Followed) -> tuple[Array, Array]:
    """The limits, made to warn of a derivative that moves the draws across a step or a kink."""

    def guarded(limits: tuple[Array, Array], check: Check, *options: Any) -> tuple[Array, Array]:
        return warn_if_differentiated(check, lambda: (limits[0] + 0, limits[1] + 0), *options)

    if (rest := f.rest).steps:
        return guarded((low, high), _MOVING_LIMITS)
    limits = guarded((low, high), KINK, 2, None, f.kink_movers) if rest.has_kink else (low, high)
    return guarded(limits, _MOVING_LIMITS, 1, rest.trial.jumps) if rest.trial else limits


def _box(low: Array, high: Array, unit: Array | float) -> Space:
    """Finite axes follow the normal cdf of z, half-infinite ones exp(2z), and the rest sinh(z).

    The infinite ones are measured in `unit`.
    """
    shape, limits = low.shape, jnp.finfo(low.dtype)
    *_, first, last = Ends.at(low.ravel(), high.ravel())
    has_low, has_high = jnp.isfinite(low.ravel()), jnp.isfinite(high.ravel())
    is_finite, is_half = has_low & has_high, has_low != has_high
    low, high = jnp.where(has_low, low.ravel(), 0), jnp.where(has_high, high.ravel(), 0)
    width = jnp.where(is_finite, high - low, unit)
    # In that unit a fourth power stays finite, and in any the point itself.
    reach = jnp.minimum(
        float(np.log(limits.max)) / 4.25, float(np.log(limits.max / 4)) - jnp.log(unit)
    )

    def unclipped(z: Array) -> tuple[Array, Array]:
        """The point, and how far out it is on each infinite axis, as a log."""
        inset = width * erfc(jnp.abs(z) / np.sqrt(2)) / 2
        finite = jnp.where(z < 0, low + inset, high - inset)
        power = jnp.where(is_finite, 0, jnp.where(is_half, 2 * z, jnp.abs(z)))
        far = unit * jnp.exp(jnp.minimum(power, reach))
        half = jnp.where(has_low, low + far, high - far)
        whole = unit * jnp.sinh(jnp.clip(z, -reach, reach))
        return jnp.where(is_finite, finite, jnp.where(is_half, half, whole)), power

    def place(z: Array) -> tuple[Array, Array, Array]:
        x, power = unclipped(z)
        log_slope = jnp.where(is_half, power + np.log(2), jnp.logaddexp(z, -z) - np.log(2))
        logs = jnp.log(width) + jnp.where(is_finite, 0, log_slope + z**2 / 2 + _LOG_NORMAL_CONSTANT)
        unresolved = ((x < first) | (x > last) | (power > reach - 2)).astype(z.dtype)
        return z, jnp.where(power > reach, -jnp.inf, logs).sum(), total(unresolved) > 0

    def locate(z: Array) -> tuple[Array, Array]:
        x, _ = unclipped(z)
        inside = jnp.clip(lax.stop_gradient(x), first, last) + (x - lax.stop_gradient(x))
        return inside.reshape(shape), jnp.log(width).sum()

    return Space(
        low.size, jax.ShapeDtypeStruct(shape, low.dtype), place, locate, lambda z: locate(z)[0]
    )
