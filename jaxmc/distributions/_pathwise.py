"""Pathwise draws for a function that may have a jump which its jaxpr does not show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff.continuity.search import Trial, jumps_between
from jaxmc._core.autodiff.rules import guard_jumps
from jaxmc._core.autodiff.staging import if_differentiated, stage
from jaxmc._core.keys import fast_key
from jaxmc._core.trees import PyTree, select
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._noise import normal

# Half of the 32 segments between these draws join ones that are spread wider than p. Each of those
# crosses a jump that is 3 deviations out with a chance of a fifth.
_NUM_DRAWS = 64
_WIDER = 2.5


def score_if_jumps(
    f: Callable[[PyTree], PyTree], p: Any, point: PyTree, trial: Trial
) -> Callable[[PyTree, Array], tuple[PyTree, Array]]:
    """A function of one result of `reparameterize`, which gives the score's instead if `f` jumps.

    The search runs only in a derivative, and on draws of its own, so the choice adds no bias.
    """
    pilot = stage(lambda: _pilot_draws(p, _WIDER if trial.is_safe else 1)).fn
    held = lax.stop_gradient(stage(f, point).fn)
    jumps = if_differentiated(lambda pilot, f: jumps_between(f, pilot()), pilot, held)
    log_prob = guard_jumps(
        "p",
        lambda x: protocol.log_prob(p, x),
        point,
        is_density=True,
        overflows=True,
        only_if=trial.jumps,
    )

    def choose(x: PyTree, log_choices: Array) -> tuple[PyTree, Array]:
        fixed = lax.stop_gradient(x)
        return select(jumps, (fixed, log_prob(fixed)), (x, log_choices))

    return choose


def _pilot_draws(p: Any, wider: float) -> PyTree:
    key, size = fast_key(jax.random.key(0)), protocol.standard_size(p)
    if size is None:
        return protocol.draw(p, key, _NUM_DRAWS)
    z = normal(key, (_NUM_DRAWS, size), jnp.result_type(float))
    return jax.vmap(lambda z: protocol.from_standard(p, z))(z.at[::2].multiply(wider))
