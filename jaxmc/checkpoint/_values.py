"""Saving and loading one value."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import Array

from jaxmc._core.checks import check_callable
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.trees import PyTree
from jaxmc.checkpoint import _files as files
from jaxmc.checkpoint._codec import Arrays, decode, encode, encode_checked
from jaxmc.checkpoint._errors import CheckpointError, another_model
from jaxmc.checkpoint._identity import Identity, point_shapes
from jaxmc.checkpoint._migration import upgrade
from jaxmc.checkpoint._writer import on_first_process, reserved
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._estimate import ChainEstimate
from jaxmc.mcmc._initialize.init_argument import as_arrays
from jaxmc.mcmc._state import ChainState


def save(
    path: str | os.PathLike[str],
    value: PyTree,
    *,
    log_density: Callable[[PyTree], Array] | None = None,
) -> None:
    """Write a chain state, a proposal, a result or any other pytree to the directory `path`.

    An earlier value there is replaced, and nothing else is touched. If the save fails or the
    process dies, one of the two is intact. Of several processes, all must make this call.

    Args:
        path: A directory. It is made if need be.
        value: What to save. Functions and types from outside jaxmc are named, but not stored.
        log_density: For a chain state or a result with one: the model, so that `load` can check it.

    Raises:
        CheckpointError: If the value cannot be stored, the directory holds a run or is in use or
            read-only, or the disk is full.

    >>> import tempfile
    >>> from jaxmc.distributions import Normal
    >>> with tempfile.TemporaryDirectory() as path:
    ...     save(path, Normal(5.0, 0.5))
    ...     print(load(path).scale)
    0.5
    """
    directory = files.as_path(path)
    files.orbax()
    fingerprint = None
    if log_density is not None:
        fingerprint = Identity({"log_density": log_density}).fingerprint(_state(value, log_density))
    arrays: Arrays = []
    content = {"tree": encode_checked(value, arrays), "fingerprint": encode(fingerprint, arrays)}
    with reserved(directory):
        on_first_process(lambda: files.write(directory, content, arrays))


def load(
    path: str | os.PathLike[str],
    *,
    like: PyTree = None,
    log_density: Callable[[PyTree], Array] | None = None,
) -> Any:
    """Read what `save` wrote, or the last state of a run. No code in it is imported or run.

    Args:
        path: The directory.
        like: An object built like the saved one; for chains, one position will do. Shapes are
            checked against it. It is needed only if the value holds functions or types from
            outside jaxmc, such as an Equinox module.
        log_density: The model that was passed to `save`, to check that it is still the same.

    Raises:
        CheckpointError: If the checkpoint is truncated or damaged, has a later format, or does not
            match `like` or `log_density`.

    >>> import tempfile
    >>> import jax.numpy as jnp
    >>> with tempfile.TemporaryDirectory() as path:
    ...     save(path, {"x": jnp.arange(3)})
    ...     load(path, like={"x": jnp.zeros(3)})
    {'x': Array([0, 1, 2], dtype=int32)}
    """
    directory = files.as_path(path)
    content, arrays = upgrade(files.read(directory), like)
    if files.kind(content) == files.DRAWS:
        raise CheckpointError(f"{path} holds {files.DRAWS}: load the directory above it")
    value = decode(content["tree"], arrays, like)
    if like is not None:
        _check_like(directory, value, like)
    if log_density is not None:
        state = _state(value, log_density)
        if (saved := decode(content["fingerprint"], arrays)) is None:
            raise ValueError(f"to check the model of {path}, pass log_density to `save` as well")
        Identity({"log_density": log_density}).check(directory, saved, state)
    return value


def _state(value: PyTree, log_density: Any) -> ChainState:
    check_callable("log_density", log_density)
    state = getattr(value, "state", value)
    if not isinstance(state, ChainState):
        raise TypeError(f"log_density goes with the state of chains, not a {type(value).__name__}")
    return state


def _comparable(value: Any) -> PyTree:
    """Reduce a result to what every run and release agrees on."""
    if isinstance(value, ChainState):
        return value.current.position
    if isinstance(value, Chains):
        return value.draws, value.state.current.position
    if isinstance(value, ChainEstimate):
        return value.value, value.state.current.position
    if isinstance(value, Estimate):  # an earlier release kept fewer details, and no proposal
        return value.value
    return value


def _check_like(path: Path, value: PyTree, like: PyTree) -> None:
    state = getattr(value, "state", value)
    if isinstance(state, ChainState) and type(like) is not type(value):
        value, like = point_shapes(state), as_arrays(like)

    def layout(tree: PyTree) -> list[Any]:
        tree = jax.tree.map(
            _comparable, tree, is_leaf=lambda x: isinstance(x, ChainState | Chains | Estimate)
        )
        pairs = jax.tree.flatten_with_path(tree)[0]
        return [(jax.tree_util.keystr(key), getattr(leaf, "shape", ())) for key, leaf in pairs]

    if layout(value) != layout(like):
        found, wanted = (" ".join(f"{k}{list(s)}" for k, s in layout(x)) for x in (value, like))
        raise another_model(path, f"it has the shapes {found:.300}, and `like` has {wanted:.300}")
