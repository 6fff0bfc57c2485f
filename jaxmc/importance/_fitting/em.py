"""Fits the components to a sample by expectation-maximisation, from k-means++ seeds.

The sample may rest on a handful of distinct points, so every estimate is shrunk: toward the
component that proposed the points, and toward equal coordinates and no correlation.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul, take
from jaxmc.importance._proposal.components import MIN_EIGENVALUE, TAIL, Components, least_scale
from jaxmc.importance._proposal.reductions import largest, total

_WARM_STEPS = 3
_SPLITS = 3  # in one call of `improve`


def _seed(uniforms: Array, z: Array) -> Array:
    """A first assignment [components, n], to seeds far apart (Arthur and Vassilvitskii 2007)."""
    # The farthest points themselves would double the error of a smooth integral.
    # Exponential races pick each seed with odds in proportion to its squared distance.
    phases = (np.arange(z.shape[1]) * (math.sqrt(5) - 1) / 2 % 1).astype(z.dtype) + uniforms[
        :, None
    ]

    def add(nearest: Array, times: Array) -> tuple[Array, Array]:
        distances = total((z - z[:, xp.argmax(nearest / times), None]) ** 2)
        return xp.minimum(nearest, distances), distances

    times = -xp.log(phases - xp.floor(phases))
    nearest, distances = control.scan(add, xp.full_like(z[0], 1e20), times)
    marks = (distances <= nearest).astype(z.dtype)
    return marks / xp.maximum(total(marks), 1)


def _shrink(estimates: Array, variances: Array) -> Array:
    """Pull the coordinates that do not stand out toward their mean (James and Stein 1961)."""
    dimension = estimates.shape[1]
    if dimension <= 4:
        return estimates
    deviations = estimates - total(estimates, 1)[:, None] / dimension
    squares = deviations**2 / variances
    is_ordinary = (squares < 4 + 2 * math.log(dimension)).astype(squares.dtype)
    pull = (total(is_ordinary, 1) - 3) / (total(squares * is_ordinary, 1) + 1e-6)
    return estimates - is_ordinary * xp.clip(pull, 0, 1)[:, None] * deviations


def _maximize(z: Array, shares: Array, ess: Array, parents: Components, pace: Array) -> Components:
    """The components for the points' `shares` [components, n], which sum to 1 over both axes."""
    _, dimension, rank = parents.basis.shape
    sums = ess * matmul(shares, xp.vstack([z, xp.ones_like(z[0])]).T)
    loc = (sums[:, :-1] + 1e-6 * parents.loc) / (sums[:, -1:] + 1e-6)
    prior = 2 + rank
    count = sums[:, -1:] + prior

    # The covariance has three parts: the points' own; the parent's, at an eighth of its volume, or
    # a needle is not reached; and the step from the parent, which lengthens the next one, or an
    # event 12 standard deviations out is not (Hansen 2016, the CMA tutorial).
    spread = (z - loc[:, :, None]) * xp.sqrt(ess * shares / count)[:, None]
    inherited = parents.scale * xp.sqrt(prior / count) * 8 ** (-1 / dimension)
    excess = parents.basis * (parents.stretch[:, None] ** 2 - 1)
    step = pace * (loc - parents.loc)
    if rank == dimension:
        root = inherited[:, :, None] * parents.basis * parents.stretch[:, None]
        covariance = matmul(spread, spread.mT) + total(root[:, :, None] * root[:, None], 3)
        covariance += step[:, :, None] * step[:, None]
        scale = xp.maximum(xp.sqrt(xp.diagonal(covariance, axis1=1, axis2=2)), least_scale(loc))
        correlation = covariance / (scale[:, :, None] * scale[:, None])
        eigenvalues, basis = xp.eigh(correlation)
    else:
        diagonal = inherited**2 * xp.maximum(1 + total(excess * parents.basis, 2), 0)
        scale = xp.maximum(
            xp.sqrt(xp.sum(spread**2, axis=2) + diagonal + step**2), least_scale(loc)
        )

        def correlate(v: Array) -> Array:
            v /= scale[:, :, None]
            u = inherited[:, :, None] * v
            product = inherited[:, :, None] * (u + matmul(excess, matmul(parents.basis.mT, u)))
            product += matmul(spread, matmul(spread.mT, v))
            return (product + step[:, :, None] * matmul(step[:, None], v)) / scale[:, :, None]

        # A step of subspace iteration, led by the direction in which the mean has moved.
        old = parents.basis[:, :, :-1]
        span = xp.concatenate([(loc / scale)[:, :, None], correlate(old) - old], axis=2)
        span, _ = xp.qr(span)
        eigenvalues, rotation = xp.eigh(matmul(span.mT, correlate(span)))
        order = xp.argsort(-xp.abs(eigenvalues - 1), axis=1)
        eigenvalues = xp.take_along_axis(eigenvalues, order, axis=1)
        basis = matmul(span, xp.take_along_axis(rotation, order[:, None], axis=2))

    # Noise alone spreads the eigenvalues this far (Marchenko and Pastur 1967).
    logs = xp.log(xp.maximum(eigenvalues, MIN_EIGENVALUE))
    logs *= xp.maximum(1 - 4 * (dimension - 1) / count / (logs**2 + 1e-12), 0)
    loc = _shrink(loc, scale**2 / count)
    scale = xp.exp(_shrink(xp.log(scale), 0.5 / count))
    tail = xp.full_like(parents.tail, TAIL / math.sqrt(dimension))
    return Components(loc, scale, basis, xp.exp(logs / 2), tail)


def cluster(
    uniforms: Array, z: Array, ess: Array, previous: Components, *, pace: Array, num_steps: Array
) -> tuple[Components, Array]:
    """Components and their weights for equally weighted `z` [dimension, n], worth `ess` draws.

    `uniforms` [components] place the seeds. A `pace` of 1 stretches each component along its last
    move, and 0 does not.
    """
    densities, _ = previous.log_density(z)
    origins = (densities >= largest(densities)).astype(z.dtype).T

    def step(_: Array, state: tuple[Components, Array]) -> tuple[Components, Array]:
        shares = state[1] / z.shape[1]
        votes = matmul(shares, origins)
        components = _maximize(z, shares, ess, take(previous, xp.argmax(votes, axis=1)), pace)
        logs = components.log_density(z)[0] + xp.log(shares.sum(1, keepdims=True))
        odds = xp.exp(logs - largest(logs))
        return components, odds / total(odds)

    components, memberships = control.fori_loop(0, num_steps, step, (previous, _seed(uniforms, z)))
    return components, memberships.mean(1)


def improve(
    z: Array, ess: Array, components: Components, weights: Array, num_free: int
) -> tuple[Components, Array]:
    """Carry on a fit of full rank, to equally weighted `z` [dimension, n] worth `ess` draws.

    Only the first `num_free` components change their shapes. Those of them that have next to no
    points take over half of a heavy one, so the mixture grows to the size that the draws bear.
    """
    free, fixed = take(components, slice(num_free)), take(components, slice(num_free, None))
    at_fixed = fixed.log_density(z)[0] if len(fixed.loc) else z[:0]

    def step(_: Array, state: tuple[Components, Array]) -> tuple[Components, Array]:
        logs = xp.vstack([state[0].log_density(z)[0], at_fixed]) + xp.log(state[1])[:, None]
        odds = xp.exp(xp.maximum(logs - largest(logs), -30))  # subnormal floats are slow
        shares = odds / (total(odds) * z.shape[1])
        return _maximize(z, shares[:num_free], ess, free, xp.zeros_like(ess)), shares.sum(1)

    least = (len(z) + 2) / ess
    free, weights = control.fori_loop(0, _SPLITS, lambda _, x: _split(*x, least), (free, weights))
    fitted, weights = control.fori_loop(0, _WARM_STEPS, step, (free, weights))
    return jax.tree.map(lambda *x: xp.concatenate(x), fitted, fixed), weights


def _split(free: Components, weights: Array, least: Array) -> tuple[Components, Array]:
    """Cut the heaviest along its longest axis, if the lightest is far below the `least` weight."""
    light, heavy = xp.argmin(weights[: len(free.loc)]), xp.argmax(weights[: len(free.loc)])
    is_due = (weights[light] < least / 4) & (weights[heavy] > 8 * least)
    places, root = xp.arange(len(weights)), free.roots[heavy]
    sides = ((places == heavy).astype(root.dtype) - (places == light)) * is_due
    free = take(free, xp.where(sides < 0, heavy, places)[: len(free.loc)])
    shift = 0.5 * sides[: len(free.loc), None] * root[:, xp.argmax(total(root**2))]
    halves = (weights[heavy] + weights[light]) / 2
    return free._replace(loc=free.loc + shift), xp.where(sides == 0, weights, halves)
