"""Fitting a proposal, to be used for later estimates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core import checks
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.status import Verdict, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.runtime.optimizers import check_optimizer
from jaxmc._core.runtime.progress import interruptible
from jaxmc.distributions._checks.fitting import fittable, judge_fitted, refuse_if_spoiled
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.importance import _targets as targets
from jaxmc.importance._fitting.budget import check_budget, mixture_size, stages_for_fit
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._fitting.parametric import arrays_of, fit_parameters
from jaxmc.importance._fitting.stages import learn
from jaxmc.importance._proposal.adaptive import Adaptive, with_blend
from jaxmc.importance._spaces import evaluator, fit_status, foreign_space
from jaxmc.importance._targets import Function


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Verdict):
    """A fitted proposal. It is a pytree, and carries no derivatives.

    Attributes:
        proposal: A distribution, of the kind that the fit started from.
        history: For each stage, the variance of one draw of |f| p / q over its squared mean; inf
            for a stage with no hit.
        num_evaluations: How often `f` was evaluated.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.
    """

    proposal: Any
    history: Array
    num_evaluations: Array
    status: Array
    details: dict[str, Array]


def fit_proposal(
    key: Array,
    f: Function,
    target: Any,
    proposal: Any = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 30_000,
    log: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a proposal q that makes the variance of f p / q small, for use in `expectation`.

    The best q is proportional to |f| p, or to |f - E f| p if the target is a log density (Owen
    2013, chapter 9). Stages of tempering bring q there from afar, and optax finishes on the
    variance. Several outputs count alike, each at its own scale.

    Args:
        key: A PRNG key. The estimate needs another.
        f: A function of one draw. It may return a pytree of arrays.
        target: A distribution, or a log density of one point, which need not be normalised.
        proposal: Where to start: by default `Adaptive(target)`. Any other distribution that is a
            pytree, a normalising flow for one, has its parameters fitted, and gains no defensive
            share.
        optimizer: Any optax optimiser; by default Adam. It moves the parameters of the library's
            distributions in units of their present scale, and keeps them valid.
        num_samples: The budget of evaluations of `f`; at least 1000.
        log: `f` returns the log of a positive function.
        mesh: Devices to spread the draws over.
        progress: Show a bar over the stages. It needs tqdm, and changes no draw.

    >>> from jaxmc.distributions import Normal
    >>> p = Normal(0.0, 1.0)
    >>> fit = fit_proposal(jax.random.key(0), lambda x: x > 5, p, Normal(0.0, 1.0))
    >>> print(f"{fit.proposal.loc:.0f}")
    5
    """
    check_key(key)
    checks.check_callable("f", f)
    targets.check_target(target, proposal, log)
    optimizer = check_optimizer(optimizer)
    num_samples = check_budget("num_samples", num_samples)
    check_mesh(mesh, "num_samples", 0)
    options = optimizer, num_samples, bool(log), mesh, bool(progress)
    with interruptible(progress):
        fit = _fit(key, f, confined_density(target), proposal, *options)
        return report(refuse_if_spoiled(fit))


@compiled
def _fit(
    key: Array,
    f: Function,
    target: Any,
    proposal: Any,
    optimizer: optax.GradientTransformation | None,
    budget: int,
    log: bool,
    mesh: Mesh | None,
    progress: bool,
) -> Fit:
    key, reference_key = jax.random.split(fast_key(key))
    goal, stages = Goal(checks.is_distribution(target), log), stages_for_fit(budget)
    if proposal is None:
        reference = targets.reference_for(reference_key, target)
        count, _ = mixture_size(protocol.standard_size(reference) or 1, stages.size)
        proposal = Adaptive(reference, num_components=count)
    arrays, combine = arrays_of(proposal if isinstance(proposal, Adaptive) else fittable(proposal))
    start, point = combine(lax.stop_gradient(arrays)), targets.example_point(proposal)
    checks.output_shape("f", f, point)
    f = targets.as_read(f, log)

    options = optimizer, mesh, progress
    if isinstance(start, Adaptive):
        evaluate = evaluator(foreign_space(start.reference, target), f)
        blend, pool, history, worst_nan = detached(
            lambda: learn(key, evaluate, goal, start._blend, stages, start.family, *options)
        )
        fitted, values, log_weights = with_blend(start, blend), pool.sample.values, pool.log_weights
    else:
        log_target = targets.log_density(target, point)
        arrays, history, values, log_weights, worst_nan = detached(
            lambda: fit_parameters(key, f, log_target, goal, start, stages, *options)
        )
        fitted = combine(arrays)
    status = fit_status(goal, values, log_weights, worst_nan)
    faults, details = judge_fitted(targets.base(proposal), fitted)
    status |= faults | targets.faults(target)
    details["relative_variance"] = history[-1]
    return Fit(fitted, history, jnp.int32(stages.cost), status, details)
