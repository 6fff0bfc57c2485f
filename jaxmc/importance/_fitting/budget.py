"""How a budget of evaluations is divided between fitting and estimating."""

import math
from typing import NamedTuple

from jaxmc._core.checks import check_count
from jaxmc.importance._proposal.flow import MAX_DIMENSION

MIN_BUDGET, MIN_EVENT_BUDGET = 1000, 100
MAX_FRUGAL = 4000  # a budget up to which an event's proposal is fitted to a surrogate
_MOST_FRUGAL = 480  # evaluations of such a fit, whose arithmetic grows as their cube
_MIN_STAGE, _MAX_STAGE = 64, 16384
_NUM_STAGES, _MIN_STAGES, _MAX_STAGES = 16, 8, 32
_MIN_SCRAMBLES = 16
# Round budgets, less room for the scans that come first.
_LEAST_FOR_SEARCH, _LEAST_FOR_FLOW, _LEAST_IN_FEW = 4400, 49_000, 299_000
FEW_DIMENSIONS = 6
_LEAST_SEARCH, _MOST_SEARCH, _FLOW_STAGES = 1200, 400_000, 24
_USUAL_BUDGET = 100_000
# In the unit of `draw_cost`. NumPy takes seconds for this, about half the wait for compiled code.
MAX_HOST_WORK = 5e8


class Stages(NamedTuple):
    number: int
    size: int  # a power of two
    final_points: int  # in one scramble of the estimate that the fit is for

    @property
    def cost(self) -> int:
        return self.number * self.size


class Reserve(NamedTuple):
    """The evaluations for going on to a flow."""

    search: int  # set aside in any case
    flow: int  # 0 if the budget is too small for one
    halves: bool  # whether those are half of the estimate's draws, or else set aside too


def _power_of_two(at_most: float) -> int:
    return 2 ** math.floor(math.log2(at_most))


def scrambles(num_samples: int) -> tuple[int, int]:
    """16 to 31 scrambles of a power of two of points, using at least 94% of `num_samples`."""
    points = _power_of_two(max(num_samples / _MIN_SCRAMBLES, 1))
    return num_samples // points, points


def stages_for_fit(budget: int) -> Stages:
    """Stages that spend `budget`, for an estimate with twice as many draws."""
    size = min(max(_power_of_two(budget / 14), _MIN_STAGE), _MAX_STAGE)
    return Stages(budget // size, size, scrambles(2 * budget)[1])


def split(budget: int) -> tuple[Stages, int]:
    """Stages that spend about a third of `budget`, or less of a large one, and the draws left."""
    size = min(max(_power_of_two(budget / 34), _MIN_STAGE), _MAX_STAGE)
    count = max(min(_NUM_STAGES, budget // (2 * size)), _MIN_STAGES)
    groups, points = scrambles(budget - count * size)
    count = min((budget - groups * points) // size, _MAX_STAGES)
    return Stages(count, size, points), groups * points


def split_for_tolerance(budget: int) -> tuple[Stages, int]:
    """As `split`, for a run that may well stop early. A fit is spent whatever the tolerance."""
    stages = split(max(budget // 8, min(budget, _USUAL_BUDGET)))[0]
    return stages, math.prod(scrambles(budget - stages.cost))


def may_reshape(budget: int, dimension: int) -> bool:
    """In few dimensions a fit's own draws meet the peaks, so only a large budget goes on there."""
    least = _LEAST_IN_FEW if dimension <= FEW_DIMENSIONS else _LEAST_FOR_SEARCH
    return budget >= least and 1 < dimension <= MAX_DIMENSION


def split_for_flow(stages: Stages, left: int) -> tuple[Reserve, int]:
    """Take a reserve from the draws that are `left`."""
    search, usual = min(left // 7, _MOST_SEARCH), _FLOW_STAGES * stages.size
    if usual <= left // 8:
        return Reserve(search, usual, False), left - search - usual
    drawn = math.prod(scrambles(left - max(search, _LEAST_SEARCH)))
    flow = min(drawn // 2, 2 * usual) * (left + stages.cost >= _LEAST_FOR_FLOW)
    return Reserve(left - drawn, flow, True), drawn


def split_fit_for_flow(budget: int, is_forced: bool) -> tuple[Stages, Reserve]:
    """Divide the budget of a fit that no estimate follows."""
    if budget < _LEAST_FOR_FLOW and not is_forced:
        stages = stages_for_fit(budget - max(budget // 10, _LEAST_SEARCH))
        return stages, Reserve(budget - stages.cost, 0, False)
    stages = stages_for_fit(budget // 2)
    stages = stages._replace(number=min(stages.number, _NUM_STAGES))
    search = min((budget - stages.cost) // 6, _MOST_SEARCH)
    return stages, Reserve(search, budget - stages.cost - search, False)


def split_frugally(budget: int) -> tuple[int, int]:
    """Give the evaluations for a fit to a surrogate, and the draws left."""
    left = math.prod(scrambles(max(math.ceil(0.55 * budget), budget - _MOST_FRUGAL)))
    return min(budget - left, _MOST_FRUGAL), left


def mixture_size(dimension: int, stage_size: int = 2048) -> tuple[int, int]:
    """The number of components, and their rank, that stages of this size can fit."""
    count = min(max(stage_size // (16 * dimension), 2), 8)
    return count, dimension if dimension <= 24 else 8


def draw_cost(num_components: int, dimension: int) -> int:
    """Count, roughly, the numbers that it takes to make and weigh one draw."""
    return (num_components + 2) * (dimension + 4)


def check_budget(name: str, value: int, least: int = MIN_BUDGET) -> int:
    """The number of evaluations for a call that fits a proposal."""
    budget = check_count(name, value)
    if budget < least:
        raise ValueError(f"{name} must be at least {least} to fit a proposal, got {budget}")
    return budget
