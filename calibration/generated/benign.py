"""Decides from its parameters alone whether a problem is benign, so that a flag is a false alarm.

A model is benign if each latent coordinate has
- light tails: a kurtosis of at most 10, which admits an exponential;
- one mode;
- at most 1e-4 of its mass between two neighbouring floats of x.

A mean also needs
- a variance that rests on 100 draws or more: a kurtosis of `f` of at most a hundredth of the draws;
- floats near the value of `f` that are at most 1e-4 of its deviation apart.

A tolerance must be within a quarter of the budget. A quantile needs 100 draws on each side, and
the same spacing. An event needs one region, whose edge floats resolve to 1e-3 of its mass.
"""

import numpy as np

from calibration.generated.problems import Problem
from calibration.generated.quadrature import Marginal

MAX_KURTOSIS = 10
MIN_DRAWS = 100
MAX_SPACING = 1e-4


def _kurtosis(marginal: Marginal) -> float:
    second, fourth = marginal.central_moments(lambda z: z)
    return fourth / second**2


def _has_one_mode(marginal: Marginal) -> bool:
    with np.errstate(all="ignore"):
        changes = np.diff(marginal.log_density(marginal.nodes))
    slopes = np.sign(changes[abs(changes) > 1e-9])
    return not np.any(np.diff(slopes) > 0)


def _mass_of_one_float(marginal: Marginal, z: np.ndarray, offset: float, eps: float) -> np.ndarray:
    return marginal.survival(z) - marginal.survival(z + eps * (offset + abs(z)))


def model(problem: Problem, eps: float) -> bool:
    parts = problem.parameters.model
    frame = getattr(parts, "frame", None)
    if hasattr(frame, "kurtosis") and frame.kurtosis() > MAX_KURTOSIS:
        return False
    return all(
        _kurtosis(m) <= MAX_KURTOSIS
        and _has_one_mode(m)
        and _mass_of_one_float(m, m.edges, offset, eps).max() <= MAX_SPACING
        for m, offset in zip(problem.marginals, parts.offsets(), strict=True)
    )


def mean(problem: Problem, eps: float, num_draws: float) -> bool:
    moments = problem.moments
    return (
        moments.kurtosis <= num_draws / MIN_DRAWS
        and eps * moments.magnitude <= MAX_SPACING * moments.variance**0.5
        and model(problem, eps)
    )


def tolerance(problem: Problem, eps: float, budget: int) -> bool:
    needed = problem.moments.variance / problem.parameters.tolerance**2
    return needed <= budget / 4 and mean(problem, eps, budget / 4)


def quantile(problem: Problem, eps: float) -> bool:
    rising = problem.parameters.rising
    return (
        min(rising.level, 1 - rising.level) * problem.family.num_samples >= MIN_DRAWS
        and eps * abs(rising.offset) <= MAX_SPACING * rising.scale
        and model(problem, eps)
    )


def event(problem: Problem, eps: float) -> bool:
    margin, first = problem.parameters.margin, problem.marginals[0]
    at_edge = _mass_of_one_float(first, margin.first, problem.parameters.model.offsets()[0], eps)
    is_resolved = at_edge <= 1e-3 * first.survival(margin.first)
    return np.isinf(margin.second) and is_resolved and model(problem, eps)
