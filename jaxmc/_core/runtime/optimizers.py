"""A user's optax optimiser in the one form that the fits call, and its step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxmc._core.runtime.compile import watch
from jaxmc._core.trees import PyTree, cast_like, ravel, strongly_typed


def check_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    """`optimizer` as a pair of functions. Wrappers such as `MultiSteps` are other objects."""
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if isinstance(optimizer, type) or not all(hasattr(optimizer, x) for x in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.05), got {optimizer!r:.80}"
        )
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)


def for_loop(
    optimizer: optax.GradientTransformation | None,
    default: optax.GradientTransformation,
    free: PyTree,
) -> optax.GradientTransformationExtraArgs:
    """The user's optimiser of `free`, or else `default`, with a state that a loop can carry."""
    if optimizer is not None:
        watch(_rehearse, optimizer, free)
    return _regular(default if optimizer is None else optimizer, free)


def take_step(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: Callable[[PyTree], jax.Array],
    free: PyTree,
    state: PyTree,
    treat: Callable[[PyTree], PyTree] = lambda grad: grad,
) -> tuple[PyTree, PyTree, jax.Array]:
    """New parameters and state from the `treat`ed gradient, and whether the step stayed finite."""
    value, grad = jax.value_and_grad(loss)(free)
    grad = treat(grad)
    updates, state = optimizer.update(grad, state, free, value=value, grad=grad, value_fn=loss)
    moved = optax.apply_updates(free, updates)
    return moved, state, jnp.isfinite(value + sum(map(jnp.sum, jax.tree.leaves(moved))))


def _rehearse(optimizer: optax.GradientTransformation, free: PyTree) -> PyTree:
    regular = _regular(optimizer, free)
    return take_step(regular, lambda free: jnp.sum(ravel(free) ** 2), free, regular.init(free))


def _regular(
    optimizer: optax.GradientTransformation, free: PyTree
) -> optax.GradientTransformationExtraArgs:
    inner = optax.with_extra_args_support(optimizer)
    if _looks_ahead(inner, free):
        inner = _with_slow_parameters(inner)

    def update(grad: PyTree, state: PyTree, params: PyTree, /, **extras: Any) -> PyTree:
        updates, new_state = inner.update(grad, state, params, **extras)
        return updates, cast_like(new_state, state)

    return optax.GradientTransformationExtraArgs(lambda x: strongly_typed(inner.init(x)), update)


def _looks_ahead(optimizer: optax.GradientTransformation, free: PyTree) -> bool:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(free))
    except (ValueError, TypeError, KeyError):  # it expects the structure of the real parameters
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _with_slow_parameters(
    optimizer: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """Lookahead's slow parameters go in the state, as a lag, since a fit may shift its origin."""

    def init(params: PyTree) -> PyTree:
        lag = jax.tree.map(jnp.zeros_like, params)
        return optimizer.init(optax.LookaheadParams.init_synced(params)), lag

    def update(grad: PyTree, state: PyTree, params: PyTree, /, **extras: Any) -> PyTree:
        inner, lag = state
        both = optax.LookaheadParams(params, jax.tree.map(jnp.add, params, lag))
        try:
            (fast, slow), inner = optimizer.update(grad, inner, both, **extras)
        except (ValueError, TypeError, AttributeError) as error:
            raise TypeError(
                "optax.lookahead must be the outermost optimiser, around one that needs only "
                "gradients: write optax.lookahead(optax.chain(...), sync_period, slow_step_size)"
            ) from error
        return fast, (inner, jax.tree.map(lambda x, a, b: x + b - a, lag, fast, slow))

    return optax.GradientTransformationExtraArgs(init, update)
