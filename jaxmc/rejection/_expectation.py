"""The mean of a function over draws by rejection."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.checks import check_callable, output_shape
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.stream import add_terms, judge_terms, start_terms
from jaxmc._core.gradients.continuity.description import describe_function
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import is_invalid, report, run_checks
from jaxmc._core.runtime.compile import at_points, compiled
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.moments import (
    CONSTANT_OUTPUT,
    POWER_TAIL,
    Moments,
    Until,
    accumulate,
    has_no_hits,
)
from jaxmc._core.statistics.stopping import Target, check_target, flag_missed, may_stop
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe
from jaxmc._core.statistics.tails.unseen import (
    Tails,
    count_probes,
    is_outweighed,
    judged,
    unseen_error,
    widen,
)
from jaxmc._core.trees import PyTree, ravel, take, to_last_axis
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.distributions._math.rounding import flag_bias, rounding_bias, rounding_cost
from jaxmc.rejection._cut import check_mean
from jaxmc.rejection._envelope import LogDensity, point_of, ratios
from jaxmc.rejection._reweight import density, reweighting
from jaxmc.rejection._sampler import Sampler, check_request


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: LogDensity,
    proposal: Any,
    log_bound: ArrayLike,
    *,
    num_samples: int,
    max_trials: int | None = None,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the mean of `f` under a density, from `num_samples` draws by rejection.

    The arguments are those of `sample`, and `f` maps one draw to a pytree of arrays. No draws are
    kept. The gradient is E[df] + Cov(f, d log_density), since one through the accept step would be
    biased. A derivative in a bound of the support is least noisy if the proposal has that bound and
    `log_density` does not. With `target_stderr` the run stops once every output has that standard
    error, and `num_samples` is its budget.

    >>> from jaxmc.distributions import Normal
    >>> def mean(loc):
    ...     arguments = lambda x: -((x - loc) ** 2) / 2, Normal(0.0, 2.0), 2.0
    ...     return expectation(jax.random.key(0), lambda x: x, *arguments, num_samples=1e5).value
    >>> print(f"{jax.grad(mean)(0.5):.1f}")
    1.0
    """
    check_callable("f", f)
    request = check_request(key, log_density, proposal, log_bound, num_samples, max_trials, mesh)
    options = *request, check_target(target_stderr), mesh
    return report(_expectation(key, f, confined_density(log_density), proposal, *options))


@compiled
def _expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: LogDensity,
    proposal: Any,
    log_bound: Array,
    num_samples: int,
    max_trials: int,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    f, point = in_parts(f), point_of(log_density, proposal)
    like = output_shape("f", f, point)
    guarded, found = Followed("f", lambda x: ravel(f(x)), point), describe_function(f, point)
    target = density(log_density, point, follows=guarded.is_in_cells)
    reweight = reweighting(guarded, target, proposal, point)
    groups = min(NUM_GROUPS, num_samples)
    request = log_bound, num_samples, max_trials, mesh
    sampler = Sampler(
        fast_key(key), log_density, proposal, *request, footprint(guarded, point), groups, tolerance
    )
    reach = Reach.of(
        num_samples, guarded.found.is_safe and target.found.is_safe, may_stop=tolerance is not None
    )
    # A covariance about the sample's own mean falls short by this factor.
    bessel = num_samples / max(1, num_samples - 1)

    def rounding(draws: PyTree, values: Array) -> tuple[Array, Array]:
        center, shares = values.mean(0), jnp.full(len(values), 1 / num_samples, values.dtype)
        points = to_last_axis(draws)
        bias = rounding_bias(lambda x: guarded(x) - center, points, shares, sampler.log_ratio)
        return bias, rounding_cost(points, shares)

    def within_proposal(x: PyTree) -> Array:
        both = ratios(log_density, proposal, x)
        return jnp.where(both.log_ratio > -jnp.inf, both.log_density, -jnp.inf)

    @jax.jit  # traced once, for its shapes and for the first chunk
    def probe_tails(typical: PyTree) -> Tails | None:
        origins = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), typical)
        shape, margins = floats_of(origins), [margins_of(guarded.plain)]
        values, levels = partial(at_points, guarded.plain), partial(at_points, within_proposal)
        outputs = jax.eval_shape(guarded.plain, point).size
        return probe(
            values, outputs, levels, origins, shape, margins, reach, at_one=within_proposal
        )

    def chunk(carry: PyTree, index: Array) -> tuple[PyTree, Array, Array]:
        tally, typical, bias, probes, surveys, tails = carry
        tally, draws = detached(lambda: sampler.chunk(tally))
        typical = when(index == 0, lambda: sampler.typical(draws), typical)
        tails = lax.cond(index == 0, lambda: probe_tails(typical), lambda: tails)
        # Scores are taken relative to one draw's, so that a large shared term cancels early.
        draws, scores = jax.vmap(reweight)(draws)
        log_weights = bessel * (scores - reweight(take(typical, (..., 0)))[1])
        values = jax.vmap(guarded)(draws)
        if protocol.piles_up(proposal):
            bias, probes = jax.tree.map(jnp.add, (bias, probes), rounding(draws, values))
        wanted = jnp.where(
            jnp.arange(sampler.size) < num_samples - index * sampler.size, 0, -jnp.inf
        )
        batch = to_last_axis(draws), wanted, num_samples
        surveys, values, log_weights = add_terms(
            guarded, target, surveys, values.T, log_weights, *batch
        )
        values = values.T.reshape(sampler.size // groups, groups, -1)
        carry = tally, typical, bias, probes, surveys, tails
        return carry, values.swapaxes(1, 2), log_weights.reshape(-1, groups)

    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape, sampler.num_typical), x.dtype), point)
    start = detached(sampler.start), blank, jnp.zeros_like(jax.eval_shape(guarded, point))
    no_tails = jax.tree.map(jnp.zeros_like, jax.eval_shape(probe_tails, blank))
    carry = *start, jnp.int32(0), start_terms(guarded, target), no_tails

    def is_precise(carry: PyTree, moments: Moments, count: Array) -> Array:
        tails = carry[-1]

        def with_tails() -> tuple[Array, Array]:
            unseen = unseen_error(tails, moments, count)
            return widen(moments.stderr, unseen), is_outweighed(unseen, moments.stderr)

        missed = has_no_hits(found, moments, tails and tails.values)
        is_done = may_stop(tolerance, like, moments, moments.stderr, missed, with_tails)
        return is_done | carry[0].fell_short.any()

    (tally, typical, bias, probes, surveys, tails), moments, count = accumulate(
        chunk,
        carry,
        sampler.num_chunks,
        num_samples,
        None if tolerance is None else Until(is_precise),
    )
    bias *= float(num_samples) / count
    status, details = sampler.verdict(tally, typical, count, any(guarded.found.outputs))
    cut, cause, tried = check_mean(sampler, typical, guarded, moments.mean, moments.stderr)
    doubts = moments.status | cut | flag_bias(bias, moments.stderr)
    unseen = unseen_error(tails, moments, count)
    missed, causes = run_checks(
        (POWER_TAIL, moments.has_power_tail),
        (CONSTANT_OUTPUT, has_no_hits(found, moments, tails and tails.values)),
    )
    probes += reach.is_charged * count_probes(tails)
    estimate = make_estimate(
        like,
        moments.mean,
        widen(moments.stderr, unseen),
        moments.replicates,
        ess=count,
        num_evaluations=add_counts(count, probes + tried),
        status=status | jnp.where(is_invalid(status), 0, doubts),
        details=details | cause | causes,
    )
    estimate = judge_terms(judged(estimate, missed, is_outweighed(unseen, moments.stderr)), surveys)
    return flag_missed(estimate, tolerance)
