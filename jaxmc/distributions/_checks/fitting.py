"""Checks that a distribution can be fitted, and that the fit left its parameters valid."""

from typing import Any, TypeVar

import jax
from jax import Array

from jaxmc._core.errors import MonteCarloError
from jaxmc._core.results.status import Status, Verdict, flag, is_invalid
from jaxmc._core.trees import is_traced
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol

Result = TypeVar("Result", bound=Verdict)

_WHAT_TO_PASS = (
    "pass one of jaxmc.distributions, or a pytree whose float leaves may take any values (logits "
    "for probabilities, the log of a scale) and that stores nothing derived from them"
)


def fittable(p: Any) -> Any:
    """Return `p` in the form that fitting keeps: no broadcast parameter, logits for weights."""
    free, rebuild = protocol.unconstrain(p)
    if not jax.tree.leaves(free):
        raise TypeError(
            f"this {type(p).__name__} has no parameters that can be fitted, since bounds and "
            f"parameters with unknown valid sets stay fixed: {_WHAT_TO_PASS}; or use it as it is, "
            "with importance.Adaptive or rejection.find_log_bound"
        )
    return rebuild(free)


def judge_fitted(start: Any, fitted: Any) -> tuple[Array, dict[str, Array]]:
    """Flag the start's faults, and any that the fit added. Return a status and details."""
    before = agreement.faults(start)
    status = protocol.faults(start) | before.shape
    if not protocol.has_free_leaves(start):
        return status, {}
    after = agreement.faults(fitted)
    is_spoiled = (after.shape != 0) | (after.any > before.any) | (protocol.faults(fitted) != 0)
    is_spoiled &= ~is_invalid(status)
    status |= flag(Status.INCONSISTENT_DISTRIBUTION, is_spoiled)
    return status, {"left_valid_set": is_spoiled}


def refuse_if_spoiled(fit: Result) -> Result:
    """Say what to pass, where `judge_fitted` is known to have found a fault."""
    is_spoiled = fit.details.get("left_valid_set", False)
    if not is_traced(is_spoiled) and jax.device_get(is_spoiled):
        raise MonteCarloError(
            "INCONSISTENT_DISTRIBUTION: the proposal does not declare the valid sets of its "
            "parameters, and the fit left them, so that sample and log_prob disagree: "
            + _WHAT_TO_PASS
        )
    return fit
