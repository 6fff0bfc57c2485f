"""Weighted draws and expectations."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.rules import detached, lazy_score, replace_uncounted
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import report, run_checks
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import check_mesh, spread
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.statistics.moments import NUM_GROUPS
from jaxmc._core.statistics.precision import flag_coarse, flag_density, pick_typical
from jaxmc._core.statistics.stopping import Target, check_target
from jaxmc._core.statistics.tails.probe import Reach
from jaxmc._core.trees import PyTree, to_last_axis
from jaxmc.diagnostics._pareto import pareto_smooth
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.overhang import CUT_OFF, TOLERANCE
from jaxmc.distributions._checks.tails import probed_dimension
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.distributions._math.rounding import flag_weights
from jaxmc.importance import _targets as targets
from jaxmc.importance._draws import WeightedDraws, kish_ess, weighted_draws
from jaxmc.importance._estimate.average import estimate
from jaxmc.importance._estimate.causes import POOR_OVERLAP, hardly_overlaps
from jaxmc.importance._estimate.coverage import check_atoms, coverage
from jaxmc.importance._estimate.resolution import Ends, less_probes
from jaxmc.importance._estimate.samplers import independent_stream, quasi_stream
from jaxmc.importance._estimate.terms import Integrand
from jaxmc.importance._fitting.budget import check_budget
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._proposal.adaptive import Adaptive
from jaxmc.importance._spaces import foreign_space, own_space, prepare
from jaxmc.importance._targets import Function


def sample(
    key: Array,
    target: Any,
    proposal: Any,
    *,
    num_samples: int,
    smooth: bool = False,
    mesh: Mesh | None = None,
) -> WeightedDraws:
    """Draw independently from `proposal`, and weight each draw by target / proposal.

    Args:
        key: A PRNG key.
        target: A distribution, or a log density of one point, which need not be normalised.
        proposal: A distribution that is positive wherever the target is.
        num_samples: The number of draws.
        smooth: Pareto-smooth the largest weights (Vehtari et al. 2024).
        mesh: Devices to spread the draws over.

    Returns:
        `WeightedDraws`. The draws are held fixed; the log weights carry the target's derivatives.

    >>> from jaxmc.distributions import Cauchy
    >>> draws = sample(jax.random.key(0), lambda x: -x**2 / 2, Cauchy(0.0, 1.0), num_samples=9999)
    >>> print(f"{draws.resample(jax.random.key(1), 5000).std():.1f}")
    1.0
    """
    check_key(key)
    checks.check_distribution("proposal", proposal)
    targets.check_target(target, proposal)
    checks.check_option("smooth", smooth, (False, True))
    num_samples = checks.check_count("num_samples", num_samples)
    check_mesh(mesh, "num_samples", num_samples)
    options = num_samples, bool(smooth), mesh
    return report(_sample(key, confined_density(target), proposal, *options))


@compiled
def _sample(
    key: Array, target: Any, proposal: Any, n: int, smooth: bool, mesh: Mesh | None
) -> WeightedDraws:
    point, base = targets.example_point(proposal), targets.base(proposal)
    log_target = targets.log_density(target, point)

    def draw() -> tuple[PyTree, Array]:
        if isinstance(proposal, Adaptive):
            drawn = proposal._draw(fast_key(key), n)
        else:
            drawn = protocol.draw(proposal, fast_key(key), n), jnp.zeros(n)
        draws, log_ratio = spread(drawn, mesh)
        return draws, jax.vmap(partial(targets.log_weight, log_target, base))(draws) - log_ratio

    def run() -> WeightedDraws:
        draws, log_weights = detached(draw)
        status, ess = targets.faults(target, proposal), jnp.maximum(kish_ess(log_weights), 1)
        log_error = jax.nn.logsumexp(log_weights, b=1 / n) - jnp.log(ess) / 2
        points = pick_typical(to_last_axis(draws), log_weights, min(NUM_GROUPS, n))
        covered = coverage(targets.base(target), log_target, base)
        is_cut, is_apart = covered.is_narrow(log_error), hardly_overlaps(ess, n)
        if covered.overhang is not None:
            is_cut |= covered.overhang(points, n).mass > TOLERANCE / jnp.sqrt(ess)
        found, causes = run_checks((CUT_OFF, is_cut), (POOR_OVERLAP, is_apart))
        imprecise = flag_coarse(points, ess)
        if not isinstance(target, Distribution):
            imprecise |= flag_density(log_target, points)
        atoms, of_atoms = check_atoms(targets.base(target), base)
        status |= covered.status | atoms | found | jnp.where(is_apart, 0, imprecise)
        if log_ratio := targets.doubtful_ratio(target, proposal):
            status |= flag_weights(log_ratio, to_last_axis(draws), jax.nn.softmax(log_weights))
        counted = log_weights != -jnp.inf
        log_weights += lazy_score(jax.vmap(log_target), replace_uncounted(draws, counted))
        log_weights = pareto_smooth(log_weights) if smooth else log_weights
        weighted = weighted_draws(draws, log_weights, status)
        return dataclasses.replace(weighted, details=weighted.details | causes | of_atoms)

    check_peak(f"{n} weighted draws", run, n * footprint(log_target, point), IN_PARTS, mesh)
    return run()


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
        integrand, and `weights_pareto_k`.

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
    options = num_samples, bool(log), bool(smooth), check_target(target_stderr), mesh
    return report(_expectation(key, f, confined_density(target), proposal, *options))


@compiled
def _expectation(
    key: Array,
    f: Function,
    target: Any,
    proposal: Any,
    budget: int,
    log: bool,
    smooth: bool,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    key, space_key = jax.random.split(fast_key(key))
    point = targets.example_point(target if proposal is None else proposal)
    f = in_parts(f)
    outputs = targets.read_outputs(f, point, log)
    goal = Goal(normalized=checks.is_distribution(target), is_log=log)
    status, spent = targets.faults(target, proposal, normalized=goal.normalized), 0
    reference = targets.base(proposal)
    followed = targets.integrand(f, point, log)
    if proposal is None:
        space = own_space(space_key, target, followed, budget)
        log_target, density = targets.plain_log_density(target), space.density
    else:
        log_target, density = targets.followed_density(target, point, followed.is_in_cells)

    if proposal is None:
        fitted = targets.as_read(f, log), goal, less_probes(budget, log), tolerance, mesh
        stream, _, spent, fit_status = prepare(key, space, *fitted)
        locate, status = space.locate, status | fit_status
        reference = targets.reference_for(space_key, target)
    elif isinstance(proposal, Adaptive):
        space = foreign_space(proposal.reference, target, followed.is_in_cells)
        sizes = budget, footprint(f, point), tolerance, mesh
        stream = quasi_stream(key, space.place, space.point_at, space.gap, proposal._blend, *sizes)
    else:
        elements = footprint(lambda x: (f(x), log_target(x)), point)
        log_weight = partial(targets.log_weight, log_target, proposal)
        is_safe = all(fn.found.is_safe for fn in (followed, density) if fn)
        reach = Reach.of(budget, is_safe, may_stop=tolerance is not None)
        options = (
            budget - reach.charge(probed_dimension(proposal)),
            elements,
            smooth,
            tolerance,
            mesh,
        )
        stream = independent_stream(key, log_weight, proposal, *options)

    integrand = Integrand(
        targets.as_read(followed, log),
        locate if proposal is None else lambda x: (x, lazy_score(log_target, x)),
        goal,
        outputs,
        (followed, density),
        covers_target=proposal is None,
        piles_up=protocol.piles_up((target, proposal)),
        log_ratio=targets.doubtful_ratio(target, proposal),
        ends=Ends.of(target) if stream.is_quasi else None,
        log_density=None if isinstance(target, Distribution) else log_target,
    )
    log_f = integrand.log_f if goal.normalized else None
    covered = coverage(targets.base(target), log_target, reference, log_f)

    atoms, of_atoms = check_atoms(targets.base(target), reference)

    def run() -> Estimate:
        found = estimate(
            integrand, stream, log=log, spent=spent, status=status | atoms, coverage=covered
        )
        return dataclasses.replace(found, details=found.details | of_atoms)

    if smooth:
        remedy = "smooth=True stores all draws, so ask for fewer or leave it out"
        check_peak(f"smoothing {budget} draws", run, budget * elements, remedy, mesh)
    return run()
