"""Unweighted events, by hit or miss against a high quantile of the weights."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import checks
from jaxmc._core.gradients.rules import held_constant
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.status import Check, Status, Verdict, flag, nan_if_invalid, report
from jaxmc._core.runtime.compile import at_points, compiled
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.trees import PyTree, take, to_last_axis
from jaxmc.importance import _targets as targets
from jaxmc.importance._draws import weighted_draws
from jaxmc.importance._targets import Function

_NO_EVENTS = Check(
    "no_events", Status.INVALID_WEIGHTS, "f is zero at every trial: use a proposal that overlaps it"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Events(Verdict):
    """Draws of a density proportional to |f|, nearly all with a weight of 1. It is a pytree.

    Attributes:
        trials: All the draws of the proposal, with leaves [num_samples, ...].
        trial_weights: 0 for a trial that was rejected. Else the sign of `f`, or more than that for
            one above the bound, so that weighted means have no bias from the bound.
        efficiency: The mean weight over the bound, which is about the share that was kept.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict. `excess` is the share of the mass above the bound.
    """

    trials: PyTree
    trial_weights: Array
    efficiency: Array
    status: Array
    details: dict[str, Array]

    @property
    def draws(self) -> PyTree:
        """The trials that were kept. Their number varies, so this does not work under `jit`."""
        return take(self.trials, self.trial_weights != 0)

    @property
    def weights(self) -> Array:
        """The weights of those."""
        return self.trial_weights[self.trial_weights != 0]


def events(
    key: Array,
    f: Function,
    proposal: Any,
    *,
    num_samples: int,
    target: Any = None,
    log: bool = False,
    quantile: float = 0.999,
) -> Events:
    """Draw unweighted events of `f`, by partial unweighting (Danziger et al. 2022).

    Args:
        key: A PRNG key.
        f: A function from one draw to a scalar. It counts only where the proposal draws.
        proposal: A distribution, such as the `proposal` of a result.
        num_samples: The number of trials.
        target: A distribution or a log density that multiplies `f`. None, for an integrand. After
            `probability`, it is `p`, and `f` is `lambda x: g(x) < 0`.
        log: `f` returns a log.
        quantile: The bound is this quantile of the weights that are not zero. At 1 no event has a
            weight above 1.

    >>> from jaxmc import importance
    >>> first, second = jax.random.split(jax.random.key(0))
    >>> area = importance.integrate(first, jnp.sin, 0, jnp.pi, num_samples=10_000)
    >>> found = events(second, jnp.sin, area.proposal, num_samples=50_000)
    >>> f"{jnp.average(found.draws, weights=found.weights):.1f}"
    '1.6'
    """
    check_key(key)
    checks.check_callable("f", f)
    checks.check_distribution("proposal", proposal)
    checks.check_option("log", log, (False, True))
    if target is not None:
        targets.check_target(target, proposal)
    if not 0 < quantile <= 1:
        raise ValueError(f"quantile must be above 0 and at most 1, got {quantile}")
    options = checks.check_count("num_samples", num_samples), bool(log), float(quantile)
    return report(_events(key, f, proposal, target, *options))


@compiled
def _events(
    key: Array, f: Function, proposal: Any, target: Any, n: int, log: bool, quantile: Array
) -> Events:
    (draw_key, keep_key), point = jax.random.split(fast_key(key)), targets.example_point(proposal)
    checks.check_scalar_output("f", f, point)
    if target is not None:
        targets.check_density(target, point)

    def weigh(x: PyTree) -> tuple[Array, Array]:
        value = targets.as_read(f, log)(x)
        level, sign = (
            (value, 1 + 0 * jnp.sign(value)) if log else (jnp.log(abs(value)), jnp.sign(value))
        )
        level += 0 if target is None else targets.log_density(target)(x)
        return targets.log_weight_of(targets.base(proposal), x, level), sign

    def run() -> Events:
        trials, log_ratio = targets.draw_over_base(proposal, draw_key, n)
        log_weights, signs = at_points(weigh, to_last_axis(trials))
        log_weights -= log_ratio
        judged = weighted_draws(None, log_weights, targets.faults(target, proposal))
        hits = jnp.where(log_weights > -jnp.inf, log_weights, jnp.nan)
        ratios = jnp.exp(log_weights - jnp.nanquantile(hits, quantile, method="higher"))
        is_kept = jax.random.uniform(keep_key, (n,), ratios.dtype) < ratios
        excess = jnp.maximum(ratios - 1, 0).sum() / ratios.sum()
        # A heavy tail harms the events only if the mass above the bound is a large part of all.
        status = judged.status & ~flag(Status.HEAVY_TAILS, excess < 0.1)
        is_empty = jnp.all(log_weights == -jnp.inf)
        empty, cause = _NO_EVENTS(is_empty)
        status = jnp.where(is_empty, empty, status)
        weights = nan_if_invalid(status, jnp.where(is_kept, signs * jnp.maximum(ratios, 1), 0))
        return Events(
            trials, weights, ratios.mean(), status, judged.details | cause | {"excess": excess}
        )

    check_peak(f"{n} trials", run, n * footprint(weigh, point), IN_PARTS)
    return held_constant("importance.events", run)
