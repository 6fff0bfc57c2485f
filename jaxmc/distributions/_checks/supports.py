"""Supports that are known from a distribution's class, and so cost nothing to compare."""

import math
from typing import Any

from jaxmc.distributions._combinators.mixture import Mixture
from jaxmc.distributions._combinators.product import Product
from jaxmc.distributions._families.elementary import Cauchy, Exponential, Gumbel, LogNormal, Normal
from jaxmc.distributions._families.gamma import Beta, Dirichlet, Gamma, StudentT
from jaxmc.distributions._families.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions._interop.foreign import has_full_support

_WHOLE = -math.inf, math.inf
_INTERVALS = {
    **dict.fromkeys([Normal, Cauchy, Gumbel, StudentT], _WHOLE),
    **dict.fromkeys([MultivariateNormal, MultivariateStudentT], _WHOLE),
    **dict.fromkeys([Exponential, Gamma, LogNormal], (0, math.inf)),
    Beta: (0, 1),
}


def covers(proposal: Any, target: Any) -> bool:
    """Tell whether `proposal` is positive wherever `target` is, whatever their parameters."""
    if proposal is target or has_full_support(proposal):
        return True
    if isinstance(proposal, Mixture):
        return any(covers(part, target) for part in proposal.components)
    if isinstance(proposal, Product):
        is_alike = isinstance(target, Product) and target._structure() == proposal._structure()
        parts = target._parts() if is_alike else [None] * len(proposal._parts())
        return all(map(covers, proposal._parts(), parts))
    if type(proposal) not in _INTERVALS:
        return type(proposal) is type(target) is Dirichlet
    (low, high), (first, last) = _INTERVALS[type(proposal)], _INTERVALS.get(type(target), _WHOLE)
    return low <= first and last <= high
