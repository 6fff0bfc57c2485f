"""The probability of a rare event, with derivatives through its boundary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.gradients.boundary.checks import Failures, add_failures, is_rough_at
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.kernels import smooth_step
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.rules import score
from jaxmc._core.jaxpr.staging import if_differentiated
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.bisection import bisect
from jaxmc._core.statistics.stopping import Target, check_target
from jaxmc._core.trees import PyTree, as_float
from jaxmc.distributions._interop import protocol
from jaxmc.importance import _targets as targets
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.coverage import coverage
from jaxmc.importance._estimate.resolution import flag_saturated
from jaxmc.importance._estimate.terms import Integrand
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._fitting.pool import Pool
from jaxmc.importance._spaces import own_space, prepare


def probability(
    key: Array,
    g: Callable[[PyTree], Array],
    p: Any,
    *,
    num_samples: int,
    log: bool = False,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate P(g(x) < 0) for x from `p`, however rare the event, with a proposal fitted to it.

    The fit follows falling levels of `g` toward the event (Rubinstein 1997), so `g` should say how
    far a point is from it. Derivatives in the parameters of `p` come from the score. Those in
    parameters of `g`, or in a bound of `p`, are an integral over the boundary g = 0; it is
    estimated by a fourth-order kernel (Gasser et al. 1985), whose bias vanishes with more draws.

    Args:
        key: A PRNG key.
        g: A function from one draw to a scalar, negative in the event.
        p: A distribution.
        num_samples: The budget of evaluations of `g`, fitting included; at least 1000.
        log: Return the log of the probability, for values below the range of floats.
        target_stderr: Stop once the result has this standard error. `num_samples` is the budget.
        mesh: Devices to spread the draws over.

    >>> from jaxmc.distributions import Normal
    >>> p = Normal(jnp.zeros(2), 1.0)
    >>> failure = probability(jax.random.key(0), lambda x: 3 - x[0] * x[1], p, num_samples=100_000)
    >>> print(f"{failure.value:.4f}")
    0.0098
    """
    check_key(key)
    checks.check_callable("g", g)
    checks.check_distribution("p", p)
    checks.check_option("log", log, (False, True))
    num_samples = check_budget("num_samples", num_samples)
    check_mesh(mesh, "num_samples", 0)  # chunks are padded, so any count will do
    return report(
        _probability(key, g, p, num_samples, bool(log), check_target(target_stderr), mesh)
    )


@compiled
def _probability(
    key: Array,
    g: Callable[[PyTree], Array],
    p: Any,
    budget: int,
    log: bool,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    key, space_key = jax.random.split(fast_key(key))
    point = targets.example_point(p)
    checks.check_scalar_output("g", g, point)
    if checks.output_shape("g", g, point).dtype == bool:
        raise TypeError(
            "g must return a number that is negative in the event, not a boolean: for the event "
            "x > 5, return 5 - x"
        )
    followed = Followed("g", lambda x: as_float(g(x)), point, Kind.EVENT)
    has_jump = any(followed.found.outputs)
    space = own_space(
        space_key, p, followed if protocol.support_parameters(p, point) else None, budget
    )
    goal = Goal(is_event=True)
    stream, learned, spent, status = prepare(key, space, g, goal, budget, tolerance, mesh)
    bandwidth = _bandwidth(learned.pool, budget)

    def indicator(x: PyTree) -> Array:
        margin = followed(x)
        smoothed = smooth_step(-margin / bandwidth)
        return jnp.where(jnp.isnan(margin), jnp.nan, margin < 0) + score(smoothed)

    outputs = targets.Outputs(bandwidth, np.ones(1, bool), jumps=True)
    integrand = Integrand(
        indicator,
        space.locate,
        goal,
        outputs,
        (followed, None),
        covers_target=True,
        piles_up=protocol.piles_up(p),
    )
    may_step = has_jump or not protocol.is_pathwise(p)
    status |= flag_saturated(learned.pool.sample.values[0], learned.pool.log_weights, may_step)
    status |= targets.faults(p)
    log_p = targets.plain_log_density(p)
    covered = coverage(p, log_p, targets.reference_for(space_key, p))
    result = estimate(integrand, stream, log=log, spent=spent, status=status, coverage=covered)
    band = learned.pool.sample.values[0] / bandwidth, learned.pool.log_weights
    is_rough = if_differentiated(lambda _, band: is_rough_at(*band), followed.inputs[1], band)
    return add_failures(result, [Failures(rough_band=is_rough)])


def _bandwidth(pool: Pool, budget: int) -> Array:
    """A band about g = 0 that holds a set share of the mass of the event, or of its complement."""
    margins = pool.sample.values[0]
    log_event, log_rest = (
        jax.nn.logsumexp(pool.log_weights, where=side) for side in (margins < 0, margins >= 0)
    )
    weights = jnp.exp(jnp.minimum(pool.log_weights - jnp.minimum(log_event, log_rest), 0))
    share = min(0.4 * (budget / 1e5) ** -0.2, 0.8)

    def is_narrow(log_width: Array) -> Array:
        return jnp.sum(weights, where=jnp.abs(margins) < jnp.exp(log_width)) < share

    reach = jnp.array(80, margins.dtype)
    return jnp.exp(bisect(is_narrow, -reach, reach, 14)[0])
