"""An estimate that keeps the proposal which was fitted for it."""

import dataclasses
from typing import Any

import jax

from jaxmc._core.arrays import xp
from jaxmc._core.results.estimate import Estimate
from jaxmc.importance._fitting.parametric import arrays_of
from jaxmc.importance._proposal.adaptive import Adaptive, fitted_as
from jaxmc.importance._proposal.mixture import Blend


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FittedEstimate(Estimate):
    """An `Estimate` with its `proposal`, for further estimates and for `events`."""

    proposal: Adaptive


def with_proposal(estimate: Estimate, reference: Any, blend: Blend) -> FittedEstimate:
    """The proposal has no derivatives."""
    arrays, combine = arrays_of(fitted_as(reference, blend))
    return FittedEstimate(**vars(estimate), proposal=combine(xp.stop_gradient(arrays)))
