"""What the analysis of a function reports."""

from typing import NamedTuple

from jaxmc._core.gradients.continuity.search import NoiseTrial, Trial
from jaxmc._core.jaxpr.equations import is_risky
from jaxmc._core.jaxpr.staging import Staged

# Among the indices of parameters: the floats of the point, and the noise drawn from its keys.
POINT, NOISE = -1, -2


class Site(NamedTuple):
    """An operation at which a function steps or bends as the point moves."""

    origin: int  # the id of its equation
    inputs: frozenset[int]  # those that locate it: the indices of parameters, POINT and NOISE
    is_bent: bool = False  # whether what it compares has a kink
    is_singular: bool = False  # whether a branch that it selects ends or bends there
    is_held: bool = False  # whether a `stop_gradient` may stand in for its term
    is_single: bool = True  # else its equation is one of many that make it, and has no term

    @property
    def is_plain(self) -> bool:
        """Whether a term on its equation is all that it needs."""
        return self.is_single and not (self.is_singular or self.is_held)


def inputs_of(sites: frozenset[Site]) -> frozenset[int]:
    return frozenset[int]().union(*(site.inputs for site in sites))


def moved_by(sites: frozenset[Site], num_parameters: int) -> list[bool]:
    inputs = inputs_of(sites)
    return [index in inputs for index in range(num_parameters)]


class Jumps(NamedTuple):
    outputs: list[bool]  # for each leaf of the output: whether it is taken to jump
    varies: list[bool]  # for each leaf of the output: whether it depends on the point
    plateaus: list[bool]  # for each leaf of the output: whether it may be flat over a region
    is_flat: bool  # whether all outputs change by steps alone
    has_edge: bool  # whether an output, or a branch of one, may turn NaN somewhere
    steps: frozenset[Site]
    kinks: frozenset[Site]  # the steps of the derivative
    trial: Trial | None  # the search that settles a doubtful output, if there is one
    doubtful_parameters: list[bool]  # for each parameter: whether it would move a doubtful jump
    staged: Staged  # whose jaxpr holds the sites
    noise_trial: NoiseTrial | None = None  # as `trial`, for jumps that the noise locates
    ramps: frozenset[Site] = frozenset()  # sigmoids so steep that they may be steps to the draws
    cusps: frozenset[Site] = frozenset()  # roots of what may reach zero, where slopes are infinite
    suspects: frozenset[int] = frozenset()  # the ids of the equations that a trial is due to
    sloped: tuple[bool, ...] = ()  # for each parameter: whether an output follows it smoothly

    @property
    def parameters(self) -> list[bool]:
        """For each parameter: whether it moves a step."""
        return self.move(self.steps)

    @property
    def has_kink(self) -> bool:
        return bool(self.kinks)

    @property
    def is_safe(self) -> bool:
        """Whether the function may be run far from the draws."""
        return not is_risky(self.staged.jaxpr)

    def on_point(self) -> "Jumps":
        """Keep what the point's floats cross as they move. Nothing moves the noise."""
        steps, kinks = (
            frozenset(site for site in sites if POINT in site.inputs)
            for sites in (self.steps, self.kinks)
        )
        return self._replace(steps=steps, kinks=kinks, noise_trial=None)

    def move(self, sites: frozenset[Site]) -> list[bool]:
        """For each parameter: whether it moves one of `sites`."""
        return moved_by(sites, len(self.doubtful_parameters))
