"""Markov chain Monte Carlo: many chains in lockstep, on one kernel contract."""

from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._enumerate import Enumerate
from jaxmc.mcmc._expectation import expectation
from jaxmc.mcmc._gibbs import Gibbs
from jaxmc.mcmc._hmc import HMC, MALA
from jaxmc.mcmc._init import PerChain
from jaxmc.mcmc._kernel import Clock, Kernel, State, Target, accept
from jaxmc.mcmc._metropolis import MetropolisHastings
from jaxmc.mcmc._nuts import NUTS
from jaxmc.mcmc._overrelaxation import OrderedOverrelaxed, Overrelaxed
from jaxmc.mcmc._random_walk import RandomWalk
from jaxmc.mcmc._resume import resume
from jaxmc.mcmc._sample import sample
from jaxmc.mcmc._slice import Slice
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._tempering import ParallelTempering

__all__ = [
    "HMC",
    "MALA",
    "NUTS",
    "ChainState",
    "Chains",
    "Clock",
    "Enumerate",
    "Gibbs",
    "Kernel",
    "MetropolisHastings",
    "OrderedOverrelaxed",
    "Overrelaxed",
    "ParallelTempering",
    "PerChain",
    "RandomWalk",
    "Slice",
    "State",
    "Target",
    "accept",
    "expectation",
    "resume",
    "sample",
]
