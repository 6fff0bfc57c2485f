"""The result of every estimator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core import complex_parts as parts
from jaxmc._core.arrays import xp
from jaxmc._core.checks import describe
from jaxmc._core.jaxpr.primitives import mark_estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Verdict, nan_if_invalid, problems
from jaxmc._core.trees import PyTree, is_traced, unravel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate(Verdict):
    """A Monte Carlo estimate with its error bar and a verdict. It is a pytree.

    Attributes:
        value: The estimate, shaped like the output of `f`. Differentiable; NaN if invalid.
        stderr: Its standard error, shaped alike. For a complex value it is real: the root of the
            mean squared distance from the truth.
        ess: The effective number of independent draws, a scalar: the lowest over the outputs.
        num_evaluations: How often the user's function was evaluated. For chains and annealing
            that is the log density, from the start on. It stops at 2**31 - 1.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.

    >>> import jax.numpy as jnp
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
    # They hold the correlations, and the spread of their derivatives is a gradient's error bar.
    _replicates: Array

    def map(self, fn: Callable[[PyTree], PyTree]) -> "Estimate":
        """The estimate of `fn(value)`, such as a variance or a ratio. `fn` may return a pytree.

        Its error comes from `fn` at replicate means, as in the jackknife (Efron and Stein 1981),
        so it heeds the correlations between outputs. It is flagged if `fn` bends within that error.

        >>> import jaxmc
        >>> key, p = jax.random.key(0), jaxmc.distributions.Normal(10.0, 2.0)
        >>> moments = jaxmc.expectation(key, lambda x: (x, x**2), p, num_samples=10**6)
        >>> f"{moments.map(lambda m: m[1] - m[0] ** 2):.1f}"
        '4.0 ± 0.0'
        """
        from jaxmc._core.results.mapping import map_estimate

        return map_estimate(self, fn)

    def __float__(self) -> float:
        return float(self._scalar())

    def __complex__(self) -> complex:
        return complex(self._scalar())

    def _scalar(self) -> Any:
        if getattr(self.value, "shape", None) != ():
            raise TypeError(
                f"only an estimate of one number converts to one, not {describe(self.value)}"
            )
        return self.value

    def __format__(self, specification: str) -> str:
        """The specification serves each value and each error."""
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        if is_traced(self) or not all(isinstance(x, Array | np.ndarray) for x in leaves):
            return f"Estimate(value={self.value}, stderr={self.stderr}, status={self.status})"
        interval = functools.partial(_Interval, specification)
        text = str(jax.tree.map(interval, *jax.device_get((self.value, self.stderr))))
        found = problems(self.status)
        return f"{text} ({found.name})" if found else text

    def __repr__(self) -> str:
        return format(self)


@dataclasses.dataclass
class _Interval:
    specification: str
    value: Any
    stderr: Any

    def __repr__(self) -> str:
        def text(i: int) -> str:
            value, stderr = np.ravel(self.value)[i].item(), float(np.ravel(self.stderr)[i])
            if self.specification:
                return f"{value:{self.specification}} ± {stderr:{self.specification}}"
            return _format(value, stderr)

        index = np.arange(np.size(self.value)).reshape(np.shape(self.value))
        formatter: Any = {"int": text}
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
    stderr, size, ess, details = xp.stop_gradient((stderr, xp.abs(value), ess, details or {}))
    # An error bar cannot be finer than the rounding of the value.
    rounding = (xp.nextafter(size, xp.inf) - size) / math.sqrt(12)
    stderr = xp.where(stderr > 0, xp.maximum(stderr, rounding), stderr)
    value, stderr, replicates = nan_if_invalid(status, (value, stderr, replicates))
    return Estimate(
        parts.join(unravel(mark_estimate(value), like)),
        parts.join(unravel(stderr, like), xp.hypot),
        xp.asarray(ess, value.dtype),
        xp.asarray(num_evaluations, xp.int32),
        status,
        details,
        replicates,
    )


def pooled_deviations(estimate: Estimate) -> Array:
    """Of under 64 pools of its replicates, from their mean: [outputs, pools]."""
    replicates = estimate._replicates
    count = replicates.shape[1]
    each = max(1, count // NUM_GROUPS)
    pooled = replicates[:, : count - count % each].reshape(len(replicates), -1, each).mean(-1)
    # Those left over count in the value alone, which the deviations are scaled to make up for.
    return (pooled - pooled.mean(-1, keepdims=True)) * (1 - count % each / count) ** 0.5
