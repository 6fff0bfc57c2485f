"""The verdict on a result: what can go wrong, and how the user hears of it."""

import dataclasses
import enum
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.errors import MonteCarloError, warn_caller
from jaxmc._core.runtime.callback_errors import explaining_solvers
from jaxmc._core.trees import PyTree, is_float, is_traced


@enum.unique
class Status(enum.IntFlag):
    """The bits of a result's `status`. Several can be set at once.

    The low twelve bits make a result invalid, and its value NaN. The others make it doubtful.

    >>> Status.HEAVY_TAILS in Status(int(Status.HEAVY_TAILS | Status.NO_HITS))
    True
    """

    OK = 0

    INVALID_PARAMETER = 1 << 0
    NONFINITE_VALUE = 1 << 1
    INVALID_WEIGHTS = 1 << 2
    INVALID_START = 1 << 3
    BROKEN_ENVELOPE = 1 << 4
    TRIALS_EXHAUSTED = 1 << 5
    INVALID_DENSITY = 1 << 6
    NONFINITE_GRADIENT = 1 << 7
    UNBOUNDED_RATIO = 1 << 8
    IMPROPER_DENSITY = 1 << 11
    WRONG_TARGET = 1 << 9
    INCONSISTENT_DISTRIBUTION = 1 << 10

    TOO_FEW_DRAWS = 1 << 12
    HEAVY_TAILS = 1 << 13
    NO_HITS = 1 << 14
    CHAINS_DISAGREE = 1 << 15
    LOW_ESS = 1 << 16
    DIVERGENCES = 1 << 17
    NAN_DENSITY = 1 << 18
    STUCK_CHAINS = 1 << 19
    LOW_BFMI = 1 << 20
    NOT_CONVERGED = 1 << 21
    BIASED_CONTROL = 1 << 22
    NO_ROUND_TRIPS = 1 << 23
    LOW_PRECISION = 1 << 24
    NARROW_REFERENCE = 1 << 25
    ISLANDS_DISAGREE = 1 << 26
    COARSE_DENSITY = 1 << 27
    UNRESOLVED_DENSITY = 1 << 30
    UNRESOLVED_INTEGRAL = 1 << 28
    OUT_OF_RANGE = 1 << 29


_INVALID_BITS = (1 << 12) - 1

_ADVICE = {
    Status.INVALID_PARAMETER: "a parameter is invalid: check that scales and rates are positive, "
    "bounds are ordered, covariances are positive semi-definite and nothing is NaN",
    Status.NONFINITE_VALUE: "the function returned NaN or an infinity at a draw: check its domain "
    "against the support of the distribution, or the limits of the integral. Or its values are so "
    "large that their sum overflows: divide it by their scale",
    Status.INVALID_WEIGHTS: "a log weight is NaN or +inf, or all weights (or islands but "
    "one) are zero: return -inf from the log density outside its support, and use a proposal that "
    "overlaps it",
    Status.INVALID_START: "no valid start: at init, or where chains are resumed, the log density "
    "or its gradient is not finite, or a constraint is broken; start inside the support",
    Status.BROKEN_ENVELOPE: "the envelope is broken, as the density exceeded M times the proposal: "
    "raise log_bound, or use a proposal with heavier tails",
    Status.TRIALS_EXHAUSTED: "the budget of trials was used up: check that log_bound is not far "
    "over least_log_bound, use a proposal that is closer to the target, or raise max_trials",
    Status.INVALID_DENSITY: "the log density or the position became NaN or +inf: check that the "
    "density is bounded and proper, and that conditionals have valid parameters",
    Status.NONFINITE_GRADIENT: "a derivative is NaN or infinite at a draw: look for a root, a "
    "logarithm or a norm taken at zero, or for a jump or noise in a black box that is differenced",
    Status.IMPROPER_DENSITY: "the density could not be normalised: it is NaN, has infinite mass, "
    "or has none that was found; check low and high, and name narrow peaks in `points`",
    Status.UNRESOLVED_DENSITY: "the density was not resolved, see u_error: raise num_cells, move a "
    "narrow peak or a pole to zero, or drop large constants from the log density",
    Status.UNBOUNDED_RATIO: "the density over the proposal has no usable bound: use a proposal "
    "with heavier tails, or one closer to the target",
    Status.WRONG_TARGET: "the kernel cannot sample this log density: BlockGibbs and SwendsenWang "
    "need the log_density of their own model, and SwendsenWang needs Potts couplings >= 0",
    Status.INCONSISTENT_DISTRIBUTION: "a distribution's sample and log_prob disagree: check that "
    "both use the same parameters, and that log_prob is normalised and -inf outside the support",
    Status.NARROW_REFERENCE: "the target has mass where the proposal or the reference has none, "
    "or beyond one turn of a circular angle, and that mass is left out: use a support that covers "
    "the target's, and make the density of an angle periodic",
    Status.LOW_PRECISION: "rounding to floats is too coarse for this problem: measure each "
    "variable from a point near its values, narrow a range that is far wider than the mass, or "
    "write tails with log or survival functions",
    Status.ISLANDS_DISAGREE: "a few islands of particles carry most of the weight, so the error "
    "bar is unreliable: raise num_particles or num_steps, or use a finer schedule or better kernel",
    Status.NO_ROUND_TRIPS: "hardly any replica came down from the hottest temperature, so modes "
    "may be missed: use more temperatures or more draws, and look at info['swap_acceptance']",
    Status.TOO_FEW_DRAWS: "there are too few draws to estimate the error: ask for more",
    Status.HEAVY_TAILS: "a few draws carry most of the variance (heavy tails), so the error bar is "
    "unreliable: check that the variance is finite, and take more draws; a proposal that you pass "
    "needs heavier tails, or importance.fit_proposal",
    Status.NO_HITS: "an output had one value at every draw (no hits; its stderr is 0), so a rare "
    "event may have been missed: use importance.probability, or a proposal that reaches the event; "
    "if it is constant by design, leave it out. Or a "
    "derivative was taken in a probability or weight of exactly 0 or 1, and misses the outcome "
    "that is never drawn: use logits, or move it off the boundary",
    Status.CHAINS_DISAGREE: "the chains disagree (high R-hat) or drift: run a longer warm-up and "
    "more draws; if there are several modes, or a chain strays far into a wide tail, check that "
    "the density is proper and use tempering; after a jump of the density, resume "
    "for some hundred steps and drop them",
    Status.LOW_ESS: "the effective sample size is too low to trust the error bar: take more draws",
    Status.DIVERGENCES: "trajectories diverged, so part of the target may be missed: "
    "pass kernel=mcmc.HMC(target_acceptance=0.99), declare constraints, or reparameterise",
    Status.NAN_DENSITY: "proposals met a NaN log density and were rejected: if that is the edge of "
    "the support, declare constraints or return -inf there",
    Status.STUCK_CHAINS: "a chain is stuck and never moved: use a smaller step or another start",
    Status.LOW_BFMI: "the energy mixes slowly (low E-BFMI) or the gradient's mean is off, so a "
    "neck or a tail may be missed: leave reparameterize on, with a warm-up of 400 steps or more, "
    "or rewrite heavy tails and hierarchical scales",
    Status.BIASED_CONTROL: "a control variate's mean is not zero, which biases the estimate: "
    "subtract its exact mean from it",
    Status.UNRESOLVED_INTEGRAL: "part of the integral is beyond the reach of floats, at a limit or "
    "far out: check that it converges, move a singular limit to 0, or sample the variable's "
    "logarithm or logit",
    Status.OUT_OF_RANGE: "the value is too small or too large for floats: pass log=True, and where "
    "there is an f, return its logarithm",
    Status.COARSE_DENSITY: "the log density is so large that rounding hides its differences: drop "
    "its constant terms",
    Status.NOT_CONVERGED: "the budget ran out before the goal was reached: raise the budget, "
    "num_samples or max_draws; half the error takes four times the draws",
}
_CURED_BY_FLOAT64 = (
    Status.LOW_PRECISION
    | Status.COARSE_DENSITY
    | Status.UNRESOLVED_DENSITY
    | Status.UNRESOLVED_INTEGRAL
)


def flag(status: Status, condition: ArrayLike) -> Array:
    """`status` as an int32 if any of `condition` holds, else 0. Combine flags with `|`."""
    return xp.where(xp.any(condition), xp.int32(status.value), xp.int32(0))


_CHECKS: dict[str, "Check"] = {}


@dataclasses.dataclass(frozen=True, order=True)  # so that a dict of them is a pytree
class Check:
    """One named cause of a status bit. Where it fails, its advice replaces that of the bit."""

    name: str
    status: Status
    advice: str = ""  # by default that of the bit
    may_be_rounding: bool = True  # else float64 is not advised, even where the bit's advice does

    def __post_init__(self) -> None:
        _CHECKS[self.name] = self

    def __call__(self, fails: ArrayLike) -> tuple[Array, dict[str, Array]]:
        """Return the status to combine with `|`, and the entry to add to `details`."""
        return flag(self.status, fails), {self.name: xp.any(fails)}


def run_checks(*pairs: tuple[Check, ArrayLike]) -> tuple[Array, dict[str, Array]]:
    """Call each check with its condition, and merge what they return."""
    status = xp.int32(0)
    details: dict[str, Array] = {}
    for check, fails in pairs:
        bit, entry = check(fails)
        status, details = status | bit, details | entry
    return status, details


# The condition on which each check fails, and the figures behind them by name.
Findings = dict[Any, Any]


def conclude(findings: Findings) -> tuple[Array, dict[str, Array]]:
    """Return the status and the `details`."""
    status, details = run_checks(*((x, y) for x, y in findings.items() if isinstance(x, Check)))
    return status, details | {x: y for x, y in findings.items() if isinstance(x, str)}


def is_invalid(status: Array) -> Array:
    return (status & _INVALID_BITS) != 0


def nan_if_invalid(status: Array, tree: PyTree) -> PyTree:
    """Float leaves times NaN if `status` is invalid. A product makes their gradients NaN too."""
    factor = xp.where(is_invalid(status), xp.nan, 1.0)
    return jax.tree.map(lambda x: x * factor.astype(x.dtype) if is_float(x) else x, tree)


class Verdict:
    """What every result offers. `details` holds the figures behind `status`, by name."""

    status: Array
    details: dict[str, Array]

    @property
    def ok(self) -> Array:
        """Whether nothing was found wrong."""
        return self.status == 0

    def check(self) -> None:
        """Raise `MonteCarloError`, with the cause and the remedy, unless the result is ok."""
        if np.any(jax.device_get(self.status)):
            raise MonteCarloError(explain(self))


def problems(status: Array) -> Status:
    """The bits that are set anywhere in a batch of statuses. Invalid ones hide their effects."""
    bits = int(np.bitwise_or.reduce(np.ravel(jax.device_get(status))))
    invalid = bits & _INVALID_BITS
    for cause in (Status.INVALID_PARAMETER, Status.INVALID_START):
        if invalid & cause:
            return cause
    return Status(invalid or bits)


def _precision_advice(result: Verdict) -> str:
    """Advise float64, unless the result was computed in it."""
    values = [getattr(result, name, None) for name in ("value", "draws", "position")]
    floats = [x for x in jax.tree.leaves(values) or jax.tree.leaves(result.details) if is_float(x)]
    if any(x.dtype == np.float64 for x in floats):
        return ""
    if xp.result_type(float) == np.float32:
        return " Or go from float32 to float64, with jax.config.update('jax_enable_x64', True)."
    return " Or cast the inputs that are still float32 to double precision." if floats else ""


def explain(result: Verdict) -> str:
    """What is wrong with a result and what to try, in words."""
    # Under `grad` alone the status is known, but the figures may be tracers.
    known = {name: x for name, x in result.details.items() if not is_traced(x)}
    status, details = jax.device_get((result.status, known))
    # Rounding comes first, as it may be the cause of the others.
    bits = sorted(problems(status), key=lambda bit: bit is not Status.LOW_PRECISION)
    failed = [_CHECKS[name] for name, x in details.items() if name in _CHECKS and np.any(x)]
    lines = []
    for bit in bits:
        causes = [(x.advice or _ADVICE[bit], x.may_be_rounding) for x in failed if x.status is bit]
        for advice, may_be_rounding in causes or [(_ADVICE[bit], True)]:
            is_cured = may_be_rounding and bit in _CURED_BY_FLOAT64
            lines.append(f"{bit.name}: {advice}.{_precision_advice(result) if is_cured else ''}")
    details = {name: x for name, x in details.items() if name not in _CHECKS and x.dtype != bool}
    if np.ndim(status):
        lines.insert(0, f"{np.count_nonzero(status)} of {np.size(status)} results are not ok.")
    elif figures := [f"{name} = {x:.4g}" for name, x in details.items() if np.ndim(x) == 0]:
        lines.append(f"({', '.join(figures)})")
    return "\n".join(lines)


Result = TypeVar("Result", bound=Verdict)


def with_findings(result: Result, findings: Findings) -> Result:
    status, details = conclude(findings)
    changes: Any = {"status": result.status | status, "details": result.details | details}
    return dataclasses.replace(result, **changes)  # type: ignore[type-var]


def report(result: Result) -> Result:
    """End a public call: raise if its result is invalid, warn if doubtful, pass if traced."""
    status: Any = result.status
    if isinstance(status, jax.core.Tracer):
        return result
    with explaining_solvers():
        bits = int(problems(status))
    if bits & _INVALID_BITS:
        raise MonteCarloError(explain(result))
    if bits:
        warn_caller(explain(result))
    return result
