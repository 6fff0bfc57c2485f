"""Markov random fields with discrete states, and kernels that sample them."""

from jaxmc.mrf._block_gibbs import BlockGibbs
from jaxmc.mrf._graph import Graph, chain, lattice
from jaxmc.mrf._models import Ising, Pairwise, Potts
from jaxmc.mrf._swendsen_wang import SwendsenWang

__all__ = ["BlockGibbs", "Graph", "Ising", "Pairwise", "Potts", "SwendsenWang", "chain", "lattice"]
