"""The importance-weighted bound on log Z, for training a proposal and a model together."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import checks
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import detached, refuse_if_differentiated
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.primitives import absorbing_product, score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import operations
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import student_factor
from jaxmc._core.results.status import Status, flag, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import check_peak
from jaxmc._core.trees import PyTree, is_float
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.pathwise import has_jump, score_if
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.importance import _targets as targets
from jaxmc.importance._draws import kish_ess
from jaxmc.importance._proposal.adaptive import Adaptive

LogDensity = Callable[[PyTree], Array]

_SECOND = (
    "lower_bound has only first derivatives in the proposal's parameters; take differences of the "
    "gradient"
)
_HIDDEN_STEP = (
    "no gradient in the proposal: log_density jumps at a pole or a replaced NaN, and that boundary "
    "term cannot be had; write it as a comparison"
)


def lower_bound(key: Array, log_density: Any, proposal: Any, *, num_samples: int) -> Estimate:
    """The log of the mean weight of `num_samples` draws, whose mean is a lower bound on log Z.

    It is the ELBO at one draw, and rises to log Z with more (Burda et al. 2016, IWAE). Its gradient
    is unbiased. In the proposal it is doubly reparameterised (Tucker et al. 2019), so it has no
    noise once the proposal is the posterior; discrete choices get VIMCO's (Mnih and Rezende 2016).

    Args:
        key: A PRNG key.
        log_density: Of one point, and not normalised; or a distribution.
        proposal: A distribution that has no mass where the density has none.
        num_samples: The number of draws, which are all in memory at once.

    Returns:
        A scalar `Estimate`. Its error, by the jackknife, is about the bound and not about log Z,
        and is infinite at one draw.

    >>> from jaxmc.distributions import Normal
    >>> def bound(loc):
    ...     q = Normal(loc, 1.0)
    ...     return lower_bound(jax.random.key(0), lambda x: -(x**2) / 2, q, num_samples=8).value
    >>> print("{:.3f} {:.3f}".format(*map(abs, jax.value_and_grad(bound)(0.0))))
    0.919 0.000
    """
    check_key(key)
    checks.check_distribution("proposal", proposal)
    targets.check_target(log_density, proposal)
    if isinstance(proposal, Adaptive):
        raise TypeError("an Adaptive proposal has no parameters to train; fit it by fit_proposal")
    num_samples = checks.check_count("num_samples", num_samples)
    return report(_lower_bound(key, confined_density(log_density), proposal, num_samples))


@compiled
def _lower_bound(key: Array, target: Any, q: Any, n: int) -> Estimate:
    point = protocol.example_draw(q)
    targets.check_density(target, point)
    log_target, _ = targets.guarded_density(target, point)
    draw = _differentiable_draws(targets.plain_density(target), q, point)
    converted, parameters = jax.closure_convert(lambda x: protocol.log_prob(q, x), point)
    # Doubly reparameterising integrates by parts, which leaves a term on a support that moves.
    is_twice = not protocol.support_parameters(q, point)

    def log_weight(x: PyTree) -> Array:
        held = lax.stop_gradient(parameters) if is_twice else parameters
        return log_target(x) - converted(x, *held)

    def run() -> Estimate:
        draws, log_choices = refuse_if_differentiated(_SECOND, lambda: draw(fast_key(key), n), 2)
        if is_twice and n > 1:
            factors = jax.nn.softmax(detached(lambda: jax.vmap(log_weight)(draws)))
            draws = jax.tree.map(lambda x: _slowed(x, factors), draws)
        log_weights = jax.vmap(log_weight)(draws)
        bound = jax.nn.logsumexp(log_weights) - math.log(n)
        fixed, shares = lax.stop_gradient((log_weights, jax.nn.softmax(log_weights)))
        credit = _gains(fixed, lax.stop_gradient(bound)) - is_twice * shares
        of_choices = absorbing_product(credit, score(log_choices))
        value = bound + of_choices.sum()
        # Each draw's influence on the value, and on its first derivatives
        influence = shares + of_choices
        influence += absorbing_product(shares, score(log_weights - bound))
        status = targets.faults(target, q)
        return make_estimate(
            bound,
            value[None],
            _jackknife(fixed)[None],
            (value + n * (influence - influence.mean()))[None],
            ess=kish_ess(fixed),
            num_evaluations=n,
            status=status | flag(Status.INVALID_WEIGHTS, ~jnp.isfinite(bound)),
        )

    remedy = "average the bounds of several calls with fewer draws"
    check_peak(f"a bound from {n} draws", run, n * footprint(log_target, point), remedy, None)
    return run()


def _differentiable_draws(
    log_target: LogDensity, q: Any, point: PyTree
) -> Callable[[Array, int], tuple[PyTree, Array]]:
    """As `reparameterize`. Draws are held fixed if they could move across a step of the target."""
    found = find_jumps(log_target, point)

    is_foreign = not isinstance(q, Distribution) and _samples_smoothly(q)

    def draw(key: Array, n: int) -> tuple[PyTree, Array]:
        if is_foreign:
            return protocol.draw(q, key, n), jnp.zeros(n)
        return protocol.reparameterize(q, key, n)

    if found.steps:
        jumps = has_jump(lax.stop_gradient(stage(log_target, point).fn), q, found.is_safe)
        choose = jax.vmap(score_if(jumps, q, point, lambda: True))
        return lambda key, n: choose(*draw(key, n))
    if trial := found.trial:
        return lambda *args: refuse_if_differentiated(
            _HIDDEN_STEP, lambda: draw(*args), 1, trial.jumps
        )
    return draw


def _samples_smoothly(q: Any) -> bool:
    """Whether the draws of another library's distribution follow its parameters, as far as seen."""
    if hasattr(q, "has_rsample"):
        return bool(q.has_rsample)
    converted, parameters = jax.closure_convert(lambda: protocol.draw(q, jax.random.key(0), 1))
    found = find_jumps(lambda x: converted(*x), parameters)
    is_held = "stop_gradient" in operations(found.staged.jaxpr)
    return all(found.varies) and not found.steps and not is_held


def _slowed(x: Array, shares: Array) -> Array:
    """Draws [n, ...] whose derivatives are scaled by their `shares` [n]."""
    if not is_float(x):
        return x
    factors = jnp.expand_dims(shares, range(1, x.ndim)).astype(x.dtype)
    return lax.stop_gradient(x) + absorbing_product(factors, score(x))


def _log_rests(log_weights: Array) -> Array:
    """For each draw, the log of the share of the weight that the others hold."""
    log_shares = jax.nn.log_softmax(log_weights)
    is_top = jnp.arange(len(log_weights)) == jnp.argmax(log_weights)  # its share may round to 1
    rest_of_top = jax.nn.logsumexp(log_shares, where=~is_top)
    return jnp.where(is_top, rest_of_top, jnp.log1p(-jnp.exp(log_shares)))


def _gains(log_weights: Array, bound: Array) -> Array:
    """The bound less that from the other draws, where they have any weight: VIMCO's signal."""
    if (n := len(log_weights)) == 1:
        return bound[None]
    gains = math.log1p(-1 / n) - _log_rests(log_weights)
    return jnp.where(jnp.isfinite(gains), gains, bound)


def _jackknife(log_weights: Array) -> Array:
    if (n := len(log_weights)) == 1:
        return jnp.full((), jnp.inf, log_weights.dtype)
    spread = _log_rests(log_weights).std()
    return jnp.where(jnp.isnan(spread), jnp.inf, spread * (n - 1) ** 0.5 * student_factor(n))
