"""The last step of a fit: optax minimises the variance over evaluations that were already made."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.trees import PyTree, matmul, select
from jaxmc.importance._blend import DEFENSIVE_SHARE, Blend, log_defensive_density
from jaxmc.importance._components import Components
from jaxmc.importance._draws import systematic_indices

_TAIL_RANGE = (0.005, 0.5)


def descend(
    loss: Callable[[PyTree, PyTree], Array],
    free: PyTree,
    batches: PyTree,
    optimizer: optax.GradientTransformation,
    state: PyTree,
) -> tuple[PyTree, PyTree]:
    """One step on `loss(free, batch)` for each of `batches`. Steps that go astray are dropped."""
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: tuple[PyTree, PyTree], batch: PyTree) -> tuple[tuple[PyTree, PyTree], None]:
        free, state = carry
        value, grad = jax.value_and_grad(loss)(free, batch)
        extras = {"value": value, "grad": grad, "value_fn": lambda free: loss(free, batch)}
        updates, state = update(grad, state, free, **extras)
        moved = optax.apply_updates(free, updates)
        is_finite = jnp.isfinite(value + sum(jnp.sum(x) for x in jax.tree.leaves(moved)))
        return select(is_finite, (moved, state), carry), None

    return lax.scan(step, (free, state), batches)[0]


def _moved(blend: Blend, free: dict[str, Array]) -> tuple[Components, Array]:
    """Components and log weights. The free numbers have no units, and are few in any dimension."""
    old = blend.components
    shift = matmul(old.basis, (old.stretch * free["loc"])[:, :, None])[:, :, 0]
    low, high = (bound / math.sqrt(old.loc.shape[1]) for bound in _TAIL_RANGE)
    components = Components(
        old.loc + old.scale * shift,
        old.scale * jnp.exp(free["scale"] / math.sqrt(old.loc.shape[1]))[:, None],
        old.basis,
        old.stretch * jnp.exp(free["stretch"]),
        jnp.clip(old.tail * jnp.exp(4 * free["tail"]), low, high),
    )
    return components, jax.nn.log_softmax(jnp.log(blend.weights + 1e-20) + free["weights"])


def polish(
    key: Array,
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

    def log_mixture(free: dict[str, Array], z: Array) -> Array:
        components, log_shares = _moved(blend, free)
        return jax.nn.logsumexp(components.log_density(z) + log_shares[:, None], axis=0)

    per_component, per_direction = 0 * blend.weights, 0 * blend.components.stretch
    free = dict.fromkeys(("scale", "tail", "weights"), per_component)
    free |= dict.fromkeys(("loc", "stretch"), per_direction)

    # Batches are drawn from t + m, which covers all places where the two differ.
    log_target = log_weights + log_sampling + math.log(len(log_weights))
    log_cover = jnp.logaddexp(log_target, log_mixture(free, z)) - math.log(2)
    chosen = systematic_indices(key, log_cover - log_sampling, math.prod(shape))

    def loss(free: dict[str, Array], batch: Array) -> Array:
        points, cover = z[:, batch], log_cover[batch]
        logs = log_target[batch], log_mixture(free, points), log_defensive_density(points)
        target, mixture, defensive = (jnp.exp(jnp.minimum(x - cover, 20)) for x in logs)
        proposal = (1 - DEFENSIVE_SHARE) * mixture + DEFENSIVE_SHARE * defensive
        return jnp.log(jnp.mean((target - mixture) ** 2 / (proposal + 1e-6)) + 1e-8)

    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.04, shape[0]), b1=0.7)
    batches = chosen.reshape(shape[::-1]).T
    free, _ = descend(loss, free, batches, optimizer, optimizer.init(free))
    components, log_shares = _moved(blend, free)
    return blend._replace(components=components, weights=jnp.exp(log_shares))
