"""Supports that `mcmc` maps to the real numbers, with the Jacobian accounted for.

The density is the user's own, in the constrained space. The sets of vectors and matrices act on
the last axes, and leading axes are independent. The maps are those of the Stan Reference Manual,
but for the simplex, which uses additive log ratios, and the circle.

    real, positive                 each coordinate
    circular                       angles in (-π, π], with no cut between the two ends; or in
                                   (0, 2π], if the density is -inf below 0
    simplex                        positive entries that sum to 1; the density is of all but one
    ordered                        increasing entries
    cov_cholesky                   lower triangular, with a positive diagonal; the density is of
                                   the lower triangle
    corr_cholesky                  the same with rows of length 1; the density is of the entries
                                   below the diagonal
"""

from jax.typing import ArrayLike

from jaxmc.constraints import _sets
from jaxmc.constraints._sets import Constraint

__all__ = [
    "Constraint",
    "circular",
    "corr_cholesky",
    "cov_cholesky",
    "greater_than",
    "interval",
    "less_than",
    "ordered",
    "positive",
    "real",
    "simplex",
]

real: Constraint = _sets.Real()
positive: Constraint = _sets.HalfLine(0.0, 1)
circular: Constraint = _sets.Circle()
simplex: Constraint = _sets.Simplex()
ordered: Constraint = _sets.Ordered()
cov_cholesky: Constraint = _sets.CovCholesky()
corr_cholesky: Constraint = _sets.CorrCholesky()


def greater_than(low: ArrayLike) -> Constraint:
    """x > `low`, as low + exp(z). The bound is finite, broadcasts against x and may be traced.

    >>> float(greater_than(2.0).constrain(0.0)[0])
    3.0
    """
    return _sets.HalfLine(low, 1)


def less_than(high: ArrayLike) -> Constraint:
    """x < `high`, as high - exp(z). The bound is finite, broadcasts against x and may be traced.

    >>> float(less_than(2.0).constrain(0.0)[0])
    1.0
    """
    return _sets.HalfLine(high, -1)


def interval(low: ArrayLike, high: ArrayLike) -> Constraint:
    """`low` < x < `high`, by the logistic function. The bounds are as for `greater_than`.

    >>> float(interval(2.0, 4.0).constrain(0.0)[0])
    3.0
    """
    return _sets.Interval(low, high)
