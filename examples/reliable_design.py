"""The lightest beam whose probability of failure is at most 1e-5.

A cantilever of width w and height h carries a horizontal and a vertical load, and fails if their
stress passes its strength. The design sits inside the limit state, so the gradient is all boundary
term. Loads and strength are normal, which gives an exact answer to compare with.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxmc import distributions as dist
from jaxmc import importance

LIMIT = 1e-5
MEAN = {"horizontal": 500.0, "vertical": 1000.0, "strength": 40_000.0}
DEVIATION = {"horizontal": 100.0, "vertical": 100.0, "strength": 2000.0}


def margin(size, x):
    w, h = size
    return x["strength"] - 600 * (x["vertical"] / (w * h**2) + x["horizontal"] / (w**2 * h))


def exact_log_failure(size):
    slopes = jax.grad(margin, argnums=1)(size, MEAN)
    variance = sum((slopes[name] * DEVIATION[name]) ** 2 for name in MEAN)
    return norm.logsf(margin(size, MEAN) / jnp.sqrt(variance))


def optimize(log_failure, keys):
    """Minimise the area on log sizes: slide along the constraint, and step back onto it."""

    def step(log_size, key):
        value, slope = jax.value_and_grad(lambda x: log_failure(key, jnp.exp(x)))(log_size)
        downhill = slope * slope.sum() / (slope @ slope) - 1
        correction = (math.log(LIMIT) - value) * slope / (slope @ slope)
        return log_size + 0.4 * downhill + correction, None

    return jnp.exp(jax.lax.scan(step, jnp.log(jnp.array([3.0, 3.5])), keys)[0])


def main(small: bool = False):
    p = dist.Product({name: dist.Normal(MEAN[name], DEVIATION[name]) for name in MEAN})
    budget = 20_000 if small else 200_000

    def log_failure(key, size):
        def g(x):
            return margin(size, x)

        return importance.probability(key, g, p, num_samples=budget, log=True).value

    keys = jax.random.split(jax.random.key(0), 20)
    found = optimize(log_failure, keys)
    best = optimize(lambda _, size: exact_log_failure(size), keys)
    for name, size in (("Monte Carlo", found), ("exact", best)):
        print(
            f"{name:12} width {size[0]:.3f}, height {size[1]:.3f}, area {size.prod():.3f}, "
            f"true failure probability {jnp.exp(exact_log_failure(size)):.2e}"
        )
    return found, best


if __name__ == "__main__":
    main()
