"""Fitting a proposal, to be used for later estimates."""

import dataclasses
from typing import Any

import jax
import optax
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core import checks
from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random import keys
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.status import Check, Status, Verdict, report
from jaxmc._core.runtime.compile import driver, phase
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.runtime.optimizers import check_optimizer
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.trees import PyTree, ravel
from jaxmc.distributions._checks.fitting import fittable, judge_fitted, refuse_if_spoiled
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.importance import _targets as targets
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._fitted import judge_fit, with_flow
from jaxmc.importance._fitting.budget import (
    check_budget,
    may_reshape,
    mixture_size,
    split_fit_for_flow,
    stages_for_fit,
)
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._fitting.parametric import arrays_of, fit_parameters
from jaxmc.importance._fitting.reshape import reshape
from jaxmc.importance._fitting.stages import Learned, Task, learn
from jaxmc.importance._proposal.adaptive import Adaptive, fitted_as
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._spaces import ReferenceSpace, evaluate
from jaxmc.importance._targets import Function

_LEAST_ESS = 25  # of the last stage. With fewer, its variance is mostly unseen.
_OF_LITTLE_USE = Check(
    "is_of_little_use",
    Status.HEAVY_TAILS,
    "a few draws of the fitted proposal carry all the weight: raise num_samples, or start from a "
    "proposal that has the shape of the integrand, such as a mixture of its channels",
)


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


@driver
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
    key, reference_key = keys.split(fast_key(key))
    objective, stages = Objective(checks.is_distribution(target), log), stages_for_fit(budget)
    if proposal is None:
        reference = targets.reference_for(reference_key, target)
        count, _ = mixture_size(protocol.standard_size(reference) or 1, stages.size)
        proposal = Adaptive(reference, num_components=count)
    arrays, combine = arrays_of(proposal if isinstance(proposal, Adaptive) else _fittable(proposal))
    start, point = combine(xp.stop_gradient(arrays)), targets.example_point(proposal)
    outputs, f = targets.read_outputs(f, point), targets.as_read(f, log)
    targets.check_density(target, point)

    if isinstance(start, Adaptive):
        at_normals = Partial(evaluate, ReferenceSpace(start.reference, target), f)
        task = Task(at_normals, outputs.count, objective, stages, mesh, start.family, optimizer)
        blend, is_safe = start._blend._replace(flow=None), outputs.is_safe
        learned, faults, spent = detached(
            lambda: _adapt(key, task, blend, budget, is_safe, progress)
        )
        fitted = fitted_as(start.reference, learned.fitted, start.family)
    else:
        at_point = Partial(_evaluate_point, f, target)
        task = Task(at_point, outputs.count, objective, stages, mesh, optimizer=optimizer)
        learned = detached(lambda: fit_parameters(key, task, start, progress))
        fitted, faults, spent = combine(learned.fitted), judge_fit(objective, learned), stages.cost
    faults |= _judge_fitted(targets.base(proposal), targets.base(fitted))
    is_useless = learned.history[-1] > max(stages.size / _LEAST_ESS, _LEAST_ESS)
    faults |= _OF_LITTLE_USE(is_useless & (faults.status == 0))
    faults |= targets.faults(target), {"relative_variance": learned.history[-1]}
    return Fit(fitted, learned.history, xp.int32(spent), xp.asarray(faults.status), faults.details)


def _adapt(
    key: Array, task: Task, start: Blend, budget: int, is_safe: bool, progress: bool
) -> tuple[Learned, Faults, Array | int]:
    """Fit the simple families, and then a flow if it is asked for or may be needed."""
    dimension = start.components.loc.shape[1]
    if task.family != "flow" and not (task.family == "auto" and may_reshape(budget, dimension)):
        learned = learn(key, task, start, progress)
        return learned, judge_fit(task.objective, learned), task.stages.cost
    stages, reserve = split_fit_for_flow(budget, task.family == "flow")
    task = task._replace(stages=stages)
    simple = learn(key, task, start, progress)
    new = reshape(keys.fold_in(key, MAX_COUNT), task, simple, reserve, is_safe)
    return *with_flow(task.objective, simple, new), stages.cost + new.evaluations


def _evaluate_point(f: Function, target: Any, x: PyTree) -> tuple[Array, Array]:
    return ravel(f(x)), targets.log_density(target)(x)


_fittable, _judge_fitted = phase(fittable, is_brief=True), phase(judge_fitted)
