"""A function's values at the chains and around them, and whether they are the stored ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.complex_parts import split
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import to_host
from jaxmc._core.trees import PyTree, as_float, to_last_axis
from jaxmc.checkpoint._probes import probes
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._state import ChainState

Function = Callable[[PyTree], PyTree]


class Tolerance(NamedTuple):
    """How far two values may differ."""

    ulps: float  # of an output's largest value over the chains
    share: float  # of its spread over the chains


SAME_DEVICE = Tolerance(2, 1e-4)
OTHER_DEVICE = Tolerance(64, 1e-3)  # or another order of summation
IMMATERIAL = Tolerance(64, 0.05)

_REACH = 3.0  # of the probes, in spreads of the chains; further out, a loop may never end
_PROBE_TOLERANCE = 1e-3  # relative; far from the chains a model is worse conditioned
_NEGLIGIBLE = 30.0  # a log density this far below that of every chain


def at_chains(fn: Function, state: ChainState) -> list[np.ndarray]:
    position = state.current.position
    return to_host(_evaluate(fn, state.transform, position, count_chains(position)))


def plan_probes(state: ChainState, values: PyTree) -> dict[str, Any]:
    """Choose fewer probes for large positions and outputs, to spare the memory and the disk."""
    inputs, outputs = (
        max(sum(x.size // x.shape[-1] for x in jax.tree.leaves(tree)), 1)
        for tree in (state.current.position, values)
    )
    return {"count": max(min(1024, 2**21 // inputs, 2**16 // outputs), 16), "reach": _REACH}


def at_probes(fn: Function, state: ChainState, plan: dict[str, Any]) -> Any:
    count, reach = plan["count"], plan["reach"]
    transform, position = to_host((state.transform, state.current.position))
    points, batch = probes(position, count, reach), min(count_chains(position), count)
    try:
        with jax.debug_nans(False), jax.debug_infs(False):
            return to_host(_evaluate(fn, transform, points, batch))
    except Exception:  # whatever the user's own code raises, at a point that no chain has asked for
        return None


@compiled
def _evaluate(fn: Function, transform: PyTree, points: PyTree, size: int) -> list[Array]:
    """Evaluate `fn` at `points`, in the memory of one step of `size` chains."""
    count = count_chains(points)
    index = np.arange(-(-count // size) * size).reshape(-1, size) % count
    batches = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[index], points)
    values = lax.map(jax.vmap(lambda z: fn(transform.constrain(z)[0])), batches)
    rows = [as_float(x).reshape(index.size, *x.shape[2:]) for x in jax.tree.leaves(split(values))]
    return to_last_axis([x[:count] for x in rows])


def difference(
    name: str, fn: Function, state: ChainState, saved: Any, tolerance: Tolerance
) -> str | None:
    """Say how `fn` differs from the function of this `name` in the `saved` fingerprint."""
    values, old = at_chains(fn, state), saved["functions"][name]
    if len(values) != len(old["at_chains"]) or not all(
        _is_close(a, b, tolerance) for a, b in zip(values, old["at_chains"], strict=True)
    ):
        return "has other values at its positions"
    if (probed := old["at_probes"]) is None:
        return None
    if (new := at_probes(fn, state, saved["probes"])) is None:
        return "fails near its positions"
    density = saved["functions"].get("log_density", {})
    heights = density.get("at_probes")
    if name == "log_density":  # as a wall may have been taken away
        heights = [np.fmax(new[0], probed[0])]
    # Far tails round in different ways, and no chain will be there.
    matters = heights is None or heights[0] > density["at_chains"][0].min() - _NEGLIGIBLE
    triples = zip(new, probed, values, strict=True)
    if any((_differs(*x, tolerance) & matters).any() for x in triples):
        return "has other values near its positions"
    return None


def are_varied(values: list[np.ndarray]) -> bool:
    """Tell whether every output takes over two values, unlike an indicator or a rare payoff."""
    return all(((np.diff(np.sort(x)) != 0).sum(-1) >= 2).all() for x in values)


def _size(x: np.ndarray) -> np.ndarray:
    return np.abs(x).max(-1, initial=0, where=np.isfinite(x), keepdims=True)


def _allowed(at_chains: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    centre = np.median(np.where(np.isfinite(at_chains), at_chains, 0), -1, keepdims=True)
    rounding = tolerance.ulps * jnp.finfo(at_chains.dtype).eps * _size(at_chains)
    return rounding + tolerance.share * _size(at_chains - centre)


def _is_close(a: np.ndarray, b: np.ndarray, tolerance: Tolerance) -> bool:
    with np.errstate(all="ignore"):
        return a.shape == b.shape and np.allclose(a, b, 0, _allowed(a, tolerance), equal_nan=True)


def _differs(
    a: np.ndarray, b: np.ndarray, at_chains: np.ndarray, tolerance: Tolerance
) -> np.ndarray:
    with np.errstate(all="ignore"):
        allowed = _allowed(at_chains, tolerance) + _PROBE_TOLERANCE * _size(at_chains)
        close = np.isclose(a, b, _PROBE_TOLERANCE, allowed)
    return ~(close | np.isnan(a) | np.isnan(b))
