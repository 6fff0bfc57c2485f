"""Fits the components to a sample by expectation-maximisation, from k-means++ seeds.

The sample may rest on a handful of distinct points, so every estimate is shrunk: toward the
component that proposed the points, and toward equal coordinates and no correlation.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import matmul, take
from jaxmc.importance._blend import TAIL
from jaxmc.importance._components import Components

_MIN_SCALE = 1e-5
_MIN_EIGENVALUE = 1e-6


def _seed(key: Array, z: Array, count: int) -> Array:
    """A first assignment [count, n], to seeds far apart (Arthur and Vassilvitskii 2007)."""

    def add(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        odds = jnp.cumsum(jnp.where(nearest == jnp.inf, 1, nearest))
        seed = z[:, jnp.sum(odds[:-1] < uniform * odds[-1])]
        distances = jnp.sum((z - seed[:, None]) ** 2, axis=0)
        return jnp.minimum(nearest, distances), distances

    uniforms = jax.random.uniform(key, (count,), z.dtype)
    _, distances = lax.scan(add, jnp.full_like(z[0], jnp.inf), uniforms)
    return jax.nn.one_hot(jnp.argmin(distances, axis=0), count, dtype=z.dtype, axis=0)


def _shrink(estimates: Array, variances: Array) -> Array:
    """Pull the coordinates that do not stand out toward their mean (James and Stein 1961)."""
    dimension = estimates.shape[1]
    if dimension <= 4:
        return estimates
    center = estimates.mean(1, keepdims=True)
    squares = (estimates - center) ** 2 / variances
    is_ordinary = squares < 4 + 2 * math.log(dimension)
    total = jnp.sum(squares * is_ordinary, axis=1, keepdims=True)
    pull = jnp.clip((is_ordinary.sum(1, keepdims=True) - 3) / (total + 1e-6), 0, 1)
    return estimates - is_ordinary * pull * (estimates - center)


def _maximize(
    z: Array, shares: Array, ess: Array, parents: Components, stride: Array
) -> Components:
    """The components for the points' `shares` [components, n], which sum to 1 over both axes."""
    _, dimension, rank = parents.basis.shape
    counts = ess * shares.sum(1, keepdims=True) + 1e-6
    loc = (ess * matmul(shares, z.T) + 1e-6 * parents.loc) / counts
    prior = 2 + rank
    total = counts + prior

    # The covariance is spread @ spread.T, plus the parent's at an eighth of its volume. The last
    # column of spread is the step from the parent, which lengthens the next (Hansen 2016, CMA).
    spread = (z - loc[:, :, None]) * jnp.sqrt(ess * shares / total)[:, None]
    spread = jnp.concatenate([spread, stride * (loc - parents.loc)[:, :, None]], axis=2)
    inherited = parents.scale * jnp.sqrt(prior / total) * 8 ** (-1 / dimension)
    diagonal = 1 + jnp.sum(parents.basis**2 * (parents.stretch[:, None] ** 2 - 1), axis=2)
    scale = jnp.sqrt(jnp.sum(spread**2, axis=2) + inherited**2 * jnp.maximum(diagonal, 0))
    scale = jnp.maximum(scale, _MIN_SCALE)
    spread, inherited = spread / scale[:, :, None], (inherited / scale)[:, :, None]

    def correlate(v: Array) -> Array:
        prior_part = inherited * parents.color(parents.color(inherited * v))
        return matmul(spread, matmul(spread.mT, v)) + prior_part

    if rank == dimension:
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=z.dtype), parents.basis.shape)
        prior_part = inherited * parents.color(parents.color(inherited * identity))
        eigenvalues, basis = jnp.linalg.eigh(matmul(spread, spread.mT) + prior_part)
    else:
        # A step of subspace iteration, led by the direction in which the mean has moved.
        old = parents.basis[:, :, :-1]
        span = jnp.concatenate([(loc / scale)[:, :, None], correlate(old) - old], axis=2)
        span, _ = jnp.linalg.qr(span)
        eigenvalues, rotation = jnp.linalg.eigh(matmul(span.mT, correlate(span)))
        basis = matmul(span, rotation)

    # Noise alone spreads the eigenvalues this far (Marchenko and Pastur 1967).
    logs = jnp.log(jnp.maximum(eigenvalues, _MIN_EIGENVALUE))
    logs *= jnp.maximum(1 - 4 * (dimension - 1) / total / (logs**2 + 1e-12), 0)
    if rank < dimension:
        order = jnp.argsort(-jnp.abs(jnp.log(jnp.maximum(eigenvalues, _MIN_EIGENVALUE))), axis=1)
        logs = jnp.take_along_axis(logs, order, axis=1)
        basis = jnp.take_along_axis(basis, order[:, None], axis=2)
    loc = _shrink(loc, scale**2 / total)
    scale = jnp.exp(_shrink(jnp.log(scale), 0.5 / total))
    tail = jnp.full_like(parents.tail, TAIL / math.sqrt(dimension))
    return Components(loc, scale, basis, jnp.exp(logs / 2), tail)


def cluster(
    key: Array, z: Array, ess: Array, previous: Components, *, stride: Array, num_steps: Array
) -> tuple[Components, Array]:
    """Components and their weights for equally weighted `z` [dimension, n], worth `ess` draws.

    A `stride` of 1 stretches each along its last move; 0 does not.
    """
    count, dimension, rank = previous.basis.shape
    unit = Components.spherical(jnp.ones(1, z.dtype), dimension, rank, TAIL)
    sources = jax.tree.map(lambda *parts: jnp.concatenate(parts), previous, unit)
    origins = jax.nn.softmax(sources.log_density(z), axis=0)

    def step(_: Array, state: tuple[Components, Array]) -> tuple[Components, Array]:
        shares = state[1] / z.shape[1]
        parents = take(sources, jnp.argmax(matmul(shares, origins.T), axis=1))
        components = _maximize(z, shares, ess, parents, stride)
        log_weights = jnp.log(shares.sum(1, keepdims=True))
        return components, jax.nn.softmax(components.log_density(z) + log_weights, axis=0)

    components, memberships = lax.fori_loop(0, num_steps, step, (previous, _seed(key, z, count)))
    return components, memberships.mean(1)
