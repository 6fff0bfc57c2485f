"""The checks at the end of a run that evaluate the density at points of their own."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmc._core.runtime.control import only_if
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import Kernel, Target
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._verdict.conditionals import mismatches
from jaxmc.mcmc._verdict.valleys import count_cut_off

_EVERY = 256  # steps between two audits, for chains that are resumed for a few steps at a time
_STEPS_TO_CROSS = 16  # over fewer, a sound chain may well stay behind a valley


def audit(state: ChainState, kernel: Kernel, target: Target) -> ChainState:
    """Renew the state's `mismatches` and `cut_off`, if it has them."""
    position = state.current.position

    def renew(found: tuple[dict[str, Array] | None, Array | None]) -> PyTree:
        errors, cut_off = found
        if errors is not None:
            errors = mismatches(numbered_key(~state.key, state.step), kernel, target, position)
        if cut_off is not None:
            is_comparable = state.step - state.num_warmup // 2 >= _STEPS_TO_CROSS
            is_comparable &= ~jnp.asarray(state.past.has_moved)
            cut_off = is_comparable * count_cut_off(target, state.transform, position, state.midway)
        return errors, cut_off

    if state.mismatches is None and state.cut_off is None:
        return state
    begin = state.step - state.counted
    is_due = (begin <= state.num_warmup) | (begin // _EVERY < state.step // _EVERY)
    errors, cut_off = only_if(is_due, renew, (state.mismatches, state.cut_off))
    return dataclasses.replace(state, mismatches=errors, cut_off=cut_off)
