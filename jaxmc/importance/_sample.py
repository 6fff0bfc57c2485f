"""Weighted draws."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached, replace_uncounted
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import report, run_checks
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import check_mesh, spread
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.statistics.precision import flag_coarse, flag_density, pick_typical
from jaxmc._core.trees import PyTree, to_last_axis
from jaxmc.diagnostics._pareto import pareto_smooth
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.overhang import CUT_OFF, TOLERANCE
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.distributions._math.rounding import flag_weights
from jaxmc.importance import _targets as targets
from jaxmc.importance._draws import WeightedDraws, kish_ess, weighted_draws
from jaxmc.importance._estimate.causes import POOR_OVERLAP, hardly_overlaps
from jaxmc.importance._estimate.coverage import check_atoms, coverage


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
    targets.check_density(target, point)
    log_target, _ = targets.guarded_density(target, point)

    def draw() -> tuple[PyTree, Array]:
        draws, log_ratio = spread(targets.draw_over_base(proposal, fast_key(key), n), mesh)
        return draws, jax.vmap(partial(targets.log_weight, target, base))(draws) - log_ratio

    def run() -> WeightedDraws:
        draws, log_weights = detached(draw)
        status, ess = targets.faults(target, proposal), jnp.maximum(kish_ess(log_weights), 1)
        log_error = jax.nn.logsumexp(log_weights, b=1 / n) - jnp.log(ess) / 2
        points = pick_typical(to_last_axis(draws), log_weights, min(NUM_GROUPS, n))
        covered = coverage(target, base)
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
