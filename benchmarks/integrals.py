"""Integrals and rare events with known answers.

The first six integrals are test cases of vegas (G. P. Lepage), and the last two are of Genz's
families. The events are structural-reliability problems of the RPrepo challenge, as stated in
openturns/otbenchmark.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc import distributions as dist


class Integral(NamedTuple):
    """`f(xp, x)` takes NumPy or jax.numpy, and points with their coordinates on the first axis."""

    f: Callable[..., Any]
    low: list[float]
    high: list[float]
    exact: float


class Event(NamedTuple):
    g: Callable[..., Any]
    p: Callable[[], Any]
    exact: float


PEAK = (100 / math.pi) ** 2


def squares(x, center):
    return ((x - center) ** 2).sum(0)


def gauss(xp, x):
    return PEAK * xp.exp(-100 * squares(x, 0.5))


def two_peaks(xp, x):
    return 1013.2167575422922 * sum(xp.exp(-100 * squares(x, c)) for c in (1 / 3, 2 / 3)) / 2


def ridge(xp, x):
    return PEAK * xp.exp(-100 * squares(x[..., None], xp.linspace(0.4, 0.6, 50))).mean(-1)


def exp_peaks(xp, x):
    return 247366.171 * sum(xp.exp(-50 * xp.sqrt(squares(x, c))) for c in (0.45, 0.7))


def ball(xp, x):
    return xp.where(squares(x, 0.5) < 0.04, 1115.3539360527281 * xp.exp(-100 * squares(x, 0.5)), 0)


INTEGRALS = {
    "gauss4": Integral(gauss, [-1, 0, 0, 0], [1] * 4, 1.0),
    "two_peaks4": Integral(two_peaks, [0] * 4, [1] * 4, 1.0),
    "ridge4": Integral(ridge, [0] * 4, [1] * 4, 1.0),
    "exp_peaks5": Integral(exp_peaks, [0] * 5, [1] * 5, 0.99998),
    "ball4": Integral(ball, [-1, 0, 0, 0], [1] * 4, 1.0),
    "wide_box4": Integral(gauss, [-2, 0, 0, 0], [2] * 4, 1.0),
    "product_peak6": Integral(
        lambda xp, x: (1 / (1 / 25 + (x - 0.4) ** 2)).prod(0),
        *([0] * 6, [1] * 6, (5 * (math.atan(3) + math.atan(2))) ** 6),
    ),
    "oscillatory5": Integral(
        lambda xp, x: xp.cos(x.sum(0)), [0] * 5, [1] * 5, math.cos(2.5) * (2 * math.sin(0.5)) ** 5
    ),
}


def normals(dimension):
    return lambda: dist.Normal(jnp.zeros(dimension), 1.0)


def lognormals(mean, deviation):
    variance = np.log1p((np.array(deviation) / mean) ** 2)
    return lambda: dist.LogNormal(np.log(mean) - variance / 2, np.sqrt(variance))


def four_branch(x):
    along, across = jnp.abs(x[0] + x[1]), jnp.abs(x[0] - x[1])
    return jnp.minimum(3 + 0.1 * across**2 - along / math.sqrt(2), 7 / math.sqrt(2) - across)


EVENTS = {
    "RP8": Event(
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        lognormals([120, 120, 120, 120, 50, 40], [12, 12, 12, 12, 10, 8]),
        7.908e-4,
    ),
    "RP22": Event(
        lambda x: 2.5 - (x[0] + x[1]) / math.sqrt(2) + 0.1 * (x[0] - x[1]) ** 2,
        *(normals(2), 4.207306e-3),
    ),
    "RP25": Event(
        lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32),
        *(normals(2), 4.14857e-5),
    ),
    "RP28": Event(
        lambda x: x[0] * x[1] - 146.14,
        lambda: dist.Normal(jnp.array([78064, 0.0104]), jnp.array([11710, 0.00156])),
        1.453295e-7,
    ),
    "RP31": Event(lambda x: 2 - x[1] + 256 * x[0] ** 4, normals(2), 3.226681e-3),
    "RP33": Event(
        lambda x: jnp.minimum(3 * math.sqrt(3) - x.sum(), 3 - x[2]), normals(3), 2.575598e-3
    ),
    "RP53": Event(
        lambda x: jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        lambda: dist.Normal(jnp.array([1.5, 2.5]), 1.0),
        3.132049e-2,
    ),
    "RP54": Event(lambda x: x.sum() - 8.951, lambda: dist.Exponential(jnp.ones(20)), 9.906031e-4),
    "RP63": Event(lambda x: 0.1 * jnp.sum(x[1:] ** 2) - x[0] - 4.5, normals(100), 3.769436e-4),
    "RP75": Event(lambda x: 3 - x[0] * x[1], normals(2), 9.819299e-3),
    "RP107": Event(lambda x: 5 * math.sqrt(10) - x.sum(), normals(10), 2.866516e-7),
    "RP111": Event(lambda x: 12.5 - jnp.abs(x[0] * x[1]), normals(2), 8.035086e-7),
    "four-branch": Event(four_branch, normals(2), 2.222795e-3),
}
