"""Draws by rejection, and the normalising constant that comes with them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached, refuse_gradient
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Status, Verdict, flag, is_invalid, nan_if_invalid, report
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.trees import PyTree, take, to_last_axis
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.distributions._math.rounding import flag_weights, rounding_cost
from jaxmc.rejection._cut import check_draws
from jaxmc.rejection._envelope import LogDensity
from jaxmc.rejection._reweight import density, reweighting
from jaxmc.rejection._sampler import Sampler, check_request

_CHUNKS_AT_ONCE = 256  # of scores, which are only computed for a gradient


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Draws(Verdict):
    """The result of `sample`. It is a pytree.

    Attributes:
        draws: Leaves [num_samples, ...]; NaN if invalid. They carry no gradient.
        acceptance_rate: The share of proposals that were accepted.
        log_normalizer: An `Estimate` of log Z, where Z is the acceptance rate times M.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The number of trials, the worst ratio to the envelope, and more.
    """

    draws: PyTree
    acceptance_rate: Array
    log_normalizer: Estimate
    status: Array
    details: dict[str, Array]


def sample(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    log_bound: ArrayLike,
    *,
    num_samples: int,
    max_trials: int | None = None,
    mesh: Mesh | None = None,
) -> Draws:
    """Draw exactly `num_samples` independent points by rejection (von Neumann 1951).

    Args:
        key: A PRNG key.
        log_density: The target's log density at one point, normalised or not.
        proposal: A distribution that is positive wherever the density is.
        log_bound: log M, where `log_density(x) <= log M + proposal.log_prob(x)`. It is checked at
            every proposal. `find_log_bound` searches for it.
        num_samples: The number of draws.
        max_trials: The budget of proposals: by default 1e5 for each draw, at least 1e7 and at most
            2**31 - 1. The loop gives up as soon as the budget is clearly too small.
        mesh: Devices to spread the draws over.

    >>> from jaxmc.distributions import Uniform
    >>> def log_likelihood(p):  # 7 heads in 10
    ...     return jnp.log(120 * p**7 * (1 - p) ** 3)
    >>> prior, log_bound = Uniform(0.0, 1.0), log_likelihood(0.7)
    >>> result = sample(jax.random.key(0), log_likelihood, prior, log_bound, num_samples=100_000)
    >>> print(f"{result.draws.mean():.2f} {result.acceptance_rate:.2f}")
    0.67 0.34
    """
    request = check_request(key, log_density, proposal, log_bound, num_samples, max_trials, mesh)
    return report(_sample(key, confined_density(log_density), proposal, *request, mesh))


@compiled
def _sample(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    log_bound: Array,
    num_samples: int,
    max_trials: int,
    mesh: Mesh | None,
) -> Draws:
    request = log_bound, num_samples, max_trials, mesh
    sampler = Sampler(fast_key(key), log_density, proposal, *request)
    elements = num_samples * sum(x.size for x in jax.tree.leaves(sampler.point))
    check_peak(f"{num_samples} draws", lambda: _collect(sampler), elements, IN_PARTS, mesh)
    return _collect(sampler)


def _collect(sampler: Sampler) -> Draws:
    log_density, proposal, point = sampler.log_density, sampler.proposal, sampler.point
    num_samples, mesh = sampler.quota * sampler.devices, sampler.mesh
    tally, chunks = detached(
        lambda: lax.scan(lambda t, _: sampler.chunk(t), sampler.start(), length=sampler.num_chunks)
    )
    typical = sampler.typical(take(chunks, 0))
    status, details = sampler.verdict(tally, typical, sampler.quota * sampler.devices)
    cut, cause, steps = check_draws(sampler, typical, num_samples)
    status, details = status | jnp.where(is_invalid(status), 0, cut), details | cause
    evaluations = add_counts(sampler.count_evaluations(tally), steps)

    def join(leaf: Array) -> Array:  # each device keeps its own draws
        by_device = leaf.reshape(sampler.num_chunks, sampler.devices, -1, *leaf.shape[2:])
        rows = by_device.swapaxes(0, 1).reshape(sampler.devices, -1, *leaf.shape[2:])
        return rows[:, : sampler.quota].reshape(num_samples, *leaf.shape[2:])

    draws = jax.tree.map(join, chunks)
    if protocol.piles_up(proposal):
        shares = jnp.full(num_samples, 1 / num_samples)
        rounding = flag_weights(sampler.log_ratio, to_last_axis(draws), shares)
        status |= jnp.where(is_invalid(status), 0, rounding)
        evaluations = add_counts(evaluations, rounding_cost(to_last_axis(draws), shares))
    reweight = reweighting(None, density(log_density, point, follows=False), proposal, point)
    batch = _CHUNKS_AT_ONCE * chunk_size(footprint(log_density, point))

    def scores(draws: PyTree) -> Array:
        if mesh is None and num_samples > batch:
            return lax.map(jax.checkpoint(lambda x: reweight(x)[1]), draws, batch_size=batch)
        return jax.vmap(reweight)(draws)[1]

    # The draws are right whatever the mass of the proposal's density, but log Z is not.
    verdict = status | sampler.agreement.any, details
    log_normalizer = _log_normalizer(
        lazy_score(scores, draws), sampler.log_bound, evaluations, *verdict
    )
    sources = jax.closure_convert(lambda x: log_density(x), point)[1], proposal
    draws = refuse_gradient("rejection.sample", nan_if_invalid(status, draws), sources)
    return Draws(draws, details["acceptance_rate"], log_normalizer, status, details)


def _log_normalizer(
    scores: Array, log_bound: Array, evaluations: Array, status: Array, details: dict[str, Array]
) -> Estimate:
    """log Z from the acceptance rate. Its derivative is the mean score of the draws."""
    rate, trials = details["acceptance_rate"], details["num_trials"]
    groups = min(NUM_GROUPS, len(scores))
    # Only derivatives matter here, and the first draw's are taken out to keep the others small.
    weights = jnp.exp(scores - scores[0])
    value = log_bound + jnp.log(rate) + scores[0] + jnp.log(weights.mean())
    means = weights[: len(scores) // groups * groups].reshape(groups, -1).mean(-1)
    return make_estimate(
        value,
        value[None],
        jnp.sqrt((1 - rate) / (rate * trials))[None],
        (value + means / means.mean() - 1)[None],
        ess=rate * trials,
        num_evaluations=evaluations,
        status=status | flag(Status.TOO_FEW_DRAWS, rate * trials < 9.5),
        details=details,
    )
