"""Whether the conditionals that a kernel draws from are those of the log density.

Between two values of a block, the log density has to change as the conditional's does.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import Info, Kernel, Target, count_chains
from jaxmc.mcmc._monitors.monitor import Monitor, renew_if_due
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model, watch_start

_WRONG_CONDITIONAL = Check(
    "has_wrong_conditional",
    Status.CHAINS_DISAGREE,
    "a conditional disagrees with log_density, so the chains sample another distribution; the "
    "block's mismatch says which. Check its parameters (a scale is no variance, and a rate no "
    "scale), and that both have the same support. A conditional that integrates out another block "
    "has to draw both, as a joint block",
)

_TRIALS = 32  # at least, over all chains
# Nats. A smaller error in a log density moves a mean by under 1% of a standard deviation.
_TOLERANCE = 0.01
_NOISE_FACTOR, _SPACINGS = 8, 16  # for the rounding of large terms that cancel, and of a large sum
_NEGLIGIBLE = 8.0  # nats, by which a point that the conditional rules out may lie lower


Errors = dict[str, Array]  # by the name of the block


def _init(model: Model, state: ChainState, info: Info) -> Errors | None:
    names = model.kernel._conditionals(model.target, state.current.position)
    return dict.fromkeys(names, xp.float32(0)) or None


def _audit(errors: Errors, model: Model, state: ChainState) -> tuple[Errors, Findings, Array]:
    arguments = state.key, state.step, model, state.current.position
    return renew_if_due(errors, state, partial(_compare, *arguments))


def _judge(errors: Errors, state: ChainState) -> Findings:
    return {_WRONG_CONDITIONAL: xp.stack(list(errors.values())) > 0, **errors}


@partial(phase, is_brief=True)
def _compare(words: Array, step: Array, model: Model, position: PyTree) -> tuple[Errors, Array]:
    watch_start(model.kernel, position)
    key = numbered_key(~words, step)
    return counted(lambda: _mismatches(key, model.kernel, model.target, position))


def _mismatches(key: Array, kernel: Kernel, target: Target, position: PyTree) -> Errors:
    """For each conditional, measure its error in nats, or give 0 if rounding can explain that."""
    if (repeats := -(-_TRIALS // count_chains(position))) > 1:
        position = jax.tree.map(lambda x: jnp.tile(x, repeats), position)
    blocks = kernel._conditionals(target, position)
    keys = jax.random.split(key, len(blocks))
    trials = [try_block(k) for try_block, k in zip(blocks.values(), keys, strict=True)]
    # All in one loop, so that the model is compiled once.
    points = jax.tree.map(
        lambda first, *x: jnp.concatenate([first[None], *x]), position, *(x for x, _ in trials)
    )
    levels = lax.map(target, points)
    each = jnp.split(levels[1:], len(blocks))
    return {
        name: _mismatch(jnp.concatenate([levels[:1], own]), log_q)
        for name, own, (_, log_q) in zip(blocks, each, trials, strict=True)
    }


def _mismatch(log_p: Array, log_q: Array) -> Array:
    """Compare the two [4, chains], at the position and then at the points of a `Comparison`."""
    change, expected = log_p[1:] - log_p[0], log_q[1:] - log_q[0]
    error, nearby = jnp.abs(change - expected)[:2]
    # Close by, a wrong conditional is hardly off, and what is left is the noise of rounding.
    noise = jnp.max(nearby, where=jnp.isfinite(nearby), initial=0)
    sizes = jnp.abs(log_p[0]) + jnp.abs(log_q[0])
    error -= _NOISE_FACTOR * noise + _SPACINGS * jnp.finfo(error.dtype).eps * sizes
    error = jnp.where(jnp.isnan(log_p[1]), jnp.inf, error)
    # A draw may round onto a bound, where neither density says anything.
    is_sound = jnp.isfinite(log_q[1]) & jnp.isfinite(sizes)
    is_left_out = (log_q[3] == -jnp.inf) & (change[2] > -_NEGLIGIBLE)
    worst = jnp.max(jnp.where(is_left_out, jnp.inf, error), where=is_sound, initial=0)
    return jnp.where(worst > _TOLERANCE, worst, 0).astype(jnp.float32)


MONITOR = Monitor(_judge, _init, audit=_audit)
