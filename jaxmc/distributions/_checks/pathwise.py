"""Whether derivatives move the draws or reweight them, for a function that may have steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.continuity.search import jumps_between
from jaxmc._core.gradients.order import if_differentiated, is_differentiated
from jaxmc._core.gradients.rules import guard_jumps
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.trees import PyTree, ravel, select, take
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

# Half of the 32 segments between these draws join ones that are spread wider than p. Each of those
# crosses a jump that is 3 deviations out with a chance of a fifth.
_NUM_DRAWS = 64
_WIDER = 2.5
_NUM_PAIRS = 256
# Differences over a turn by this angle are as noisy as a boundary term at the usual width.
_ANGLE = 0.15
FEW_DRAWS = 1024  # too few to tell, by themselves, how wide that should be

Choice = Callable[[PyTree, Array], tuple[PyTree, Array]]


def needs_score(f: Followed, p: Any, point: PyTree) -> bool:
    """Tell whether the jaxpr of `f` settles that the draws are better held fixed."""
    if not isinstance(p, Distribution) or not all(site.is_singular for site in f.rest.steps):
        return True
    return bool(f.found.steps) and f.found.is_flat and not protocol.support_parameters(p, point)


def choose_estimator(f: Followed, p: Any, point: PyTree, budget: int) -> tuple[Choice, bool, Array]:
    """Build a map from a result of `reparameterize` to the score estimator's, where that is better.

    It is for a jump that only a search finds, for a step whose boundary term would be noisier, and
    for second derivatives across steps; but not in a parameter that moves the support. Also returns
    whether a second derivative may still miss a term, and whether the score is used.
    """
    found, trial = f.found, f.rest.trial
    if not (found.steps or trial):
        return lambda x, log_choices: (x, log_choices), f.rest.has_kink, jnp.bool(False)
    held = lax.stop_gradient(stage(f.plain, point).fn)
    may_compare = not (trial or found.has_edge) and budget >= FEW_DRAWS
    uses_score = has_jump(held, p, found.is_safe)
    if may_compare and protocol.standard_size(p) is not None:
        uses_score &= if_differentiated(_is_score_calmer, held, stage(lambda: _pairs(p)).fn)

    bounds = protocol.support_parameters(p, point)
    if settles_kinks := bool(found.steps) and f.rest.has_kink:
        sources = stage(lambda: _pilot_draws(p, 1)).fn, f.kink_movers
        uses_score |= is_differentiated(sources, order=2)
    uses_score &= ~is_differentiated(bounds)
    misses_kinks = f.rest.has_kink and not (settles_kinks and not bounds)
    choose = score_if(uses_score, p, point, trial.jumps if trial else lambda: False)
    return choose, misses_kinks, uses_score


def has_jump(f: Callable[[PyTree], PyTree], p: Any, is_safe: bool) -> Array:
    """Tell whether a search finds a jump, in a staged `f` that `is_safe` to run far from the draws.

    It runs only in a derivative, and on draws of its own, so a choice by it adds no bias.
    """
    pilot = stage(lambda: _pilot_draws(p, _WIDER if is_safe else 1)).fn
    return if_differentiated(lambda pilot, f: jumps_between(f, pilot()), pilot, f)


def score_if(
    is_wanted: Array, p: Any, point: PyTree, refuses_support: Callable[[], bool]
) -> Choice:
    log_prob = guard_jumps(
        "p",
        functools.partial(protocol.log_prob, p),
        point,
        is_density=True,
        overflows=True,
        only_if=refuses_support,
    )

    def choose(x: PyTree, log_choices: Array) -> tuple[PyTree, Array]:
        fixed = lax.stop_gradient(x)
        return select(is_wanted, (fixed, log_prob(fixed)), (x, log_choices))

    return choose


def _pilot_draws(p: Any, wider: float) -> PyTree:
    key, size = fast_key(jax.random.key(0)), protocol.standard_size(p)
    if size is None:
        return protocol.draw(p, key, _NUM_DRAWS)
    z = normal(key, (_NUM_DRAWS, size), jnp.result_type(float))
    return jax.vmap(lambda z: protocol.from_standard(p, z))(z.at[::2].multiply(wider))


def _pairs(p: Any) -> tuple[PyTree, Array]:
    """Draw points and a neighbour of each. Also return the squared norms of their normals."""
    shape = (2, _NUM_PAIRS, protocol.standard_size(p) or 0)
    z, other = normal(fast_key(jax.random.key(1)), shape, jnp.result_type(float))
    both = jnp.concatenate([z, np.cos(_ANGLE) * z + np.sin(_ANGLE) * other])
    return jax.vmap(lambda z: protocol.from_standard(p, z))(both), jnp.sum(z**2, 1)


def _is_score_calmer(f: Callable[[PyTree], PyTree], pairs: Callable[[], PyTree]) -> Array:
    """Compares the two estimators' variances, summed over shifts of each unit normal."""
    draws, lengths = pairs()
    batch = min(1 << chunk_size(footprint(f, take(draws, 0))).bit_length() - 1, 2 * _NUM_PAIRS)
    values, nearby = jnp.split(lax.map(lambda x: ravel(f(x)), draws, batch_size=batch), 2)
    deviations = values - values.mean(0)
    unit = jnp.maximum(jnp.abs(deviations).max(0), jnp.finfo(values.dtype).tiny)
    by_score = jnp.mean(lengths[:, None] * (deviations / unit) ** 2, 0)
    by_path = jnp.mean(((nearby - values) / unit) ** 2, 0) / _ANGLE**2
    # The outputs vote. If none changed, the step is rare, which suits the score.
    return jnp.sum(jnp.where(by_score > 0, (by_score - by_path) / (by_score + by_path), 0)) <= 0
