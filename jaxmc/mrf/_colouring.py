"""Splits a graph's sites into blocks that can be updated at once. Runs on the host, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# A turn of the loop over blocks costs about as much as this many entries of a neighbour table.
_BLOCK_COST = 32


class Blocks(NamedTuple):
    """Equally long lists of sites, no two in a list adjacent, with their neighbours.

    Of E edges, edge e has slot e at its first site and slot E + e at its second. Padding has
    slot 2 E, and the number of sites as its site.
    """

    sites: Any  # [blocks, rows]
    neighbours: Any  # [blocks, width, rows]
    slots: Any  # [blocks, width, rows]


def colour(edges: np.ndarray, num_sites: int) -> np.ndarray:
    """Return a colour for each site, unlike its neighbours'. A bipartite graph gets two."""
    first, second = np.concatenate([edges, edges[:, ::-1]]).T
    ones = np.ones(len(first), bool)
    # In the double cover, a site is joined to its own copy only through an odd cycle.
    cover = sparse.csr_array((ones, (first, second + num_sites)), shape=(2 * num_sites,) * 2)
    own, copy = connected_components(cover, directed=False)[1].reshape(2, -1)
    if np.all(own != copy):
        return (own > copy).astype(int)

    adjacency = sparse.csr_array((ones, (first, second)), shape=(num_sites,) * 2)
    starts, neighbours = adjacency.indptr.tolist(), adjacency.indices.tolist()
    colours = [-1] * num_sites
    for site in range(num_sites):
        taken = {colours[other] for other in neighbours[starts[site] : starts[site + 1]]}
        colours[site] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.array(colours)


def make_blocks(edges: np.ndarray, num_sites: int) -> list[Blocks]:
    """Return blocks that hold every site once, in memory linear in the sites and edges.

    Sites are grouped by degree, to within a factor of two, so a hub pads no other site's table.
    """
    owner, other = edges.T.ravel(), edges[:, ::-1].T.ravel()
    degree = np.bincount(owner, minlength=num_sites + 1)
    start = np.cumsum(degree) - degree
    by_owner = np.pad(np.argsort(owner, kind="stable"), (0, 1), constant_values=len(owner))
    other = np.pad(other, (0, 1))

    level = np.ceil(np.log2(np.maximum(degree[:-1], 4)))
    groups = []
    for member in (level == value for value in np.unique(level)):
        sites, index = np.flatnonzero(member), np.cumsum(member) - 1
        colours = colour(index[edges[member[edges].all(1)]], len(sites))
        width = max(1, int(degree[sites].max()))
        width += -width % 8 if width > 8 else 0
        table = _tabulate(sites, colours, width, padding=num_sites)
        turn, rows = np.arange(width)[:, None], table[:, None]
        slots = by_owner[np.where(turn < degree[rows], start[rows] + turn, -1)]
        groups.append(Blocks(*(x.astype(np.int32) for x in (table, other[slots], slots))))
    return groups


def _tabulate(sites: np.ndarray, colours: np.ndarray, width: int, padding: int) -> np.ndarray:
    """Cut the colour classes into blocks of the length that wastes least: [blocks, rows]."""
    sizes = np.bincount(colours)
    lengths = np.unique(-(-np.unique(sizes)[:, None] // 2 ** np.arange(5)))
    lengths = lengths[lengths > 0]
    costs = [np.sum(-(-sizes // n)) * (n * width + _BLOCK_COST) for n in lengths]
    rows = lengths[np.argmin(costs)]

    gaps = -sizes % rows
    order = np.argsort(colours, kind="stable")
    table = np.full(len(sites) + gaps.sum(), padding)
    table[np.arange(len(sites)) + (np.cumsum(gaps) - gaps)[colours[order]]] = sites[order]
    return table.reshape(-1, rows)
