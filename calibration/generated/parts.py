"""Holds what the parts of problems share.

A part is a named tuple of numbers, and so a pytree, with a `draw` that picks them. Its formula
runs on JAX for the library and on NumPy for the exact answer. A term whose `weight` is 0 is off.
"""

from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Rng = np.random.Generator
Array = Any
Tree = TypeVar("Tree")


def namespace(x: Array) -> ModuleType:
    return jnp if isinstance(x, jax.Array) else np


def cast(tree: Tree, dtype: type) -> Tree:
    """Convert the floats of a pytree, and leave its indices."""
    return jax.tree.map(lambda x: x if np.asarray(x).dtype.kind == "i" else dtype(x), tree)


def rounded(tree: Tree) -> Tree:
    """Round to float32 and hold as float64, so that both precisions pose the same problem."""
    return cast(cast(tree, np.float32), np.float64)


def log_uniform(rng: Rng, low: float, high: float, size: int | None = None) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def sign(rng: Rng, size: int | None = None) -> Array:
    return 2.0 * rng.integers(2, size=size) - 1


def sometimes(rng: Rng, chance: float, value: Array, otherwise: Array = 0.0) -> Array:
    return value if rng.random() < chance else otherwise


def draw_scale(rng: Rng, size: int | None = None) -> Array:
    """Draw units of 1, or from 1e-6 to 1e6: one for all coordinates, or one each."""
    shared = sometimes(rng, 0.7, log_uniform(rng, 1e-6, 1e6), 1.0)
    if size is None:
        return shared
    return sometimes(rng, 0.3, log_uniform(rng, 1e-6, 1e6, size), np.full(size, shared))


def draw_offset(rng: Rng, scale: Array) -> Array:
    """Draw offsets up to 1e6. One in ten is so many scales that float32 may not resolve it."""
    ratio = sometimes(rng, 0.1, log_uniform(rng, 1e3, 1e7), log_uniform(rng, 0.1, 1e3))
    offset = np.clip(ratio * scale * rng.uniform(-1, 1, np.shape(scale)), -1e6, 1e6)
    return offset * (rng.random() < 0.65)


def draw_rotation(rng: Rng, rows: int, size: int) -> np.ndarray:
    """Draw orthonormal rows, which are at times the axes."""
    rotation = np.linalg.qr(rng.normal(size=(size, rows)))[0].T
    return sometimes(rng, 0.7, rotation, np.eye(rows, size))


def describe(part: Any) -> str:
    """Write a part on one line, without the terms that are off."""
    if hasattr(part, "_fields"):
        if getattr(part, "weight", 1) == 0:
            return ""
        return f"{type(part).__name__}({describe(tuple(part))[1:-1]})"
    if isinstance(part, tuple):
        return f"[{', '.join(filter(None, map(describe, part)))}]"
    return f"{part:.3g}" if np.ndim(part) == 0 else f"≤{np.abs(part).max():.2g}"
