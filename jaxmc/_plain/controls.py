"""Control variates: functions of mean zero that cancel part of the noise in f."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.results.status import Status, flag
from jaxmc._core.trees import matmul


def pilot_size(budget: int, num_controls: int) -> int:
    """The draws set aside to fit the coefficients, which keeps the estimate unbiased."""
    size = min(budget // 8, 256 * (num_controls + 1))
    if size < 2 * (num_controls + 2):
        raise ValueError(
            f"num_samples must be at least {16 * (num_controls + 2)} to fit {num_controls} "
            f"control variates, got {budget}"
        )
    return size


def coefficients(values: Array, controls: Array) -> Array:
    """The regression of `values` [n, outputs] on `controls` [n, k], as [k, outputs]."""
    values, controls = values - values.mean(0), controls - controls.mean(0)
    scale = jnp.max(jnp.abs(controls), axis=0)
    scale = jnp.where(scale > 0, scale, 1)
    scaled = controls / scale
    gram = matmul(scaled.T, scaled)
    ridge = 10 * jnp.finfo(gram.dtype).eps * (1 + jnp.trace(gram))  # controls may be collinear
    solution = jnp.linalg.solve(gram + ridge * jnp.eye(len(gram)), matmul(scaled.T, values))
    return solution / scale[:, None]


def check_means(mean: Array, stderr: Array) -> Array:
    """A control whose mean is not zero would bias the estimate by as much."""
    return flag(Status.BIASED_CONTROL, jnp.abs(mean) > 5 * stderr)
