"""Trains a flow where the mixture fits so poorly that the chains would carry much of Z."""

from collections.abc import Callable

from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.trees import select
from jaxmc.annealing._fitted.learn import Fit
from jaxmc.annealing._fitted.sweep import FRESH
from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._fitting.stages import Task
from jaxmc.importance._fitting.training import train
from jaxmc.importance._proposal.flow import Flow
from jaxmc.importance._search.landscape import Landscape

_POOR_RELIANCE = 0.4
_STAGES = 16
_SHARE = 0.75  # of the draws, for a flow that does better than the mixture


def bend(key: Array, land: Landscape, fit: Fit) -> Fit:
    (start_key, train_key), old = keys.split(key), fit.blend
    stages = Stages(_STAGES, 2 * FRESH * len(fit.chains.ratio), 1)
    task = Task(Partial(_evaluate, land.log_ratio), 1, Objective(is_log=True), stages, None)

    def go_on(_: Fit) -> Fit:
        start = Flow.around(start_key, old.components, old.weights)
        trained = train(train_key, task, old, start)
        new = trained.fitted.mixing(xp.asarray(_SHARE, old.weights.dtype), old.weights)
        blend = select(trained.variance < trained.rival_variance, new, old.with_room_for_flow())
        return fit._replace(blend=blend, evaluations=add_counts(fit.evaluations, stages.cost))

    unchanged = fit if on_host() else fit._replace(blend=old.with_room_for_flow())
    return control.only_if(fit.pool.reliance > _POOR_RELIANCE, go_on, unchanged)


def _evaluate(log_ratio: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    return xp.zeros(1, z.dtype), log_ratio(z)
