"""Expectations, from a given proposal or a fitted one."""

from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.continuity.description import describe_function, largest_array
from jaxmc._core.random import keys
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import analysis, driver, phase
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.runtime.memory import check_peak
from jaxmc._core.statistics.stopping import check_target
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach
from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.tails import probe_charge, with_rare_components_last
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.importance import _derivatives as derivatives
from jaxmc.importance import _targets as targets
from jaxmc.importance._eager import Memo, run
from jaxmc.importance._ends import Ends
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._estimate.coverage import check_atoms, coverage
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.resolution import less_probes
from jaxmc.importance._estimate.samplers import Budget, IndependentSampler, Sampler, SobolSampler
from jaxmc.importance._fitted import fit_sampler
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._proposal.adaptive import Adaptive
from jaxmc.importance._result import with_proposal
from jaxmc.importance._spaces import ReferenceSpace, space_of
from jaxmc.importance._targets import Function, Outputs


def expectation(
    key: Array,
    f: Function,
    target: Any,
    proposal: Any = None,
    *,
    num_samples: int,
    log: bool = False,
    smooth: bool = False,
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the mean of `f` under `target` from weighted draws, in constant memory.

    Args:
        key: A PRNG key.
        f: A function of one draw. It may return a pytree of arrays.
        target: A distribution, for the mean of w f; or a log density of one point, which need not
            be normalised, for the sum of w f over the sum of w (Owen 2013, chapter 9).
        proposal: A distribution that is positive wherever f times the target is not zero. An
            `Adaptive` one is drawn on scrambled Sobol points. With None, one is fitted first.
        num_samples: The budget of evaluations of `f`, any fitting included.
        log: `f` returns the log of a positive function, and the result is the log of its mean.
        smooth: Pareto-smooth the largest weights, which holds all the draws in memory.
        target_stderr: Stop once every output has this standard error. `num_samples` is the budget.
        mesh: Devices to spread the draws over.

    Returns:
        An `Estimate` shaped like the output of `f`. Its `details` hold `pareto_k`, of the weighted
        integrand, and `weights_pareto_k`. If it fitted a proposal, that is its `proposal`.

    >>> import jax
    >>> from jaxmc.distributions import Normal
    >>> p, q = Normal(0.0, 1.0), Normal(5.0, 1.0)
    >>> tail = expectation(jax.random.key(0), lambda x: x > 5, p, q, num_samples=1_000_000)
    >>> print(f"{tail.value:.1e}")
    2.9e-07
    """
    check_key(key)
    checks.check_callable("f", f)
    targets.check_target(target, proposal, log)
    checks.check_option("smooth", smooth, (False, True))
    if smooth and (proposal is None or isinstance(proposal, Adaptive)):
        raise ValueError("smooth=True is for given proposals; an Adaptive one bounds its weights")
    if smooth and target_stderr is not None:
        raise ValueError("smooth=True takes all draws at once, so it cannot stop at target_stderr")
    check = check_budget if proposal is None else checks.check_count
    num_samples = check("num_samples", num_samples)
    check_mesh(mesh, "num_samples", 0)  # chunks are padded, so any count will do
    budget = Budget(num_samples, check_target(target_stderr), mesh)
    target = confined_density(with_rare_components_last(target))
    arguments = key, f, target, proposal, bool(log), bool(smooth)
    if smooth:  # all its work is in one program, which a bare pass would only repeat
        return report(_expectation({}, budget, *arguments))
    return report(run(_expectation, budget, *arguments))


@driver
def _expectation(
    memo: Memo,
    budget: Budget,
    key: Array,
    f: Function,
    target: Any,
    proposal: Any,
    log: bool,
    smooth: bool,
) -> Estimate:
    key, space_key = keys.split(fast_key(key))
    f, point = in_parts(f), targets.example_point(target if proposal is None else proposal)
    outputs, read = targets.read_outputs(f, point, log), targets.as_read(f, log)
    objective = Objective(normalized=checks.is_distribution(target), is_log=log)
    faults = Faults(targets.faults(target, proposal, objective.normalized), {})
    space, reference = (
        space_of(space_key, target) if proposal is None else (None, targets.base(proposal))
    )
    if reference is not target or proposal is not None:
        outputs = _with_density(outputs, target, point)

    spent: Array | int
    if space is None:
        sampler, spent = _sampler_of(key, target, proposal, outputs, budget, smooth), 0
    else:
        left = budget._replace(num_draws=less_probes(budget.num_draws, log))
        sampler, learned, spent, of_fit = fit_sampler(
            memo, key, space, read, outputs, objective, left
        )
        faults |= of_fit

    integrand = Integrand(
        read,
        objective,
        outputs,
        margins_of(targets.as_read(f, False)),
        derivatives.of_mean(f, target, space, point, log, budget.num_draws),
        covers_target=proposal is None,
        piles_up=protocol.piles_up((target, proposal)),
        log_ratio=targets.doubtful_ratio(target, proposal),
        ends=Ends.of(target) if isinstance(sampler, SobolSampler) else None,
        log_density=None if isinstance(target, Distribution) else targets.log_density(target),
    )
    covered = coverage(target, reference, integrand.log_f if objective.normalized else None)
    faults |= check_atoms(targets.base(target), reference)
    arguments = integrand, sampler, log, spent, faults, covered
    result = _estimate_at_once(*arguments) if smooth else estimate(memo, *arguments)
    return result if space is None else with_proposal(result, reference, learned.fitted)


@analysis
def _with_density(outputs: Outputs, target: Any, point: PyTree) -> Outputs:
    """Allow for the target's density, which is evaluated at every point that `f` is."""
    targets.check_density(target, point)
    log_target = targets.log_density(target)
    return outputs._replace(
        is_safe=outputs.is_safe and describe_function(log_target, point).is_safe,
        footprint=max(outputs.footprint, largest_array(log_target, point)),
    )


def _sampler_of(
    key: Array, target: Any, proposal: Any, outputs: Outputs, budget: Budget, smooth: bool
) -> Sampler:
    if isinstance(proposal, Adaptive):
        space = ReferenceSpace(proposal.reference, target)
        return SobolSampler.of(key, space, proposal._blend, budget, outputs.footprint)
    reach = Reach.of(budget.num_draws, outputs.is_safe, may_stop=budget.tolerance is not None)
    left = budget.num_draws - probe_charge(proposal, reach)
    budget = budget._replace(num_draws=left)
    return IndependentSampler.of(key, target, proposal, smooth, budget, outputs.footprint)


@phase
def _estimate_at_once(integrand: Integrand, sampler: Sampler, *rest: Any) -> Estimate:
    """Run `estimate` on one chunk with all the draws, if that fits in memory."""
    at_once, (count, _, mesh) = lambda: estimate({}, integrand, sampler, *rest), sampler.budget
    remedy = "smooth=True stores all draws, so ask for fewer or leave it out"
    check_peak(
        f"smoothing {count} draws", at_once, count * integrand.outputs.footprint, remedy, mesh
    )
    return at_once()
