"""Small models, and their laws by an enumeration that shares no code with the library."""

import itertools

import numpy as np
from scipy.special import logsumexp

from jaxmc import mrf

_rng = np.random.default_rng(0)
# A triangle, a repeated edge, a leaf, and site 5 on its own.
IRREGULAR = np.array([[0, 1], [1, 2], [2, 0], [2, 3], [1, 0], [4, 3], [0, 3]])
# Site 0 has 14 slots, so it is updated apart from the others.
HUB = np.array([[0, 1 + i % 5] for i in range(14)] + [[1, 2], [4, 3]])

MODELS = {
    "frustrated": mrf.Ising(IRREGULAR, _rng.normal(size=7), _rng.normal(size=6) / 2, 1.3),
    "hub": mrf.Ising(HUB, _rng.normal(size=16) / 2, 0.2),
    "lattice": mrf.Ising(mrf.lattice((2, 3), periodic=True), 0.3, _rng.normal(size=(2, 3))),
    "clamped": mrf.Ising(IRREGULAR, _rng.normal(size=7), 0.1).clamp([1, 4], [1, -1]),
    "potts": mrf.Potts(IRREGULAR, _rng.uniform(size=7), _rng.normal(size=(5, 3)) / 2).clamp(3, 2),
    "many_labels": mrf.Potts(mrf.chain(2), 1.5, _rng.normal(size=9) / 2),
    "pairwise": mrf.Pairwise(IRREGULAR, _rng.normal(size=(7, 3, 3)) / 2, [0.0, 0.3, -0.2], 0.8),
    "hard_core": mrf.Pairwise(HUB, [[0.0, 0.1], [-0.2, -np.inf]], [0.0, 0.5]),
}


def energies(model):
    """All states [n, sites] in lexical order, and their energies."""
    is_ising, count = isinstance(model, mrf.Ising), model.graph.num_sites
    labels = np.array(list(itertools.product(range(model.num_states), repeat=count)))
    states = 2 * labels - 1 if is_ising else labels
    couplings, field = np.asarray(model.couplings, float), np.asarray(model.field, float)
    total = np.zeros(len(states))
    for edge, (i, j) in enumerate(np.asarray(model.graph.edges)):
        coupling = couplings[edge] if couplings.ndim in (1, 3) else couplings
        if isinstance(model, mrf.Pairwise):
            total -= coupling[states[:, i], states[:, j]]
        else:
            a, b = states[:, i], states[:, j]
            total -= coupling * (a * b if is_ising else a == b)
    if is_ising:
        total -= states @ np.broadcast_to(field, model.graph.shape).ravel()
    else:
        table = np.broadcast_to(field, (*model.graph.shape, model.num_states)).reshape(count, -1)
        total -= table[np.arange(count), states].sum(1)
    if model._clamped is not None:
        total[np.any((states != np.asarray(model._observed)) & np.asarray(model._clamped), 1)] = (
            np.inf
        )
    return states.astype(np.int8), total


def law(model, power=1.0):
    """All states, their probabilities, and log Z."""
    states, energy = energies(model)
    log_weights = -energy * power / float(model.temperature)
    return states, np.exp(log_weights - logsumexp(log_weights)), logsumexp(log_weights)


def frequencies(model, draws, weights=None):
    """How often each state occurs among `draws` [n, ...]."""
    flat = np.asarray(draws, int).reshape(len(draws), -1)
    labels = (flat + 1) // 2 if isinstance(model, mrf.Ising) else flat
    shape = (model.num_states,) * flat.shape[1]
    return np.bincount(np.ravel_multi_index(labels.T, shape), weights, np.prod(shape))
