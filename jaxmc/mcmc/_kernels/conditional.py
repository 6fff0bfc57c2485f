"""The update of a Gibbs block by a draw from its conditional distribution."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.checks import check_distribution, check_same_shapes
from jaxmc._core.runtime.compile import hoisted
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, cast_like, is_float, ravel, take
from jaxmc.distributions._interop.protocol import draw, log_prob
from jaxmc.mcmc._kernel import (
    Clock,
    Comparison,
    Conditionals,
    Info,
    Kernel,
    State,
    Target,
    accept,
    count_chains,
    over_chains,
)
from jaxmc.mcmc._noise import stored_split

_REDRAWS = 16
_NEAR, _FAR = 0.02, -1.0  # shares of the way to a new draw


class Conditional(Kernel):
    _static = ("name",)

    def __init__(self, conditional: Callable[[PyTree], Any], name: Any) -> None:
        self.conditional, self.name = conditional, name

    def evaluate(self, target: Target, position: PyTree) -> State:
        return State(position, None if target.is_plain else target(position))

    def step(
        self, key: Array, target: Target, state: State, tuning: None, clock: Clock
    ) -> tuple[State, None, Info]:
        draw_key, accept_key = jax.random.split(key)
        keys = stored_split(draw_key, count_chains(state.position))
        whole = target.constrain(state.position)
        position, old, new = over_chains(self._propose)(keys, whole, state.position)
        proposed = self.evaluate(target, materialize(position))
        if target.is_plain:
            return proposed, None, {}
        # The conditional is that of the untempered density, so here it is only a proposal.
        log_ratio = proposed.log_density - state.log_density + (old - new)
        state, info = accept(accept_key, log_ratio, proposed, state)
        return state, None, info

    def _conditionals(self, target: Target, position: PyTree) -> Conditionals:
        def try_block(key: Array) -> Comparison:
            keys = stored_split(key, count_chains(position))
            return Comparison(*over_chains(self._try)(keys, target.constrain(position), position))

        return {"mismatch": try_block}

    @hoisted
    def _propose(self, key: Array, whole: PyTree, block: PyTree) -> tuple[PyTree, Array, Array]:
        """Return one chain's new block, log q(old) and log q(new)."""
        law = self._law(whole)
        drawn = take(draw(law, key, 1), 0)
        new = self._as_block(drawn, block)
        return new, log_prob(law, self._as_draw(block, drawn)), log_prob(law, drawn)

    def _try(self, key: Array, whole: PyTree, block: PyTree) -> tuple[PyTree, Array]:
        """Make one chain's `Comparison`. All goes through `_propose`, so it is traced once."""
        keys = stored_split(key, _REDRAWS + 4)
        blocks, before, after = materialize(
            jax.vmap(lambda k: self._propose(k, whole, block))(keys[4:])
        )
        blocks, change = cast_like(blocks, block), jnp.nan_to_num(jnp.abs(after - before), posinf=0)
        # The draw that tells most is kept. A discrete one often repeats the old value.
        differs = jax.vmap(lambda x: jnp.any(ravel(x) != ravel(block)))(blocks)
        best = jnp.argmax(jnp.where(differs, change, -1))
        points = jax.tree.map(_around, block, take(blocks, best))
        log_q = jax.vmap(lambda k, x: self._propose(k, whole, x)[1])(keys[:4], points)
        return take(points, slice(1, None)), log_q

    @property
    def _title(self) -> str:
        return f"the conditional of {type(self).__name__ if self.name is None else repr(self.name)}"

    def _law(self, whole: PyTree) -> Any:
        law = self.conditional(whole)
        check_distribution(f"what {self._title} returns", law)
        return law

    def _as_block(self, drawn: PyTree, block: PyTree) -> PyTree:
        """Name the parts of a joint draw."""
        if isinstance(self.name, tuple) and not isinstance(drawn, Mapping):
            parts = list(drawn) if jax.tree.leaves(drawn)[0] is not drawn or drawn.ndim else []
            drawn = dict(zip(self.name, parts, strict=True)) if len(parts) == len(block) else drawn
        check_same_shapes(self._title, drawn, block)
        return drawn

    def _as_draw(self, block: PyTree, like: PyTree) -> PyTree:
        """Undo `_as_block`."""
        if not isinstance(self.name, tuple) or isinstance(like, Mapping):
            return block
        parts = [block[name] for name in self.name]
        return jnp.stack(parts) if isinstance(like, Array) else type(like)(parts)


def _around(old: Array, new: Array) -> Array:
    """Stack `old` and the points of a `Comparison`. Whole numbers have nothing between them."""
    if not is_float(old):
        return jnp.stack([old, new, old, old])
    step = jnp.where(jnp.all((old == jnp.round(old)) & (new == jnp.round(new))), 0, new - old)
    return jnp.stack([old, new, old + _NEAR * step, old + _FAR * step])
