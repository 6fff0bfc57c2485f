"""What is averaged, and how derivatives pass through it."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.trees import PyTree
from jaxmc.importance._ends import Ends
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._targets import Function, LogDensity, Outputs


class Derivatives(NamedTuple):
    f: Function  # guarded
    # A draw to its point, and the log density whose score completes the point's derivatives
    locate: Callable[[PyTree], tuple[PyTree, Array]]
    followed: tuple[Followed, Followed | None]  # f and that density, for their boundary terms


class Integrand(NamedTuple):
    """It is a pytree in a bare call, which has no `derivatives`."""

    f: Function
    objective: Objective
    outputs: Outputs
    margins: Margins  # what lines into the tails aim at
    derivatives: Derivatives | None
    covers_target: bool = False  # whether the mean weight is known to be 1
    piles_up: bool = False  # whether draws may have been rounded onto an end of the support
    log_ratio: LogDensity | None = None  # of a point, for `rounding_bias`
    # For an integral, whose weights are no probabilities: which limits [2, dimension] are infinite
    open_sides: Array | None = None
    ends: Ends | None = None  # of the points, if f may have a pole at one
    log_density: LogDensity | None = None  # a user's formula, which may be noisy

    @property
    def log_f(self) -> LogDensity:
        return self.objective.log_of(self.f)
