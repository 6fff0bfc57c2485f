"""What only the draws can tell of a derivative: which estimators made it, and whether it holds."""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.compile import is_value_only

_ADVICE = {
    "few_draws_at_threshold": "a parameter moves a threshold that is rare, or that matters only "
    "with other rare ones, or a sigmoid that is steep, and few or no draws come near it. Take "
    "more draws, use importance.probability for a rare event, or write the sigmoid as a "
    "comparison",
    "rough_near_threshold": "at a threshold, the density of the draws has a pole, an atom or a "
    "peak too narrow for this many of them. Take more draws, or move the parameter into the "
    "distribution",
    "few_draws_of_outcome": "a parameter moves the chance of an outcome that f draws rarely or "
    "never, as at a rate of 0, a probability of 0 or 1, or where several rare ones coincide. Take "
    "more draws, or differentiate in its logarithm or its logit",
    "key_used_twice": "f makes a discrete draw with a key that another draw uses too, so their "
    "scores are not valid. Give each its own with jax.random.split; to compare two scenarios, "
    "estimate each by itself with the same key, and subtract",
    "second_derivative_at_cusp": "a parameter moves a root across zero, so its derivative comes "
    "from differences, and has no derivative itself. Take differences of the gradient",
}
CHECKS = [
    Check(name, Status.UNRESOLVED_INTEGRAL, f"the gradient is NaN: {advice}", False)
    for name, advice in _ADVICE.items()
]
_ESTIMATORS = "by_pathwise", "by_score", "by_boundary_terms", "by_exact_crossings", "by_differences"

Flag = Array | bool
Result = TypeVar("Result", bound=Estimate)


class Outcome(NamedTuple):
    """The estimators that were used, and the checks that failed. All False until a derivative."""

    by_pathwise: Flag = False
    by_score: Flag = False
    by_boundary_terms: Flag = False
    by_exact_crossings: Flag = False
    by_differences: Flag = False
    few_draws_at_threshold: Flag = False
    rough_near_threshold: Flag = False
    few_draws_of_outcome: Flag = False
    key_used_twice: Flag = False
    second_derivative_at_cusp: Flag = False

    def as_arrays(self) -> "Outcome":
        return Outcome(*map(xp.asarray, self))


def merge(*outcomes: Outcome) -> Outcome:
    return Outcome(*(_any(flags) for flags in zip(Outcome(), *outcomes, strict=True)))


def _any(flags: tuple[Flag, ...]) -> Flag:
    possible = [x for x in flags if x is not False]
    return functools.reduce(xp.logical_or, possible) if possible else False


def with_outcome(estimate: Result, *outcomes: Outcome, anchor: Array | float = 0.0) -> Result:
    """Put the `outcomes` into a finished estimate. If a check failed, its derivatives are NaN.

    That holds in all that the scalar `anchor` follows, even where no draw leads back to it.
    """
    found = merge(*outcomes)._asdict()
    status = estimate.status
    details = estimate.details | {name: xp.asarray(found[name]) for name in _ESTIMATORS}
    for check in CHECKS:
        bit, entry = check(found[check.name])
        status, details = status | bit, details | entry
    estimate = dataclasses.replace(estimate, status=status, details=details)
    failed = _any(tuple(found[check.name] for check in CHECKS))
    if failed is False or is_value_only():
        return estimate

    def spoil(x: Array) -> Array:
        return x + score(((x + anchor) * xp.where(failed, xp.nan, 0)).astype(x.dtype))

    value, replicates = jax.tree.map(spoil, (estimate.value, estimate._replicates))
    return dataclasses.replace(estimate, value=value, _replicates=replicates)
