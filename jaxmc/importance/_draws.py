"""Weighted draws, and the verdict on their weights."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_callable, check_count, check_scalar_output, describe
from jaxmc._core.random.keys import fast_key, uniform
from jaxmc._core.results.status import Status, Verdict, flag, is_invalid, nan_if_invalid
from jaxmc._core.runtime.control import when
from jaxmc._core.runtime.memory import check_peak
from jaxmc._core.statistics.bisection import bisect
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, is_float, take
from jaxmc.diagnostics._pareto import tail_shape, tail_size
from jaxmc.importance._modes import MOST_DRAWS, Modes, find_modes

MIN_DRAWS = 25  # the fewest whose tail can be fitted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WeightedDraws(Verdict):
    """Draws whose weighted averages estimate expectations under a target. It is a pytree.

    Attributes:
        draws: The points, with leaves [n, ...].
        log_weights: Their log weights [n], not normalised: the mean weight estimates the target's
            normalising constant. NaN if invalid.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict: `ess` and `pareto_k`.
    """

    draws: PyTree
    log_weights: Array
    status: Array
    details: dict[str, Array]

    @property
    def ess(self) -> Array:
        """Kish's effective sample size."""
        return self.details["ess"]

    @property
    def pareto_k(self) -> Array:
        """The shape of the weights' tail; see `diagnostics.pareto_k`."""
        return self.details["pareto_k"]

    def resample(self, key: Array, n: int) -> PyTree:
        """`n` equally weighted draws in random order, by systematic resampling; leaves [n, ...]."""
        return _resample(key, self, check_count("n", n))

    def modes(self, log_density: Callable[[PyTree], Array]) -> Modes:
        """Find the place and the share of each mode of the `log_density` that was sampled.

        A valley over √dim deep parts two modes (Chazal et al. 2013), and so does the cut of an
        angle. It takes 13 evaluations for each of up to 4096 draws, and does not work under `jit`.

        >>> from jaxmc import annealing, distributions as dist
        >>> def two_modes(x):
        ...     return xp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + math.log(4))
        >>> weighted = annealing.sample(jax.random.key(0), two_modes, dist.Normal(0.0, 10.0))
        >>> modes = weighted.modes(two_modes)
        >>> [f"{share:.1f} at {x:.0f}" for x, share in zip(modes.position, modes.share)]
        ['0.8 at 10', '0.2 at -10']
        """
        check_callable("log_density", log_density)
        self._check_usable()
        if not all(map(is_float, jax.tree.leaves(self.draws))):
            raise TypeError(f"modes needs draws of floats, got {describe(take(self.draws, 0))}")
        check_scalar_output("log_density", log_density, take(self.draws, 0))
        draws, log_weights = self.draws, self.log_weights
        if len(log_weights) > MOST_DRAWS:
            chosen = spaced_indices(xp.asarray(0.5), log_weights, MOST_DRAWS)
            draws, log_weights = take(draws, chosen), xp.zeros(MOST_DRAWS)
        return find_modes(log_density, draws, jax.device_get(jax.nn.softmax(log_weights)))

    def to_arviz(
        self, log_likelihood: Callable[[PyTree], PyTree] | None = None, *, key: Array | None = None
    ) -> Any:
        """Resample to one chain of `ess` draws, as ArviZ's `InferenceData` or `DataTree`.

        `log_likelihood` is as for `Chains.to_arviz`. By default the resampling has a fixed `key`.
        """
        from jaxmc._arviz import to_arviz

        self._check_usable()
        key = jax.random.key(0) if key is None else key
        return to_arviz(take(self.resample(key, round(float(self.ess))), None), {}, log_likelihood)

    def _check_usable(self) -> None:
        if self.log_weights.ndim > 1:
            raise ValueError("these are many runs; pick one with jax.tree.map(lambda x: x[i], ...)")
        if is_invalid(self.status):
            self.check()


@lenient()
@functools.partial(jax.jit, static_argnums=2)
def _resample(key: Array, weighted: WeightedDraws, n: int) -> PyTree:
    pick_key, order_key = jax.random.split(fast_key(key))

    def run() -> PyTree:
        chosen = systematic_indices(pick_key, weighted.log_weights, n)
        draws = take(weighted.draws, jax.random.permutation(order_key, chosen))
        return nan_if_invalid(weighted.status, draws)

    size = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(weighted.draws))
    check_peak(f"{n} draws", run, n * size, "ask for fewer at a time")
    return run()


def systematic_indices(key: Array, log_weights: Array, n: int) -> Array:
    """`n` ascending indices, each as often as its weight asks to within one (Kitagawa 1996)."""
    offset = uniform(key, (), log_weights.dtype)
    return spaced_indices(offset, xp.stop_gradient(log_weights), n)


def spaced_indices(offset: Array, log_weights: Array, n: int) -> Array:
    """`systematic_indices`, given its one uniform number."""
    weights = xp.exp(log_weights - xp.max(log_weights))
    total = xp.cumsum(weights)
    points = (xp.arange(n, dtype=total.dtype) + offset) * (total[-1] / n)
    chosen = xp.minimum(xp.searchsorted(total, points, side="right"), weights.size - 1)
    # Rounding in the running sum must not pick a draw of weight zero.
    return xp.where(weights[chosen] > 0, chosen, xp.argmax(weights))


def kish_ess(log_weights: Array) -> Array:
    """The effective sample size over the last axis; 0 if all weights are zero."""
    largest = xp.max(log_weights, axis=-1, keepdims=True)
    weights = xp.exp(log_weights - xp.where(largest == -xp.inf, 0, largest))
    return weights.sum(-1) ** 2 / xp.maximum(xp.sum(weights**2, axis=-1), 1)


def gentle_power(
    log_weights: Array | float, log_factors: Array, ess: Array, log_least: float, steps: int
) -> Array:
    """Find the highest power of the factors, up to 1, that leaves the weights this `ess`.

    It takes `steps` halvings of the range from `log_least` to 0, in the log of the power.
    """

    def is_gentle(log_power: Array) -> Array:
        return kish_ess(log_weights + xp.exp(log_power) * log_factors) >= ess

    zero = xp.zeros((), log_factors.dtype)
    search = functools.partial(bisect, is_gentle, zero + log_least, zero, steps)
    return xp.exp(when(~is_gentle(zero), lambda: search()[0], zero))


def has_heavy_tail(k: Array, size: int, variance_ess: Array) -> Array:
    """Whether a variance that rests on `variance_ess` draws, with this Pareto k, is untrustworthy.

    k, fitted to `size` draws, must pass 0.5 by its own standard error. It is blind to scale, so it
    is not heeded where the tail holds little of the variance.
    """
    return (k > 0.5 + 1.5 / math.sqrt(max(size, 1))) & (variance_ess < min(size / 2, 100))


def weighted_draws(draws: PyTree, log_weights: Array, status: Array | int = 0) -> WeightedDraws:
    """Judge `log_weights` [n], adding to the faults that are already in `status`."""
    fixed, size = xp.stop_gradient(log_weights), tail_size(log_weights.size)
    ess, k = kish_ess(fixed), tail_shape(fixed, size)
    status = status | flag(Status.INVALID_WEIGHTS, ~xp.isfinite(xp.max(fixed)))
    doubts = flag(Status.TOO_FEW_DRAWS, (ess < 9.5) | (fixed.size < MIN_DRAWS))
    doubts |= flag(Status.HEAVY_TAILS, has_heavy_tail(k, size, kish_ess(2 * fixed)))
    status |= xp.where(is_invalid(status), 0, doubts)
    details = {"ess": ess, "pareto_k": k}
    return WeightedDraws(draws, nan_if_invalid(status, log_weights), status, details)
