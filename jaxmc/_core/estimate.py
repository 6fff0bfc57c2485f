"""The result of every estimator."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.status import Verdict, nan_if_invalid, problems
from jaxmc._core.trees import PyTree, is_traced, unravel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate(Verdict):
    """A Monte Carlo estimate with its error bar and a verdict. It is a pytree.

    Attributes:
        value: The estimate, shaped like the output of `f`. Differentiable; NaN if invalid.
        stderr: Its standard error, shaped alike.
        ess: The effective number of independent draws, a scalar: the lowest over the outputs.
        num_evaluations: How often the user's function was evaluated. For chains and annealing
            that is the log density, from the start on. It stops at 2**31 - 1.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.

    >>> import jaxmc
    >>> p = jaxmc.distributions.Uniform(0.0, 1.0)
    >>> estimate = jaxmc.expectation(jax.random.key(0), jnp.square, p, num_samples=100_000)
    >>> bool(estimate.ok), f"{estimate.value:.2f}"
    (True, '0.33')
    """

    value: PyTree
    stderr: PyTree
    ess: Array
    num_evaluations: Array
    status: Array
    details: dict[str, Array]
    # Nearly independent, differentiable estimates [outputs, replicates] whose mean is `value`.
    # The spread of their derivatives is the error bar of a gradient.
    _replicates: Array

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        if is_traced(self) or not all(isinstance(x, Array | np.ndarray) for x in leaves):
            return f"Estimate(value={self.value}, stderr={self.stderr}, status={self.status})"
        text = str(jax.tree.map(_Interval, *jax.device_get((self.value, self.stderr))))
        found = problems(self.status)
        return f"{text} ({found.name})" if found else text


@dataclasses.dataclass
class _Interval:
    value: Any
    stderr: Any

    def __repr__(self) -> str:
        values, errors = np.ravel(self.value), np.ravel(self.stderr)
        index = np.arange(values.size).reshape(np.shape(self.value))
        formatter: Any = {"int": lambda i: _format(values[i].item(), float(errors[i]))}
        return np.array2string(index, separator=", ", formatter=formatter, threshold=50)


def _format(value: complex, stderr: float) -> str:
    """Both numbers, rounded to the second digit of the error."""
    if isinstance(value, complex) or not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.7g} ± {stderr:.2g}"
    last = math.floor(math.log10(stderr)) - 1
    exponent = math.floor(math.log10(max(abs(value), stderr)))
    if -4 < exponent < 6 and last <= 0:
        return f"{value:.{-last}f} ± {stderr:.{-last}f}"
    digits, unit = exponent - last, 10.0**exponent
    return f"({value / unit:.{digits}f} ± {stderr / unit:.{digits}f})e{exponent:+03d}"


def make_estimate(
    like: PyTree,
    value: Array,
    stderr: Array,
    replicates: Array,
    *,
    ess: ArrayLike,
    num_evaluations: ArrayLike,
    status: Array,
    details: dict[str, Array] | None = None,
) -> Estimate:
    """Build an `Estimate` shaped like `like` from flat `value` and `stderr` vectors [outputs]."""
    stderr, size, ess, details = jax.lax.stop_gradient((stderr, jnp.abs(value), ess, details or {}))
    # An error bar cannot be finer than the rounding of the value.
    rounding = (jnp.nextafter(size, jnp.inf) - size) / math.sqrt(12)
    stderr = jnp.where(stderr > 0, jnp.maximum(stderr, rounding), stderr)
    value, stderr, replicates = nan_if_invalid(status, (value, stderr, replicates))
    return Estimate(
        unravel(value, like),
        unravel(stderr, like),
        jnp.asarray(ess, value.dtype),
        jnp.asarray(num_evaluations, jnp.int32),
        status,
        details,
        replicates,
    )
