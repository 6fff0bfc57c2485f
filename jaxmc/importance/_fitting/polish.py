"""The last step of a fit: optax minimises the variance over evaluations that were already made."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.optimizers import for_loop, take_step
from jaxmc._core.trees import PyTree, matmul, select
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._proposal.components import Components, radial_log_density
from jaxmc.importance._proposal.mixture import (
    DEFENSIVE_SHARE,
    Blend,
    log_defensive_density,
    log_inflation,
)
from jaxmc.importance._proposal.reductions import total

_TAIL_RANGE = (0.005, 0.5)


def descend(
    loss: Callable[[PyTree, PyTree], Array],
    free: PyTree,
    batches: PyTree,
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
) -> tuple[PyTree, PyTree]:
    """One step on `loss(free, batch)` for each of `batches`. Steps that go astray are undone."""

    def step(carry: tuple[PyTree, ...], batch: PyTree) -> tuple[tuple[PyTree, ...], None]:
        sound, free, state = carry
        moved, new_state, is_finite = take_step(optimizer, lambda x: loss(x, batch), free, state)
        return select(is_finite, (free, moved, new_state), (sound, sound, state)), None

    sound, _, state = lax.scan(step, (free, free, state), batches)[0]
    return sound, state


class _Move(NamedTuple):
    """A change of the components. Its numbers have no units, and are few in any dimension."""

    shift: Array  # [components, rank]
    log_stretch: Array  # [components, rank]
    log_scale: Array  # [components], of the directions outside the basis
    tail: Array
    log_weights: Array

    @staticmethod
    def of(free: Array, blend: Blend) -> "_Move":
        """From `free` [components, 2 * rank + 3], which is zero for no change."""
        _, dimension, rank = blend.components.basis.shape
        low, high = (bound / math.sqrt(dimension) for bound in _TAIL_RANGE)
        tail = jnp.clip(blend.components.tail * jnp.exp(4 * free[:, -2]), low, high)
        weights = (blend.weights + 1e-20) * jnp.exp(free[:, -1])
        log_scale = free[:, -3] / math.sqrt(dimension) * (rank < dimension)
        log_weights = jnp.log(weights / total(weights))
        return _Move(free[:, :rank], free[:, rank:-3], log_scale, tail, log_weights)

    def log_densities(self, old: Components, features: Array) -> tuple[Array, Array]:
        """The moved components' weighted log densities, as fitted and as drawn from."""
        _, dimension, rank = old.basis.shape
        gains, rest = jnp.exp(-2 * self.log_stretch), jnp.exp(-2 * self.log_scale)
        constant = total(gains * self.shift**2, 1)
        terms = jnp.column_stack([gains, -2 * gains * self.shift, rest, constant])
        squares = matmul(terms[:, None], features)[:, 0]
        log_volume = old.log_volume + total(self.log_stretch, 1)
        log_factor = self.log_weights - log_volume - (dimension - rank) * self.log_scale
        radial, squares = radial_log_density(squares, self.tail[:, None], dimension)
        fitted = radial + log_factor[:, None]
        return fitted, fitted + log_inflation(squares, dimension)

    def apply(self, blend: Blend) -> Blend:
        old, log_scale = blend.components, self.log_scale[:, None]
        loc = old.loc + old.scale * total(old.basis * (old.stretch * self.shift)[:, None], 2)
        scale = old.scale * jnp.exp(log_scale)
        stretch = old.stretch * jnp.exp(self.log_stretch - log_scale)
        components = Components(loc, scale, old.basis, stretch, self.tail)
        return blend._replace(components=components, weights=jnp.exp(self.log_weights))


def _features(components: Components, z: Array) -> Array:
    """[components, 2 * rank + 2, n], in which a moved component's squared radius is linear."""
    along, rest = components.whiten(z)
    ones = jnp.ones_like(along[:, :1])
    return jnp.hstack([along**2, along, (ones[:, 0] * rest)[:, None], ones])


def polish(
    offset: Array,
    blend: Blend,
    z: Array,
    log_sampling: Array,
    log_weights: Array,
    optimizer: optax.GradientTransformation | None,
    shape: tuple[int, int],
) -> Blend:
    """Take `shape` = (steps, batch size) on draws `z` [dimension, n] of density `log_sampling`.

    `log_weights` sum to 1 and lead to the integrand t. With m the fitted mixture and q all of the
    proposal, the loss is the integral of (t - m)² / q: the variance once m is a control variate.
    Unlike the integral of t² / q, which it equals but for a constant, its noise vanishes at m = t.
    """
    old = blend.components
    # Batches are drawn from t plus the draws' own density, which covers m as well.
    log_target = log_weights + log_sampling + math.log(len(log_weights))
    log_cover = jnp.logaddexp(log_target, log_sampling) - math.log(2)
    chosen = spaced_indices(offset, log_cover - log_sampling, math.prod(shape))
    ratios = jnp.exp(jnp.stack([log_target, log_defensive_density(z)]) - log_cover)
    table = jnp.vstack([ratios, log_cover, z]).T

    def loss(free: Array, batch: Array) -> Array:
        rows = table[batch].T
        target, defensive, cover, points = *rows[:3], rows[3:]
        logs = _Move.of(free, blend).log_densities(old, materialize(_features(old, points)))
        mixture, drawn = (jnp.exp(jnp.minimum(x - cover, 20)).sum(0) for x in logs)
        proposal = (1 - DEFENSIVE_SHARE) * drawn + defensive + 1e-6
        return jnp.log(jnp.mean((target - mixture) ** 2 / proposal) + 1e-8)

    free = jnp.zeros((len(old.stretch), 2 * old.stretch.shape[1] + 3), z.dtype)
    default = optax.adam(optax.cosine_decay_schedule(0.03, shape[0]), b1=0.7)
    regular = for_loop(optimizer, default, free)
    free, _ = descend(loss, free, chosen.reshape(shape[::-1]).T, regular, regular.init(free))
    return _Move.of(free, blend).apply(blend)
