"""How the methods use a distribution: the library's own, or any with `sample` and `log_prob`."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import describe, is_distribution
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random.keys import call_with_key
from jaxmc._core.results.status import Status, Verdict, flag
from jaxmc._core.runtime.compile import hoisted
from jaxmc._core.trees import PyTree, is_float, is_own, take
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._interop import foreign

_TRIAL_DRAWS = 4  # a NaN density at all of them is no accident of rounding


def draw(p: Any, key: Array, n: int) -> PyTree:
    """Return `n` independent draws, on the leading axis of each leaf."""
    draws = p.sample(key, (n,)) if is_own(p) else _foreign_draws(p, key, n)
    if any(jnp.shape(leaf)[:1] != (n,) for leaf in jax.tree.leaves(draws)):
        raise ValueError(
            f"{type(p).__name__}.sample(key, ({n},)) must return {n} draws on the leading axis, "
            f"got {describe(draws)}"
        )
    return draws


@hoisted
def _foreign_draws(p: Any, key: Array, n: int) -> PyTree:
    def sample(key: Array) -> PyTree:
        if "seed" in inspect.signature(p.sample).parameters:  # Distrax and TensorFlow Probability
            return p.sample(seed=key, sample_shape=(n,))
        return p.sample(key, (n,))

    return call_with_key(sample, key)


def example_draw(p: Any) -> PyTree:
    """Return the shapes and dtypes of one draw."""
    return jax.eval_shape(lambda: take(draw(p, jax.random.key(0), 1), 0))


def can_draw(p: Any) -> bool:
    """Tell a distribution from a density that only poses as one, such as an improper prior."""
    try:
        example_draw(p)
    except NotImplementedError:
        return False
    return True


def _foreign_parts(p: Any) -> list[Any]:
    if isinstance(p, Distribution):
        return [found for part in p._parts() for found in _foreign_parts(part)]
    return [p] if is_distribution(p) else []


def is_foreign(p: Any) -> bool:
    """Tell whether `p` is, or is made of, a distribution from outside the library."""
    return bool(_foreign_parts(p))


def is_trusted(p: Any) -> bool:
    """Tell whether `log_prob` is known to be the density of the draws, outside the support too."""
    return all(map(foreign.is_builtin, _foreign_parts(p)))


def log_prob(p: Any, x: PyTree) -> Array:
    """Return the scalar log density of one draw."""
    return jnp.sum(p.log_prob(x)) if is_own(p) else _foreign_log_prob(p, x)


@hoisted
def _foreign_log_prob(p: Any, x: PyTree) -> Array:
    return jnp.sum(foreign.confined(p).log_prob(x))


def standard_size(p: Any) -> int | None:
    """Count the unit normals that `from_standard` takes; None if `p` has no such map."""
    return p._standard_size() if isinstance(p, Distribution) else None


def from_standard(p: Any, z: Array) -> PyTree:
    """Make one draw of `p` from independent unit normals `z` [standard_size(p)].

    Tails are exact to |z| = 12.9 in float32 and 37.5 in float64, where their probability
    underflows. Further out the draw stays finite and in the support.
    """
    return p._from_standard(z)


def to_standard(p: Any, x: PyTree) -> Array:
    """Undo `from_standard`. Raises NotImplementedError, when traced, if that is not one-to-one."""
    if not isinstance(p, Distribution):
        raise NotImplementedError(f"a {type(p).__name__} is no known map of normals")
    return p._to_standard(x)


def is_pathwise(p: Any) -> bool:
    """Tell whether draws are known to be continuous, differentiable functions of all parameters."""
    return isinstance(p, Distribution) and p._pathwise


def reparameterize(p: Any, key: Array, n: int) -> tuple[PyTree, Array]:
    """Draw [n, ...], pathwise where that is valid, with the log_prob [n] of the other choices."""
    if isinstance(p, Distribution) and hasattr(p, "_reparameterize"):
        return p._reparameterize(key, n)
    if is_pathwise(p):
        return draw(p, key, n), jnp.zeros(n)
    draws = detached(lambda: draw(p, key, n))
    return draws, jax.vmap(lambda x: log_prob(p, x))(draws)


def reparameterize_standard(p: Any, z: Array) -> tuple[PyTree, Array]:
    """Do as `reparameterize` does, for the one draw `from_standard(p, z)`."""
    if hasattr(p, "_reparameterize_standard"):
        return p._reparameterize_standard(z)
    if is_pathwise(p):
        return from_standard(p, z), jnp.zeros(())
    x = detached(lambda: from_standard(p, z))
    return x, log_prob(p, x)


def invalid(p: Any) -> Array:
    """Tell whether a parameter is invalid, as a scalar, by the rules that `p` declares."""
    return p._invalid() if isinstance(p, Distribution) else foreign.invalid(p)


def _gives_nan(p: Any) -> Array:
    """Tell whether the density is NaN at its own draws, as is usual for a bad parameter."""

    def trial(key: Array) -> Array:
        return jnp.isnan(log_prob(p, take(draw(p, key, 1), 0)))

    keys = jax.random.split(jax.random.key(0), _TRIAL_DRAWS)
    return detached(lambda: jax.vmap(trial)(keys).all())


def piles_up(p: Any) -> bool:
    """Tell whether `p`, or a part of it, can have much mass past the last float before 0 or 1."""
    return _any_part(p, "_piles_up") or any(map(foreign.piles_up, _foreign_parts(p)))


def has_users_inverse(p: Any) -> bool:
    """Tell whether a part of `p` is a `FromCDF` or a `FromQuantile`."""
    return _any_part(p, "_has_users_inverse")


def has_choices(p: Any) -> bool:
    """Tell whether a draw of `p` makes discrete choices that have a score."""
    return isinstance(p, Distribution) and p._is_scored


def has_quick_map(p: Any) -> bool:
    """Tell whether `from_standard` makes draws about as fast as `draw` does."""
    return standard_size(p) is not None and not _any_part(p, "_has_slow_quantile")


def is_gaussian(p: Any) -> bool:
    """Tell whether `p` is made of normal and log-normal parts, so that no axis of z is special."""
    parts = p._parts() if isinstance(p, Distribution) else []
    return getattr(p, "_is_gaussian", False) and all(map(is_gaussian, parts))


def _any_part(p: Any, attribute: str) -> bool:
    def has(node: Any) -> bool:
        return isinstance(node, Distribution) and getattr(node, attribute)

    return any(map(has, jax.tree.leaves(p, is_leaf=has)))


def support_parameters(p: Any, point: PyTree) -> list[Array]:
    """Return the traced arrays that move the support of `p`, or a step in its density."""
    converted, parameters = jax.closure_convert(lambda x: log_prob(p, x), point)
    moves = find_jumps(converted, point, *parameters).parameters
    return list(itertools.compress(parameters, moves))


def faults(p: Any) -> Array:
    """Flag the invalid parameters of `p`, and pass on the verdicts of its parts."""
    status = flag(Status.INVALID_PARAMETER, invalid(p))
    for part in filter(can_draw, _foreign_parts(p)):
        if not foreign.declares_sets(part):
            status |= flag(Status.INVALID_PARAMETER, _gives_nan(part))
    for part in jax.tree.leaves(p, is_leaf=lambda node: isinstance(node, Verdict)):
        status |= part.status if isinstance(part, Verdict) else 0
    for part in jax.tree.leaves(p, is_leaf=lambda node: hasattr(node, "_hides_derivative")):
        if hasattr(part, "_hides_derivative"):
            status |= flag(Status.NO_HITS, part._hides_derivative())
    return status


def unconstrain(p: Any) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """Return free float arrays, and a function from any values of them to a distribution like `p`.

    For the library's distributions, NumPyro's and Distrax's they are offsets from `p`, which start
    at zero and have no units: locations move in steps of the scale, positive parameters by factors.
    The result is valid, and the support stays fixed. For any other pytree they are its float
    leaves, and a fit has to check what it made of them.
    """
    if isinstance(p, Distribution):
        return p._zero_offsets(), p._with_offsets
    if foreign.is_known(p):
        return foreign.unconstrain(p)

    def split(leaf: Any) -> tuple[PyTree, Callable[[PyTree], Any]]:
        if has_known_sets(leaf):
            return unconstrain(leaf)
        is_free = isinstance(leaf, jax.Array | np.ndarray | float) and is_float(leaf)
        return (leaf, lambda x: x) if is_free else (None, lambda _: leaf)

    leaves, structure = jax.tree.flatten(p, is_leaf=has_known_sets)
    pairs = list(map(split, leaves))

    def rebuild(free: PyTree) -> Any:
        new = [build(x) for (_, build), x in zip(pairs, free, strict=True)]
        return jax.tree.unflatten(structure, new)

    return [free for free, _ in pairs], rebuild


def has_known_sets(p: Any) -> bool:
    return isinstance(p, Distribution) or foreign.is_known(p)


def has_free_leaves(p: Any) -> bool:
    """Tell whether `unconstrain` moves any leaf of `p` without knowing its valid set."""
    return not all(map(foreign.is_known, _foreign_parts(p)))
