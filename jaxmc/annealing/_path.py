"""The path from the reference to the target, and the schedule along it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.densities import FLOOR
from jaxmc._core.gradients.rules import replace_uncounted
from jaxmc._core.jaxpr.counting import evaluated
from jaxmc._core.statistics.bisection import bisect
from jaxmc._core.trees import PyTree, as_float, to_last_axis
from jaxmc.constraints._transform import Transform
from jaxmc.distributions._interop.protocol import draw, log_prob, piles_up
from jaxmc.distributions._math.rounding import near_ends
from jaxmc.importance._draws import kish_ess
from jaxmc.mcmc._kernel import Target, all_finite, over_chains
from jaxmc.mcmc._target import make_target


class Path(NamedTuple):
    """The densities reference^(1 - power) × target^power. Positions are [..., particles]."""

    log_density: Callable[[PyTree], Array]
    reference: Any
    transform: Transform
    floor: Array | float = -jnp.inf  # at or below which the density stands for -inf

    def with_floor(self, position: PyTree) -> "Path":
        return self._replace(floor=floor_for(self.ends(position)[1]))

    def top(self, x: PyTree) -> Array:
        level = as_float(self.log_density(x))
        return jnp.where(level <= self.floor, -jnp.inf, level)

    def start(self, key: Array, count: int) -> tuple[PyTree, Array]:
        """Draws from the reference, and log weights of -inf for those outside the constraints."""
        unconstrain = functools.partial(self.transform.unconstrain, wraps=False)
        draws = jax.vmap(unconstrain)(draw(self.reference, key, count))
        inside = jax.vmap(lambda z: jnp.isfinite(self.transform.constrain(z)[1]))(draws)
        inside &= all_finite(to_last_axis(draws))
        return to_last_axis(replace_uncounted(draws, inside)), jnp.where(inside, 0.0, -jnp.inf)

    def at(self, power: Array) -> Target:
        def tempered(x: PyTree) -> Array:
            base, top = log_prob(self.reference, x), self.top(x)
            blend = jnp.where(base == -jnp.inf, -jnp.inf, (1 - power) * base + power * top)
            return jnp.where(power < 1, blend, top)

        is_flat = getattr(self.reference, "is_flat", False)
        target = make_target(tempered, self.transform)
        return dataclasses.replace(target, power=power if is_flat else None)

    def ends(self, position: PyTree) -> tuple[Array, Array]:
        """The log densities of the reference and of the target."""

        def both(z: PyTree) -> tuple[Array, Array]:
            x = self.transform.constrain(z)[0]
            return log_prob(self.reference, x), self.top(x)

        base, top = over_chains(both)(position)
        return base, evaluated(top)

    def log_ratio(self, position: PyTree) -> Array:
        base, top = self.ends(position)
        return jnp.where(base == -jnp.inf, -jnp.inf, top - base)

    def is_rounded(self, position: PyTree) -> Array:
        """[coordinates, particles]: which are so near a bound that floats lose mass."""

        def one(z: PyTree) -> Array:
            x = self.transform.constrain(z)[0] if piles_up(self.reference) else None
            return jnp.concatenate([self.transform.is_rounded(z), near_ends(x)])

        return over_chains(one)(position)


def floor_for(levels: Array) -> Array:
    """Tell a stand-in for -inf, which is flat, from a steep slope, by the first draws."""
    is_low = (levels <= FLOOR) & (levels > -xp.inf)
    ties = xp.sum(levels == xp.max(levels, where=is_low, initial=-xp.inf))
    is_slope = is_low.any() & (ties < xp.minimum(is_low.sum(), 4))
    return xp.where(is_slope, -xp.inf, FLOOR)


def next_power(power: Array, log_ratio: Array, variance: Array | float) -> Array:
    """The power at which weights exp((new - old power) × `log_ratio`) reach a relative variance.

    `log_ratio` is that of equally weighted particles. Those of density zero are lost at any step,
    so they do not count (Jasra, Stephens, Doucet and Tsagaris 2011).
    """
    alive = jnp.isfinite(log_ratio)
    log_ratio = jnp.where(alive, log_ratio, -jnp.inf)

    def is_gentle(step: Array) -> Array:
        return kish_ess(step * log_ratio) * (1 + variance) >= alive.sum()

    bracket = jnp.full_like(power, -80), jnp.zeros_like(power)
    step = jnp.exp(bisect(lambda log_step: is_gentle(jnp.exp(log_step)), *bracket, 12)[0])
    new = jnp.maximum(power + step, xp.nextafter(power, jnp.ones_like(power)))
    return jnp.where(is_gentle(1 - power), 1, jnp.minimum(new, 1))
