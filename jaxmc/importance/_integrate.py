"""Integrals over boxes, with finite or infinite limits."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.gradients.primitives import absorbing_product
from jaxmc._core.gradients.rules import detached, warn_if_differentiated
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status, flag, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.stopping import Target, check_target
from jaxmc._core.trees import is_traced
from jaxmc.importance import _targets as targets
from jaxmc.importance._box import Limits, box
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.resolution import Ends, less_probes
from jaxmc.importance._estimate.terms import Integrand
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._fitting.units import (
    LEAST_BUDGET,
    MAX_CORE_DIMENSION,
    NUM_SCANNED,
    count_core_probes,
    find_cores,
    find_unit,
)
from jaxmc.importance._spaces import KINK, prepare
from jaxmc.importance._targets import Function

_NEGATIVE = Check(
    "negative_integral",
    Status.INVALID_PARAMETER,
    "the limits are reversed, so the integral is negative and has no logarithm: swap them",
)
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
        low: The lower limits, which may be -inf. One above its upper limit flips the sign.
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
    is_open = any(np.isinf(x).any() for x in known)
    may_hold_zero = len(known) < 2 or _holds_zero(*known)
    options = num_samples, bool(log), is_open, may_hold_zero, check_target(target_stderr), mesh
    return report(_integrate(key, f, low, high, *options))


def _holds_zero(low: np.ndarray, high: np.ndarray) -> bool:
    """Tell whether zero is inside a finite axis."""
    return bool(np.any((np.sign(low) * np.sign(high) < 0) & np.isfinite(low) & np.isfinite(high)))


def _check_limits(low: np.ndarray, high: np.ndarray) -> None:
    try:
        widths = np.broadcast(low, high)
    except ValueError:
        raise ValueError(
            f"low and high must broadcast together, got shapes {low.shape} and {high.shape}"
        ) from None
    if not widths.size or np.isnan(low).any() or np.isnan(high).any():
        raise ValueError(f"low and high must be numbers, got {low} and {high}")


@compiled
def _integrate(
    key: Array,
    f: Function,
    low: Any,
    high: Any,
    budget: int,
    log: bool,
    is_open: bool,
    may_hold_zero: bool,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    low, high = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (low, high)))
    point = jax.ShapeDtypeStruct(low.shape, low.dtype)
    f = in_parts(f)
    outputs = targets.read_outputs(f, point, log)
    followed = targets.integrand(f, point, log, overflows=True)
    low, high, _ = limits = Limits.sort(*_guarded_limits(low, high, followed))
    goal, ends, read = Goal(is_log=log), Ends.at(low, high), targets.as_read(f, log)
    log_f, scans = partial(goal.log_f, read), is_open and budget >= LEAST_BUDGET
    unit = detached(lambda: find_unit(log_f, ends)) if scans else 1.0
    # These are set aside even if known limits do not need them, so that jit changes no draw.
    probes = count_core_probes(low.size) * (
        budget >= LEAST_BUDGET and low.size <= MAX_CORE_DIMENSION
    )
    cores = detached(lambda: find_cores(log_f, ends, unit)) if probes and may_hold_zero else None
    space, scanned = box(low, high, unit, cores), NUM_SCANNED * scans + probes * may_hold_zero
    left = less_probes(budget - NUM_SCANNED * scans - probes, log)
    stream, _, spent, status = prepare(fast_key(key), space, read, goal, left, tolerance, mesh)
    status &= ~Status.NONFINITE_VALUE.value  # left to the estimate, which knows where f died out
    status |= flag(Status.INVALID_PARAMETER, ~(low <= high))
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
    result = estimate(integrand, stream, log=log, spent=scanned + spent, status=status)
    return _scaled(result, limits, log)


def _guarded_limits(low: Array, high: Array, f: Followed) -> tuple[Array, Array]:
    """The limits, made to warn of a derivative that moves the draws across a step or a kink."""

    def guarded(limits: tuple[Array, Array], check: Check, *options: Any) -> tuple[Array, Array]:
        return warn_if_differentiated(check, lambda: (limits[0] + 0, limits[1] + 0), *options)

    if (rest := f.rest).steps:
        return guarded((low, high), _MOVING_LIMITS)
    limits = guarded((low, high), KINK, 2, None, f.kink_movers) if rest.has_kink else (low, high)
    return guarded(limits, _MOVING_LIMITS, 1, rest.trial.jumps) if rest.trial else limits


def _scaled(result: Estimate, limits: Limits, log: bool) -> Estimate:
    """Apply the factor of `limits`. Over an empty box the integral is 0, whatever f is."""
    factor, is_empty = limits.factor, limits.factor == 0

    def scale(x: Array) -> Array:
        if log:
            return jnp.where(is_empty, -jnp.inf, x * jnp.where(factor < 0, jnp.nan, 1))
        return absorbing_product(factor.astype(x.dtype), x)

    value, replicates = jax.tree.map(scale, (result.value, result._replicates))
    negative, entry = _NEGATIVE((factor < 0) & log)
    return dataclasses.replace(
        result,
        value=value,
        stderr=jax.tree.map(lambda x: jnp.where(is_empty, 0, x), result.stderr),
        status=jnp.where(is_empty, result.status & Status.INVALID_PARAMETER.value, result.status)
        | negative,
        details=result.details | entry,
        _replicates=replicates,
    )
