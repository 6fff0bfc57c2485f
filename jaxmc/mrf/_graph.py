"""Graphs: any list of edges, chains and lattices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc._core.checks import check_count
from jaxmc._core.trees import Node, is_traced
from jaxmc.mrf._colouring import make_blocks


class Graph(Node):
    """Sites and edges, checked and coloured once. It is a pytree, so it can pass through `jit`.

    A model takes a graph in place of its edges. Build one to share that work between models.

    Args:
        edges: Integers [E, 2], the two sites of each edge. They cannot be traced.
        shape: The shape of a state, or the number of sites. Sites are numbered in row-major
            order. By default the last site is the largest in `edges`.

    >>> Graph([[0, 1], [1, 2], [2, 0]], 4)
    Graph(shape=(4,), 3 edges)
    """

    _static = ("shape",)

    def __init__(self, edges: Any, shape: int | Sequence[int] | None = None) -> None:
        edges = _as_edges(edges)
        if shape is None and not edges.size:
            raise ValueError("there are no edges, so give the number of sites: Graph(edges, n)")
        self.shape = _as_shape(max(edges.max() + 1, 1) if shape is None else shape)
        outside = ((edges < 0) | (edges >= self.num_sites)).any(1)
        for bad, fault in [
            (outside, f"is out of range: the sites are 0 to {self.num_sites - 1}"),
            (edges[:, 0] == edges[:, 1], "is a self loop: put a site's own term in the field"),
        ]:
            if bad.any():
                raise ValueError(f"edge {bad.argmax()}, {edges[bad.argmax()].tolist()}, {fault}")
        self.edges = edges.astype(np.int32)
        self._blocks = make_blocks(self.edges, self.num_sites)

    @property
    def num_sites(self) -> int:
        return math.prod(self.shape)

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def __repr__(self) -> str:
        return f"Graph(shape={self.shape}, {self.num_edges} edges)"


def lattice(shape: Sequence[int], *, periodic: bool = False) -> Graph:
    """The square lattice of any dimension, with an edge between nearest neighbours.

    States have this `shape`. The edges along axis 0 come first, in row-major order of their
    first site, then those along axis 1, and so on.

    >>> lattice((64, 64), periodic=True)
    Graph(shape=(64, 64), 8192 edges)
    """
    shape = _as_shape(shape)
    sites = np.arange(math.prod(shape)).reshape(shape)
    edges = []
    for axis, length in enumerate(shape):
        pairs = np.stack([sites, np.roll(sites, -1, axis)], axis=-1)
        count = length if periodic and length > 1 else length - 1
        edges.append(pairs.take(np.arange(count), axis).reshape(-1, 2))
    return Graph(np.concatenate(edges), shape)


def chain(num_sites: int, *, periodic: bool = False) -> Graph:
    """Sites in a line, or in a ring if `periodic`.

    >>> chain(3).edges.tolist()
    [[0, 1], [1, 2]]
    """
    return lattice((check_count("num_sites", num_sites),), periodic=periodic)


def _as_shape(shape: Any) -> tuple[int, ...]:
    lengths = shape if np.ndim(shape) else [shape]
    if not len(lengths):
        raise ValueError("shape must have at least one axis, got ()")
    checked = tuple(check_count("each length in shape", length) for length in lengths)
    check_count("the number of sites", math.prod(checked))
    return checked


def _as_edges(edges: Any) -> np.ndarray:
    if is_traced(edges):
        raise TypeError(
            "edges cannot be traced, as the graph is coloured on the host; pass a NumPy array, or "
            "build mrf.Graph(edges) outside jit and pass that"
        )
    edges = np.asarray(edges)
    if not edges.size:
        return np.zeros((0, 2), int)
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have shape [E, 2], got {list(edges.shape)}")
    if not np.issubdtype(edges.dtype, np.integer):
        raise TypeError(f"edges must be integers, the numbers of sites, got {edges.dtype}")
    return edges.astype(np.int64)
