"""How each estimate is differentiated. A bare call has no derivatives, and traces none of this."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached, refuse_if_differentiated
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.trees import PyTree
from jaxmc.distributions._checks.pathwise import choose_estimator, needs_score
from jaxmc.distributions._interop import protocol
from jaxmc.importance._box import Box
from jaxmc.importance._estimate.integrand import Derivatives
from jaxmc.importance._spaces import Space, TargetSpace
from jaxmc.importance._targets import Function, as_read, guarded_density

Locate = Callable[[PyTree], tuple[PyTree, Array]]

_KINK = (
    "no second derivative: the draws move across a kink whose term cannot be had, such as a sort "
    "or a corner between steps. Smooth it, or take differences of the gradient"
)
_MOVING_LIMITS = (
    "no gradient in the limits: f has a step whose boundary term cannot be had. Split the integral "
    "at the step, or write it as a comparison and leave log off"
)


def follow(f: Function, point: PyTree, log: bool, overflows: bool = False) -> Followed | None:
    """Guard the derivatives of `f`. Steps are not followed in a log."""
    if is_value_only():
        return None
    return Followed("f", as_read(f, False), point, overflows=overflows, follows=not log)


def guard_limits(limits: list[Array], f: Followed | None) -> list[Array]:
    """Make the limits refuse a derivative that moves the draws across a step or a kink."""

    def guarded(limits: list[Array], reason: str, *options: Any) -> list[Array]:
        return refuse_if_differentiated(reason, lambda: [x + 0 for x in limits], *options)

    if f is None:
        return limits
    if (rest := f.rest).steps:
        return guarded(limits, _MOVING_LIMITS)
    limits = guarded(limits, _KINK, 2, None, f.kink_movers) if rest.has_kink else limits
    return guarded(limits, _MOVING_LIMITS, 1, rest.trial.jumps) if rest.trial else limits


def of_integral(f: Followed | None, box: Box, log: bool) -> Derivatives | None:
    return None if f is None else Derivatives(as_read(f, log), box.locate, (f, None))


def of_mean(
    f: Function, target: Any, space: Space | None, point: PyTree, log: bool, budget: int
) -> Derivatives | None:
    if (followed := follow(f, point, log)) is None:
        return None
    locate, density = _locator(followed, target, space, point, budget)
    return Derivatives(as_read(followed, log), locate, (followed, density))


def of_event(g: Function, p: Any, space: Space, point: PyTree, budget: int) -> Derivatives | None:
    if is_value_only():
        return None
    followed = Followed("g", lambda x: indicator(as_read(g, False)(x)), point)
    moves_draws = bool(protocol.support_parameters(p, point))
    locate, _ = _locator(followed if moves_draws else None, p, space, point, budget)
    return Derivatives(followed, locate, (followed, None))


def indicator(margin: Array) -> Array:
    return jnp.where(jnp.isnan(margin), jnp.nan, margin < 0).astype(margin.dtype)


def _locator(
    f: Followed | None, target: Any, space: Space | None, point: PyTree, budget: int
) -> tuple[Locate, Followed | None]:
    """Move the draws if `f` is given and suits that, or else hold them and take the score."""
    if f is not None and isinstance(space, TargetSpace) and not needs_score(f, target, point):
        choose, misses_kinks, _ = choose_estimator(f, target, point, budget)

        def move(z: Array) -> tuple[PyTree, Array]:
            def moved() -> tuple[PyTree, Array]:
                return choose(*protocol.reparameterize_standard(target, z))

            if misses_kinks:
                return refuse_if_differentiated(_KINK, moved, 2, None, f.kink_movers)
            return moved()

        return move, None
    log_target, density = guarded_density(target, point, f is not None and f.is_in_cells)

    def hold(draw: PyTree) -> tuple[PyTree, Array]:
        if space is None:
            return draw, lazy_score(log_target, draw)
        x = detached(lambda: space.point_of(draw))
        return x, log_target(x)

    return hold, density
