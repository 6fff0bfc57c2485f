"""Telling one model from another.

Neither values nor programs can do it alone: an indicator is 0 wherever the chains happen to be, and
one function has many programs. So a function is known by its values at the chains' positions, by
its values at probes around them, and by an outline of its program.
"""

import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compile import compiled
from jaxmc._core.hardware.devices import to_host
from jaxmc._core.parts import split
from jaxmc._core.trees import PyTree, as_float, to_last_axis
from jaxmc.checkpoint._errors import another_model
from jaxmc.checkpoint._probes import probes
from jaxmc.checkpoint._program import outline
from jaxmc.mcmc._kernel import count_chains, over_chains
from jaxmc.mcmc._loop.state import ChainState

Function = Callable[[PyTree], PyTree]

_ROUNDING = 64  # in units of the last place, for other hardware or another order of summation
_PROBE_TOLERANCE = 1e-3  # relative; far from the chains a model is worse conditioned
_NEGLIGIBLE = 30.0  # a log density this far below that of every chain
_FAR, _NEAR = 16.0, 3.0  # the reach of the probes


def fingerprints(functions: dict[str, Function], state: ChainState) -> dict[str, Any]:
    """What a checkpoint holds about each function: its values by name, and its "marks"."""
    values = {name: _at_chains(fn, state) for name, fn in functions.items()}
    plan = _plan(functions, state, values)
    marks = {name: _marks(fn, state, **plan) for name, fn in functions.items()}
    return values | {"marks": marks, "probes": plan, "system": _system()}


def check_fingerprints(
    path: Path, functions: dict[str, Function], state: ChainState, saved: dict[str, Any]
) -> None:
    """Raise unless these are the functions whose fingerprints were `saved` with `state`."""
    for name, fn in functions.items():
        try:
            values = _at_chains(fn, state)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise another_model(path, f"{name} fails at its positions ({error!s:.200})") from error
        if len(values) != len(saved[name]) or not all(map(_is_close, values, saved[name])):
            raise another_model(path, f"{name} has other values at its positions")
        # Checkpoints of jaxmc 0.1.0 have no marks.
        if "marks" in saved and (reason := _difference(name, fn, state, values, saved)):
            raise another_model(path, f"{name} {reason}")


def _difference(
    name: str, fn: Function, state: ChainState, values: list[np.ndarray], saved: dict[str, Any]
) -> str | None:
    old = saved["marks"][name]
    new = _marks(fn, state, **saved["probes"])
    if new["outputs"] != old["outputs"]:
        return "has other outputs"
    same_system = saved["system"] == _system()
    if old["probed"] is not None:
        if new["probed"] is None:
            return "fails near its positions"
        # Another system may round the far tails differently, where no chain will ever be.
        heeded = True if same_system else _is_plausible(saved)
        triples = zip(new["probed"], old["probed"], values, strict=True)
        if any((_differs(*triple) & heeded).any() for triple in triples):
            return "has other values near its positions"
    # No number of probes pins down the edge of an event, so an indicator is held to its program.
    is_indicator = any(map(_has_two_values, old["probed"] or values))
    if (new["operations"], new["size"]) != (old["operations"], old["size"]):
        return "is written differently" if is_indicator and same_system else None
    slack = (2 if is_indicator else _ROUNDING) * float(jnp.finfo(jnp.result_type(float)).eps)
    a, b = new["constants"], old["constants"]
    return None if _covers(a, b, slack) and _covers(b, a, slack) else "has other constants or data"


def _plan(functions: dict[str, Function], state: ChainState, values: PyTree) -> dict[str, Any]:
    """How many probes to take, and how far out."""
    # Far away, a loop may never end and code on the host may fail.
    operations = [x for fn in functions.values() for x in _outline(fn, state)["operations"]]
    is_delicate = any(x == "while" or "callback" in x for x in operations)
    # Large positions and outputs get fewer probes, to spare the memory and the disk.
    inputs, outputs = (
        max(sum(x.size // x.shape[-1] for x in jax.tree.leaves(tree)), 1)
        for tree in (state.current.position, values)
    )
    count = max(min(1024, 2**21 // inputs, 2**16 // outputs), 16)
    return {"count": count, "reach": _NEAR if is_delicate else _FAR}


def _marks(fn: Function, state: ChainState, count: int, reach: float) -> dict[str, Any]:
    transform, position = to_host((state.transform, state.current.position))
    points, batch = probes(position, count, reach), min(count_chains(position), count)
    try:
        with jax.debug_nans(False), jax.debug_infs(False):
            probed = to_host(_in_batches(fn, transform, points, batch))
    except Exception:  # whatever the user's own code raises, at a point that no chain has asked for
        probed = None
    return _outline(fn, state) | {"probed": probed}


def _outline(fn: Function, state: ChainState) -> dict[str, Any]:
    first = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), state.current.position
    )
    return outline(fn, jax.eval_shape(lambda z: state.transform.constrain(z)[0], first))


def _system() -> str:
    return f"{jax.__version__} {platform.machine()} {jax.local_devices()[0].device_kind}"


def _at_chains(fn: Function, state: ChainState) -> list[np.ndarray]:
    return to_host(_evaluate(fn, state.transform, state.current.position))


@compiled
def _evaluate(fn: Function, transform: PyTree, position: PyTree) -> list[Array]:
    values = over_chains(lambda z: fn(transform.constrain(z)[0]))(position)
    return [as_float(leaf) for leaf in jax.tree.leaves(split(values))]


@compiled
def _in_batches(fn: Function, transform: PyTree, points: PyTree, size: int) -> list[Array]:
    """`_evaluate` in the memory of one step of `size` chains."""
    count = count_chains(points)
    index = np.arange(-(-count // size) * size).reshape(-1, size) % count
    batches = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[index], points)
    values = lax.map(jax.vmap(lambda z: fn(transform.constrain(z)[0])), batches)
    rows = [as_float(x).reshape(index.size, *x.shape[2:]) for x in jax.tree.leaves(split(values))]
    return to_last_axis([x[:count] for x in rows])


def _is_close(a: np.ndarray, b: np.ndarray) -> bool:
    size = np.abs(a).max(initial=0, where=np.isfinite(a))
    slack = _ROUNDING * jnp.finfo(a.dtype).eps * size
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)


def _differs(a: np.ndarray, b: np.ndarray, at_chains: np.ndarray) -> np.ndarray:
    size = np.abs(at_chains).max(-1, initial=0, where=np.isfinite(at_chains), keepdims=True)
    with np.errstate(all="ignore"):
        close = np.isclose(a, b, rtol=_PROBE_TOLERANCE, atol=_PROBE_TOLERANCE * size)
    return ~(close | np.isnan(a) | np.isnan(b))


def _is_plausible(saved: dict[str, Any]) -> Any:
    """For each probe, whether the density there is one that chains could meet."""
    heights = saved["marks"]["log_density"]["probed"]
    return heights is None or heights[0] > saved["log_density"][0].min() - _NEGLIGIBLE


def _has_two_values(x: np.ndarray) -> bool:
    """Whether any one output takes at most two values along the last axis."""
    return bool(((x == x.min(-1, keepdims=True)) | (x == x.max(-1, keepdims=True))).all(-1).any())


def _covers(a: np.ndarray, b: np.ndarray, slack: float) -> bool:
    """Whether the sorted `a` has a number within a relative `slack` of each in `b`."""
    low, high = b - slack * np.abs(b), b + slack * np.abs(b)
    return bool((np.searchsorted(a, low, "left") < np.searchsorted(a, high, "right")).all())
