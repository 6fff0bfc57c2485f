"""The adaptation of a step size."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc.mcmc._kernel import Clock
from jaxmc.mcmc._warmup.schedule import SEARCH_END, SHAPE_END

_LARGEST_CUT = 0.25  # of the log of the size, for the failures of one step


class StepSize(NamedTuple):
    """A step size that is steered toward an acceptance rate (Robbins and Monro 1951)."""

    log_shared: Array
    log_own: Array  # [chains], each chain's offset from it while it searches

    @staticmethod
    def start(size: float, like: Array) -> "StepSize":
        return StepSize(xp.log(xp.asarray(size, like.dtype)), xp.zeros_like(like))

    @property
    def shared(self) -> Array:
        return xp.exp(self.log_shared)

    def factors(self, clock: Clock) -> Array | float:
        """Each chain's multiple of the shared size, which is 1 once the search is over."""
        return 1.0 if clock.is_frozen else xp.exp(self.log_own)

    def after_restart(self, moved: Callable[[Array], Array]) -> "StepSize":
        own = moved(self.log_own)
        return StepSize(self.log_shared + own.mean(), own - own.mean())

    def update(self, surplus: Array, clock: Clock, penalty: Array | float = 0.0) -> "StepSize":
        """Grow by the `surplus` [chains] of acceptance over its target, less a shared `penalty`."""
        searching = clock.fraction < SEARCH_END
        phase_start = xp.where(clock.fraction < SHAPE_END, SEARCH_END, SHAPE_END)
        settling = 2 / (8 + (clock.fraction - phase_start) * clock.num_warmup)
        gain = xp.where(searching, 3 * xp.rsqrt(1 + clock.step / 4), settling)
        gain, mean = gain.astype(surplus.dtype), surplus.mean()
        own = xp.where(searching, self.log_own + gain * (surplus - mean), 0)
        cut = xp.where(searching, 0, xp.minimum(gain * penalty, _LARGEST_CUT))
        shared = self.log_shared + gain * mean - cut
        return StepSize(xp.clip(shared, -40, 40), xp.clip(own, -20, 20))
