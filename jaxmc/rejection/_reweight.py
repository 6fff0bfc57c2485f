"""Gives accepted draws the derivatives that the accept step cannot."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.rules import detached, guard_jumps
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import PyTree, as_float
from jaxmc.distributions._interop import protocol
from jaxmc.rejection._envelope import LogDensity


def reweighting(
    f: Followed | None, target: Followed, proposal: Any, point: PyTree
) -> Callable[[PyTree], tuple[PyTree, Array]]:
    """A function from a draw to the same draw and a log weight of zero, both differentiable.

    The draw is held fixed and weighted by the density. If the proposal's support can move, which
    cuts the target, the draw moves with the proposal and is weighted by the ratio instead.
    """

    def log_proposal(x: PyTree) -> Array:
        return protocol.log_prob(proposal, x)

    if not protocol.support_parameters(proposal, point):
        return lambda x: (x, score(target(x)))

    rests = [fn.rest for fn in (target, f) if fn]
    if any(rest.steps for rest in rests) or not _is_invertible(proposal, point):
        guard_jumps("the proposal", log_proposal, point, is_density=True)  # for its warning
        return lambda x: (x, score(target(x)))

    for trial in (rest.trial for rest in rests if rest.trial):
        guard_jumps("the proposal", log_proposal, point, is_density=True, only_if=trial.jumps)

    def move_and_weigh(x: PyTree) -> tuple[PyTree, Array]:
        z = detached(lambda: protocol.to_standard(proposal, x))
        x = jax.tree.map(lambda a, b: a + score(b), x, protocol.from_standard(proposal, z))
        return x, score(target(x) - log_proposal(x))

    return move_and_weigh


def density(log_density: LogDensity, point: PyTree, follows: bool) -> Followed:
    def fn(x: PyTree) -> Array:
        return as_float(log_density(x))

    return Followed("log_density", fn, point, Kind.LOG_DENSITY, follows=follows)


def _is_invertible(proposal: Any, point: PyTree) -> bool:
    if not protocol.is_pathwise(proposal):
        return False
    try:
        jax.eval_shape(lambda x: protocol.to_standard(proposal, x), point)
    except NotImplementedError:
        return False
    return True
