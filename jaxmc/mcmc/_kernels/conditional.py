"""The update of a Gibbs block by a draw from its conditional distribution."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.checks import check_distribution, check_same_shapes
from jaxmc._core.compile import hoisted
from jaxmc._core.trees import PyTree, take
from jaxmc.distributions._protocol import draw, log_prob
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, accept, count_chains, over_chains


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
        keys = jax.random.split(draw_key, count_chains(state.position))
        whole = target.constrain(state.position)
        position, log_q_ratio = over_chains(self._propose)(keys, whole, state.position)
        proposed = self.evaluate(target, position)
        if target.is_plain:
            return proposed, None, {}
        # The conditional is that of the untempered density, so here it is only a proposal.
        log_ratio = proposed.log_density - state.log_density + log_q_ratio
        state, info = accept(accept_key, log_ratio, proposed, state)
        return state, None, info

    @hoisted
    def _propose(self, key: Array, whole: PyTree, block: PyTree) -> tuple[PyTree, Array]:
        """One chain's new block, and log q(old) - log q(new)."""
        law = self.conditional(whole)
        check_distribution(f"what the conditional of {self.name!r} returns", law)
        new = drawn = take(draw(law, key, 1), 0)
        old = block
        if isinstance(self.name, tuple) and not isinstance(drawn, Mapping):
            parts = list(drawn) if jax.tree.leaves(drawn)[0] is not drawn or drawn.ndim else []
            new = dict(zip(self.name, parts, strict=False)) if len(parts) == len(block) else drawn
            old = [block[name] for name in self.name]
        check_same_shapes(f"the conditional of {self.name!r}", new, block)
        if old is not block:
            old = jnp.stack(old) if isinstance(drawn, Array) else type(drawn)(old)
        return new, log_prob(law, old) - log_prob(law, drawn)
