"""`importance.probability` on small budgets, for generated systems whose chance is known.

Each has one to five parts that fail independently, behind bent surfaces and in units of their own.

    python -m calibration.events --first 0 --count 1000
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from calibration.seeds import Run, main
from jaxmc import distributions as dist
from jaxmc import importance

PARTS, DIMENSIONS, BUDGETS = 5, (2, 4, 10, 30), (100, 300, 1000)


def margin(along, across, depths, bends, scales, growth, x, xp=jnp):
    own = depths - along @ x + bends * (across @ x) ** 2
    return xp.min(scales * -xp.expm1(-growth * own) / growth)


def problem(seed, dimension):
    """Give the arguments of `margin`, and the exact probability."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, min(dimension // 2, PARTS) + 1)
    axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    depths = rng.uniform(2, 5) + rng.uniform(0, 0.7, count)
    bends = rng.uniform(-0.12, 0.3, count) * (rng.uniform() < 0.7)
    scales = 10 ** (rng.uniform(-3, 3) + rng.choice([0, 0.3, 1]) * rng.normal(size=count))
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    chances = stats.norm.sf(depths[:, None] + bends[:, None] * nodes**2) @ weights / weights.sum()
    rows = np.arange(PARTS) % count  # copies give all the problems of a dimension one program
    parts = axes[:count], axes[count : 2 * count], depths, bends, scales
    growth = np.asarray(rng.choice([0.01, 0.01, 0.5, -0.2]))
    return [*(x[rows] for x in parts), growth], -np.expm1(np.log1p(-chances).sum())


@jaxmc.black_box
def boxed(x, *arguments):
    return margin(*arguments, x, np)


def run(seed):
    dimension, budget, is_boxed = DIMENSIONS[seed % 4], BUDGETS[seed % 3], seed // 12 % 2 == 1
    arguments, exact = problem(seed, dimension)
    g = (lambda x: boxed(x, *arguments)) if is_boxed else functools.partial(margin, *arguments)
    p = dist.Normal(jnp.zeros(dimension), 1.0)
    found = importance.probability(jax.random.key(seed), g, p, num_samples=budget)
    return Run.of(f"{'black box' if is_boxed else 'gradient'}, {budget}", found, exact)


if __name__ == "__main__":
    sys.exit(main("events", run))
