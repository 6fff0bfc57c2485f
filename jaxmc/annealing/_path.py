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
from jaxmc._core.trees import PyTree, as_float, to_last_axis
from jaxmc.constraints._sets import Interval, Real
from jaxmc.constraints._transform import Transform
from jaxmc.distributions import Product, Uniform
from jaxmc.distributions._interop.protocol import draw, log_prob, piles_up
from jaxmc.distributions._math.rounding import near_ends
from jaxmc.importance._draws import gentle_power, kish_ess
from jaxmc.mcmc._kernel import Target, all_finite, over_chains
from jaxmc.mcmc._target import make_target

STAND_IN = -1e6  # a log density that is flat and below this may stand for -inf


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
            # Beyond a prior's support its likelihood is often NaN.
            is_void = (base == -jnp.inf) & jnp.isnan(top)
            return jnp.where((power == 1) & ~is_void, top, blend)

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


def walls_of(reference: Any) -> PyTree:
    """Give constraints for the uniform parts of a reference, or None if it has none."""
    if isinstance(reference, Uniform):
        return Interval(*xp.stop_gradient((reference.low, reference.high)))
    if not isinstance(reference, Product):
        return None
    found = list(map(walls_of, reference._parts()))
    filled = [Real() if x is None else x for x in found]
    return reference._structure().unflatten(filled) if jax.tree.leaves(found) else None


def floor_for(levels: Array) -> Array:
    """Tell a stand-in for -inf, which is flat, from a steep slope, by the first draws."""
    is_low = (levels <= FLOOR) & (levels > -xp.inf)
    ties = xp.sum(levels == xp.max(levels, where=is_low, initial=-xp.inf))
    is_slope = is_low.any() & (ties < xp.minimum(is_low.sum(), 4))
    return xp.where(is_slope, -xp.inf, FLOOR)


def next_power(power: Array, log_weights: Array, log_ratio: Array, share: Array | float) -> Array:
    """Find the power that leaves this `share` of the effective number of weighted particles.

    Those of density zero are lost at any step, so they do not count (Jasra, Stephens, Doucet and
    Tsagaris 2011).
    """
    alive = xp.isfinite(log_ratio)
    log_weights, log_ratio = xp.where(alive, log_weights, -xp.inf), xp.where(alive, log_ratio, 0)
    log_ratio -= xp.max(log_ratio, where=alive, initial=xp.finfo(log_ratio.dtype).min)
    rest = 1 - power
    step = gentle_power(log_weights, rest * log_ratio, share * kish_ess(log_weights), -80, 12)
    new = xp.maximum(power + rest * step, xp.nextafter(power, xp.ones_like(power)))
    return xp.where(step == 1, 1, xp.minimum(new, 1))
