"""Metropolis-Hastings with the user's own proposal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.checks import check_callable, check_same_shapes, check_scalar_output, output_shape
from jaxmc._core.random.keys import call_with_key
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, accept, count_chains, over_chains


class MetropolisHastings(Kernel):
    """Metropolis-Hastings with any proposal, continuous or discrete (Hastings 1970).

    Args:
        propose: `propose(key, x)` returns a new position, shaped like the one position `x`.
        log_proposal: `log_proposal(to, from_)` is the log density of proposing `to` at `from_`.
            None declares the proposal symmetric.

    Proposals are made in the constrained space; one that breaks a constraint is rejected.

    >>> from jaxmc import mcmc
    >>> kernel = MetropolisHastings(lambda key, n: n + jax.random.rademacher(key, ()))
    >>> def die(n):
    ...     return jnp.where((1 <= n) & (n <= 6), 0.0, -jnp.inf)
    >>> jnp.unique(mcmc.sample(jax.random.key(0), die, 3, kernel=kernel).draws).tolist()
    [1, 2, 3, 4, 5, 6]
    """

    def __init__(
        self,
        propose: Callable[[Array, PyTree], PyTree],
        log_proposal: Callable[[PyTree, PyTree], Array] | None = None,
    ) -> None:
        check_callable("propose", propose)
        if log_proposal is not None:
            check_callable("log_proposal", log_proposal)
        self.propose, self.log_proposal = propose, log_proposal

    def init(self, target: Target, state: State) -> None:
        point = jax.tree.map(lambda leaf: leaf[..., 0], state.position)
        proposal = output_shape("propose", lambda x: self.propose(jax.random.key(0), x), point)
        check_same_shapes("propose", proposal, point)
        if self.log_proposal is not None:
            check_scalar_output("log_proposal", self.log_proposal, point, point)

    def step(
        self, key: Array, target: Target, state: State, tuning: None, clock: Clock
    ) -> tuple[State, None, Info]:
        propose_key, accept_key = jax.random.split(key)
        keys = jax.random.split(propose_key, count_chains(state.position))
        position = over_chains(lambda k, x: call_with_key(self.propose, k, x))(keys, state.position)
        proposed = self.evaluate(target, position)
        log_ratio = proposed.log_density - state.log_density
        if self.log_proposal is not None:
            log_q = over_chains(self.log_proposal)
            correction = log_q(state.position, position) - log_q(position, state.position)
            log_ratio += jnp.where(log_ratio == -jnp.inf, 0, correction)
        state, info = accept(accept_key, log_ratio, proposed, state)
        return state, None, info
