"""Integrals over boxes, with finite or infinite limits."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.arrays import xp
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.jaxpr.primitives import absorbing_product
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status, flag, report
from jaxmc._core.runtime.compile import driver
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.stopping import check_target
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.trees import is_traced, shapes_of
from jaxmc.importance import _derivatives as derivatives
from jaxmc.importance import _targets as targets
from jaxmc.importance._box import Box, Limits, OverBox
from jaxmc.importance._eager import Memo, remembered, run
from jaxmc.importance._ends import Ends
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.resolution import less_probes
from jaxmc.importance._estimate.samplers import Budget, SobolSampler
from jaxmc.importance._fitted import fit_sampler
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._fitting.units import scan_box
from jaxmc.importance._proposal.adaptive import Adaptive
from jaxmc.importance._result import FittedEstimate, with_proposal
from jaxmc.importance._targets import Function

_NEGATIVE = Check(
    "negative_integral",
    Status.INVALID_PARAMETER,
    "the limits are reversed, so the integral is negative and has no logarithm: swap them",
)


def integrate(
    key: Array,
    f: Function,
    low: ArrayLike,
    high: ArrayLike,
    *,
    num_samples: int,
    log: bool = False,
    proposal: Adaptive | None = None,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> FittedEstimate:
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
        proposal: The `proposal` of an earlier integral over this box. Then none is fitted.
        target_stderr: Stop once every output has this standard error. `num_samples` is the budget.
        mesh: Devices to spread the draws over.

    >>> import jax.numpy as jnp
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
    budget = Budget(num_samples, check_target(target_stderr), mesh)
    options = proposal, bool(log), is_open, may_hold_zero
    return report(run(_integrate, budget, key, f, low, high, *options))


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


@driver
def _integrate(
    memo: Memo,
    budget: Budget,
    key: Array,
    f: Function,
    low: Any,
    high: Any,
    proposal: Adaptive | None,
    log: bool,
    is_open: bool,
    may_hold_zero: bool,
) -> FittedEstimate:
    bounds = xp.broadcast_arrays(xp.asarray(low, float), xp.asarray(high, float))
    f, point, objective = in_parts(f), shapes_of(bounds[0]), Objective(is_log=log)
    outputs, read = targets.read_outputs(f, point, log), targets.as_read(f, log)
    followed = derivatives.follow(f, point, log, overflows=True)
    low, high, _ = limits = Limits.sort(*derivatives.guard_limits(bounds, followed))

    ends = Ends.at(low, high)
    if proposal is None:
        scanned = objective.log_of(read), ends, budget.num_draws, is_open, may_hold_zero
        scan = remembered(memo, "scan", lambda: scan_box(*scanned))
        box = Box.of(ends, low, high, scan.unit, scan.cores)
        budget = budget._replace(num_draws=less_probes(budget.num_draws - scan.reserved, log))
        fit = fit_sampler(memo, fast_key(key), box, read, outputs, objective, budget)
        # The estimate judges a NaN, since it knows where f died out.
        faults = fit.faults.without(Status.NONFINITE_VALUE)
        sampler, spent = fit.sampler, scan.spent + fit.spent
    else:
        old = _box_of(proposal, low.shape)
        box, faults, spent = (
            Box.of(ends, low, high, old.unit, old.cores),
            Faults(0, {}),
            xp.int32(0),
        )
        budget = budget._replace(num_draws=less_probes(budget.num_draws, log))
        sampler = SobolSampler.of(fast_key(key), box, proposal._blend, budget, outputs.footprint)
    faults |= flag(Status.INVALID_PARAMETER, ~(low <= high))

    integrand = Integrand(
        read,
        objective,
        outputs,
        margins_of(targets.as_read(f, False)),
        derivatives.of_integral(followed, box, log),
        open_sides=xp.isinf(xp.stack([low.ravel(), high.ravel()])),
        ends=ends,
    )
    result = _scaled(estimate(memo, integrand, sampler, log, spent, faults), limits, log)
    return with_proposal(result, OverBox(box), sampler.blend)


def _box_of(proposal: Any, shape: tuple[int, ...]) -> Box:
    reference = getattr(proposal, "reference", None)
    if not isinstance(reference, OverBox) or reference.box.ends.low.shape != shape:
        raise ValueError(
            f"proposal must be the .proposal of an integral whose points have shape {shape}, got a "
            f"{type(proposal).__name__}. For any other, use importance.expectation with a "
            "Uniform target"
        )
    return reference.box


def _scaled(result: Estimate, limits: Limits, log: bool) -> Estimate:
    """Apply the factor of `limits`. Over an empty box the integral is 0, whatever f is."""
    factor, is_empty = limits.factor, limits.factor == 0

    def scale(x: Array) -> Array:
        if log:
            return xp.where(is_empty, -xp.inf, x * xp.where(factor < 0, xp.nan, 1))
        return absorbing_product(factor.astype(x.dtype), x)

    value, replicates = jax.tree.map(scale, (result.value, result._replicates))
    negative, entry = _NEGATIVE((factor < 0) & log)
    return dataclasses.replace(
        result,
        value=value,
        stderr=jax.tree.map(lambda x: xp.where(is_empty, 0, x), result.stderr),
        status=xp.where(is_empty, result.status & Status.INVALID_PARAMETER.value, result.status)
        | negative,
        details=result.details | entry,
        _replicates=replicates,
    )
