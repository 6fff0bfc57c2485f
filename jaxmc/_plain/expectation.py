"""The plain estimator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.continuity.description import describe_function
from jaxmc._core.gradients.outcome import Outcome, merge, with_outcome
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import report, run_checks
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import check_mesh, spread
from jaxmc._core.statistics.baseline import leave_one_out
from jaxmc._core.statistics.moments import (
    CONSTANT_OUTPUT,
    POWER_TAIL,
    Moments,
    Until,
    accumulate,
    has_no_hits,
)
from jaxmc._core.statistics.precision import flag_coarse
from jaxmc._core.statistics.stopping import (
    Target,
    check_target,
    flag_missed,
    largest_chunk,
    may_stop,
)
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach
from jaxmc._core.statistics.tails.unseen import count_probes, is_outweighed, judged, widen
from jaxmc._core.trees import PyTree, matmul, ravel, take, to_last_axis
from jaxmc._plain import controls
from jaxmc._plain.boundary import boundary_terms
from jaxmc._plain.choices import choice_terms
from jaxmc._plain.designs import Design, check_has_map, differentiable_draws
from jaxmc._plain.differences import plan_differences
from jaxmc._plain.source import make_source
from jaxmc._plain.sweep import Sweep
from jaxmc._plain.tails import tail_terms
from jaxmc.distributions._base import Univariate
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._checks.tails import probe_charge, probe_distribution
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.rounding import flag_bias, rounding_bias

Function = Callable[[PyTree], PyTree]


def expectation(
    key: Array,
    f: Function,
    p: Any,
    *,
    num_samples: int,
    qmc: bool = False,
    antithetic: bool = False,
    control_variates: Function | None = None,
    gradient: str = "auto",
    target_stderr: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the mean of `f(x)` over draws x from `p`, in chunks and so in constant memory.

    Args:
        key: A PRNG key.
        f: A function of one draw. It may return a pytree of arrays.
        p: A distribution.
        num_samples: The budget of evaluations of `f`.
        qmc: Use 8 to 15 independent scrambles of 2**k Sobol points (Owen 1995), which converge
            faster for a smooth `f`. They spend at least 8/9 of the budget, and all of a power of 2.
            For Gaussian inputs one of them goes to finding the directions that matter.
        antithetic: Draw in mirrored pairs, which cancels the odd part of `f`.
        control_variates: A function of one draw whose outputs have mean zero. The multiple of them
            that best predicts `f` is subtracted from the value; derivatives are left as they are.
        gradient: How derivatives in the parameters of `p` are estimated (Mohamed et al. 2020):
            "pathwise", "score", or "auto" for the one that is valid and less noisy.
        target_stderr: Stop once every output has this standard error. `num_samples` is the budget.
        mesh: Devices to spread the draws over.

    Returns:
        An `Estimate` whose `value` and `stderr` are shaped like the output of `f`.

    >>> from jaxmc.distributions import Normal
    >>> def second_moment(scale):
    ...     p = Normal(0.0, scale)
    ...     return expectation(jax.random.key(0), jnp.square, p, num_samples=2**14, qmc=True).value
    >>> print("{:.1f} {:.1f}".format(*jax.value_and_grad(second_moment)(3.0)))
    9.0 6.0
    """
    check_key(key)
    checks.check_callable("f", f)
    checks.check_distribution("p", p)
    checks.check_option("qmc", qmc, (False, True))
    checks.check_option("antithetic", antithetic, (False, True))
    checks.check_option("gradient", gradient, ("auto", "pathwise", "score"))
    num_samples = checks.check_count("num_samples", num_samples, minimum=2 if antithetic else 1)
    check_mesh(mesh, "num_samples", 0)  # chunks are padded, so any count will do
    if control_variates is not None:
        checks.check_callable("control_variates", control_variates)
    if qmc or antithetic:
        check_has_map(p)
    options = num_samples, bool(qmc), bool(antithetic), gradient, check_target(target_stderr), mesh
    return report(_expectation(key, f, p, control_variates, *options))


@compiled
def _expectation(
    key: Array,
    f: Function,
    p: Any,
    control: Function | None,
    budget: int,
    qmc: bool,
    antithetic: bool,
    gradient: str,
    tolerance: Target,
    mesh: Mesh | None,
) -> Estimate:
    key, pilot_key = jax.random.split(fast_key(key))
    f, point = in_parts(f), protocol.example_draw(p)
    like = checks.output_shape("f", f, point)
    size = sum(leaf.size for leaf in jax.tree.leaves(like))
    guarded, found = Followed("f", lambda x: ravel(f(x)), point), describe_function(f, point)
    differences = plan_differences(pilot_key, guarded, p, point, budget)
    guarded, p = differences.f, differences.p
    evaluate: Function = guarded
    pilot = 0
    if control is not None:
        evaluate, pilot = _with_controls(pilot_key, guarded, control, p, point, budget)

    at_a_time = min(chunk_size(footprint(evaluate, point)), largest_chunk(tolerance, budget))
    design = Design(qmc, antithetic, at_a_time, tolerance is not None, mesh)
    reach = Reach.of(budget, guarded.found.is_safe, may_stop=tolerance is not None)
    left = budget - pilot - probe_charge(p, reach)
    source = make_source(key, guarded, p, design, left)
    tail_key, margins = jax.random.fold_in(pilot_key, 1), [margins_of(guarded.plain)]
    tails = probe_distribution(tail_key, p, evaluate, margins, reach, source.placement)
    pilot, probed = pilot + reach.is_charged * count_probes(tails), tails and tails.values
    layout = source.layout
    estimator = differentiable_draws(guarded, p, point, gradient, layout.total)
    has_jump = any(guarded.found.outputs)
    has_no_atom = isinstance(p, Univariate) and protocol.is_pathwise(p)  # a covariance may hold a 0

    def chunk(carry: tuple[Array, Array, Outcome], index: Array) -> tuple[PyTree, Array, Array]:
        bias, coarse, _ = carry
        noise, log_weights = source.noise(index)
        draws, log_prob = spread(estimator.draw(noise, layout.rows * layout.groups), mesh)
        draws = materialize(draws)
        values = jax.vmap(evaluate)(draws).reshape(layout.rows, layout.groups, -1)
        if protocol.piles_up(p):
            shares = jnp.full(len(log_prob), 1 / layout.total, bias.dtype)
            bias += rounding_bias(guarded, to_last_axis(draws), shares)
        # A few draws tell, but picking them would gather them from the devices of a mesh.
        few = to_last_axis(draws if mesh else take(draws, slice(layout.groups)))
        count = layout.total if tolerance is None else (index + 1.0) * len(log_prob)
        coarse |= flag_coarse(few, count, jumps=has_jump, continuous=has_no_atom)
        log_weights = (score(log_prob) + log_weights).reshape(values.shape[:2])
        return (
            (bias, coarse, estimator.outcome(draws, log_prob)),
            values.swapaxes(1, 2),
            log_weights,
        )

    reported = slice(size) if control is None else slice(size, 2 * size)

    def is_precise(_: PyTree, moments: Moments, count: Array) -> Array:
        def with_tails() -> tuple[Array, Array]:
            unseen = source.unseen(tails, moments, count)
            error = source.error(moments, count, unseen)[reported]
            return error, is_outweighed(unseen, moments.stderr)[:size]

        error, missed = source.error(moments, count)[reported], has_no_hits(found, moments, probed)
        return may_stop(tolerance, like, moments.of(reported), error, missed, with_tails)

    until = None if tolerance is None else Until(is_precise, qmc)
    start = jnp.zeros(size), jnp.int32(0), Outcome().as_arrays()
    wanted = layout.total // source.cost
    (bias, coarse, outcome), moments, count = accumulate(chunk, start, layout.chunks, wanted, until)
    value, replicates = leave_one_out(moments)
    unseen = source.unseen(tails, lax.stop_gradient(moments), count)
    stderr, spent = source.error(moments, count, unseen)[reported], count * source.cost
    status = moments.status | protocol.faults(p) | agreement.score_faults(p) | coarse
    if control is not None:
        status |= controls.check_means(moments.mean[2 * size :], moments.stderr[2 * size :])
        value, replicates = (
            lax.stop_gradient(x[reported]) + (x - lax.stop_gradient(x))[:size]
            for x in (value, replicates)
        )
    doubts, details = run_checks(
        (POWER_TAIL, moments.has_power_tail), (CONSTANT_OUTPUT, has_no_hits(found, moments, probed))
    )
    doubts |= flag_bias(bias * (layout.total / count), stderr)
    mean, taken = lax.stop_gradient(value), layout.total if tolerance is None else spent
    sweep = Sweep.of(jax.random.fold_in(key, layout.chunks), layout, taken, mesh)
    zeros = jnp.zeros_like(replicates)
    for terms, found_of_terms in (
        boundary_terms(sweep, guarded, mean, p, estimator),
        choice_terms(sweep, guarded, zeros, p, estimator),
        differences.terms(sweep, zeros),
    ):
        zeros, outcome = zeros + terms, merge(outcome, found_of_terms)
    value, replicates = value + zeros.mean(1), replicates + zeros
    if qmc:
        replicates += tail_terms(tail_key, tails, guarded, mean, estimator, source, count)

    gain = jnp.where(stderr > 0, widen(moments.stderr, unseen)[:size] / stderr, 1) ** 2
    estimate = make_estimate(
        like,
        value,
        stderr,
        replicates,
        ess=count * gain.min(),
        num_evaluations=add_counts(spent, pilot + source.pilot),
        status=status,
        details=source.details | details,
    )
    estimate = judged(estimate, doubts, is_outweighed(unseen, moments.stderr)[:size])
    outcomes = outcome, Outcome(by_pathwise=guarded.has_slope())
    return with_outcome(flag_missed(estimate, tolerance), *outcomes, anchor=guarded.anchor())


def _with_controls(
    key: Array, f: Function, control: Function, p: Any, point: PyTree, budget: int
) -> tuple[Function, int]:
    """A function that gives f, f less the fitted controls, and the controls; and the draws spent.

    Only the first part is differentiated: a mean that the user wrote as a number does not follow
    the parameters, and would bias the gradient.
    """
    shapes = checks.output_shape("control_variates", control, point)
    pilot = controls.pilot_size(budget, sum(leaf.size for leaf in jax.tree.leaves(shapes)))

    def both(x: PyTree) -> tuple[Array, Array]:
        return f(x), detached(lambda: ravel(control(x)))

    def fit() -> Array:
        batch = chunk_size(footprint(both, point))
        return controls.coefficients(*lax.map(both, protocol.draw(p, key, pilot), batch_size=batch))

    slopes = detached(fit)

    def evaluate(x: PyTree) -> Array:
        values, zeros = both(x)
        return jnp.concatenate([values, values - matmul(zeros, slopes), zeros])

    return evaluate, pilot
