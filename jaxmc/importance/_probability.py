"""The probability of a rare event, with derivatives through its boundary."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core import checks
from jaxmc._core.random import keys
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import analysis, driver
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.stopping import check_target
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.trees import PyTree
from jaxmc.distributions._checks.tails import with_rare_components_last
from jaxmc.distributions._interop import protocol
from jaxmc.importance import _derivatives as derivatives
from jaxmc.importance import _targets as targets
from jaxmc.importance._eager import Memo, run
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.causes import G_SATURATES
from jaxmc.importance._estimate.coverage import coverage
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.resolution import is_saturated
from jaxmc.importance._estimate.samplers import Budget
from jaxmc.importance._fitted import fit_frugally, fit_sampler
from jaxmc.importance._fitting.budget import MAX_FRUGAL, MIN_EVENT_BUDGET, check_budget
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._result import FittedEstimate, with_proposal
from jaxmc.importance._spaces import space_of
from jaxmc.importance._targets import Function, Outputs


def probability(
    key: Array,
    g: Callable[[PyTree], Array],
    p: Any,
    *,
    num_samples: int,
    log: bool = False,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> FittedEstimate:
    """Estimate P(g(x) < 0) for x from `p`, however rare the event, with a proposal fitted to it.

    The fit follows falling levels of `g` toward the event (Rubinstein 1997), so `g` should say how
    far a point is from it. Derivatives in the parameters of `p` come from the score. Those in
    parameters of `g`, or in a bound of `p`, are an integral over the boundary g = 0; it is
    estimated by a fourth-order kernel (Gasser et al. 1985), whose bias vanishes with more draws.

    Args:
        key: A PRNG key.
        g: A function from one draw to a scalar, negative in the event.
        p: A distribution.
        num_samples: The budget of evaluations of `g`, fitting included; at least 100. Up to
            4000, the proposal is fitted to a surrogate of `g` and to its design points. A `p`
            with a discrete part has none, and needs 1000.
        log: Return the log of the probability, for values below the range of floats.
        target_stderr: Stop once the result has this standard error. `num_samples` is the budget.
        mesh: Devices to spread the draws over.

    >>> import jax
    >>> import jax.numpy as jnp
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
    if _has_choices(p):
        num_samples = check_budget("for a p with a discrete part, num_samples", num_samples)
    num_samples = check_budget("num_samples", num_samples, MIN_EVENT_BUDGET)
    check_mesh(mesh, "num_samples", 0)  # chunks are padded, so any count will do
    budget = Budget(num_samples, check_target(target_stderr), mesh)
    return report(run(_probability, budget, key, g, with_rare_components_last(p), bool(log)))


@driver
def _probability(
    memo: Memo, budget: Budget, key: Array, g: Function, p: Any, log: bool
) -> FittedEstimate:
    key, space_key = keys.split(fast_key(key))
    point, objective = targets.example_point(p), Objective(is_event=True)
    outputs, g = _read_margin(g, point), targets.as_read(g, False)
    space, reference = space_of(space_key, p)

    if budget.num_draws <= MAX_FRUGAL and not _has_choices(p):
        outputs = outputs._replace(is_safe=False)  # so that no probe calls g beyond the budget
        fit = fit_frugally(memo, key, space, g, outputs, budget)
    else:
        fit = fit_sampler(memo, key, space, g, outputs, objective, budget)
    may_step = outputs.jumps or not protocol.is_pathwise(p)
    saturates = is_saturated(fit.learned.values[0], fit.learned.log_weights, may_step)
    faults = fit.faults | G_SATURATES(saturates) | targets.faults(p)

    integrand = Integrand(
        Partial(_fails, g),
        objective,
        outputs._replace(leaf_varies=[True], jumps=True),
        margins_of(g),
        derivatives.of_event(g, p, space, point, budget.num_draws),
        covers_target=True,
        piles_up=protocol.piles_up(p),
    )
    covered = coverage(p, reference)
    result = estimate(memo, integrand, fit.sampler, log, fit.spent, faults, covered)
    return with_proposal(result, reference, fit.sampler.blend)


def _has_choices(p: Any) -> bool:
    """A rare outcome is a step that a smooth surrogate would pass over."""
    return bool(protocol.standard_size(p)) and not protocol.is_pathwise(p)


@analysis
def _read_margin(g: Function, point: PyTree) -> Outputs:
    checks.check_scalar_output("g", g, point)
    if checks.output_shape("g", g, point).dtype == bool:
        raise TypeError(
            "g must return a number that is negative in the event, not a boolean: for the event "
            "x > 5, return 5 - x"
        )
    return targets.read_outputs(g, point)


def _fails(g: Function, x: PyTree) -> Array:
    return derivatives.indicator(g(x))
