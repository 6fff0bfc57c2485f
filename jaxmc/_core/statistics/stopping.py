"""Stopping at a tolerance, for methods whose draws come in independent chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT, check_positive
from jaxmc._core.complex_parts import jointly
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.trees import PyTree, ravel

Target = Array | float | None  # the standard error at which to stop

_LEAST_CHUNK, _LOOKS = 1024, 64
# Draws behind an error bar, such as the hits of an event. With fewer, a run would stop just when
# the bar happens to be too short.
_MIN_VARIANCE_ESS = 50

_TARGET_MISSED = Check(
    "target_missed",
    Status.NOT_CONVERGED,
    "the draws ran out before the error reached target_stderr: raise the budget, num_samples; half "
    "the error takes four times the draws",
)


def check_target(target_stderr: Any) -> Target:
    if np.ndim(target_stderr):
        raise ValueError(f"target_stderr must be one number for all outputs, got {target_stderr}")
    return check_positive("target_stderr", target_stderr)


def largest_chunk(target: Target, budget: int) -> int:
    """The draws between two looks at the error: few enough that little is spent past the goal."""
    return MAX_COUNT if target is None else max(min(budget // _LOOKS, chunk_size(8)), _LEAST_CHUNK)


def may_stop(
    target: Target,
    like: PyTree,
    moments: Moments,
    error: Array,
    has_no_hits: Array,
    with_tails: Callable[[], tuple[Array, Array]],
) -> Array:
    """Tell whether the `error` of outputs shaped `like` is within `target`, and can be trusted.

    `with_tails` gives the error with the tails that no draw met, and whether those outweigh the
    draws. It is costly, so it is asked last. More draws would not mend a NaN, so that stops too.
    """
    assert target is not None

    def meets(error: Array, is_doubtful: Array) -> Array:
        return ~(xp.any(jointly(xp.hypot, error, like) > target) | xp.any(is_doubtful))

    is_thin = xp.any(moments.variance_ess < _MIN_VARIANCE_ESS) | xp.any(has_no_hits)
    return when(meets(error, is_thin), lambda: meets(*with_tails()), xp.bool(False))


def flag_missed(estimate: Estimate, target: Target) -> Estimate:
    if target is None:
        return estimate
    missed, entry = _TARGET_MISSED(ravel(estimate.stderr) > target)
    return dataclasses.replace(
        estimate, status=estimate.status | missed, details=estimate.details | entry
    )
