"""Telling one model from another. Functions are known by their values at the chains' positions."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compile import compiled
from jaxmc._core.devices import to_host
from jaxmc._core.trees import PyTree, as_float
from jaxmc.checkpoint._files import CheckpointError
from jaxmc.mcmc._kernel import over_chains
from jaxmc.mcmc._state import ChainState

_ROUNDING = 64  # in units of the last place, for other hardware or another order of summation


def fingerprint(fn: Callable[[PyTree], PyTree], state: ChainState) -> list[np.ndarray]:
    """The values of `fn` at the position of each chain."""
    return to_host(_evaluate(fn, state.transform, state.current.position))


@compiled
def _evaluate(fn: Callable[[PyTree], PyTree], transform: PyTree, position: PyTree) -> list[Array]:
    values = over_chains(lambda z: fn(transform.constrain(z)[0]))(position)
    return [as_float(leaf) for leaf in jax.tree.leaves(values)]


def check_fingerprint(
    path: Path, name: str, fn: Callable[[PyTree], PyTree], state: ChainState, saved: list[Array]
) -> None:
    """Raise unless `fn` has the values that were `saved` with `state`."""
    try:
        found = fingerprint(fn, state)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise another_model(path, f"{name} fails at its positions ({error!s:.200})") from error
    if len(found) != len(saved) or not all(map(_is_close, found, saved)):
        raise another_model(path, f"{name} has other values at its positions")


def _is_close(a: np.ndarray, b: Array) -> bool:
    size = np.abs(a).max(initial=0, where=np.isfinite(a))
    slack = _ROUNDING * jnp.finfo(a.dtype).eps * size
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)


def another_model(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(
        f"the checkpoint at {path} is from another model or run: {reason}. Use the same model, "
        "data and options, or another directory"
    )
