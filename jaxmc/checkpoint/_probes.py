"""Points around the chains, at which to compare functions whose programs cannot be compared.

A checkpoint holds the values at these points but not the points, so they are part of the format.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.trees import PyTree, is_float


def probes(position: PyTree, count: int, reach: float) -> PyTree:
    """Place `count` positions, on the last axis, within about `reach` spreads of the chains."""
    random = np.random.RandomState(0)  # NumPy promises that this stream never changes
    index = np.arange(count)
    distance = reach ** random.uniform(-0.25, 1, count)
    shared = random.standard_normal(count)

    def around(leaf: np.ndarray) -> np.ndarray:
        if not leaf.size or np.iscomplexobj(leaf):
            return leaf[..., index % leaf.shape[-1]]
        x = leaf.astype(np.float64)
        spread = x.std(-1, keepdims=True)
        spread = np.where(spread > 0, spread, 1) if is_float(leaf) else np.maximum(spread, 1)
        noise = random.standard_normal((*x.shape[:-1], count))
        few = random.uniform(size=noise.shape) < x.shape[-1] / x.size
        # In turn the coordinates move apart, all together, and a few alone.
        move = np.choose(index % 3, [noise, shared, noise * few])
        moved = x[..., index % x.shape[-1]] + spread * distance * move
        if not is_float(leaf):
            # Labels and spins have few valid values, so every other point keeps to those seen.
            low, high = (0, 1) if leaf.dtype == bool else _limits(leaf.dtype)
            moved = np.where(index % 2, moved.clip(x.min(), x.max()), moved.clip(low, high)).round()
        return moved.astype(leaf.dtype)

    with np.errstate(all="ignore"):
        return jax.tree.map(around, position)


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
