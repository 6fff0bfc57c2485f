"""Markov chain Monte Carlo: many chains in lockstep, on one kernel contract."""

from jaxmc.mcmc._chains import Chains, Summary
from jaxmc.mcmc._estimate import ChainEstimate
from jaxmc.mcmc._expectation import expectation
from jaxmc.mcmc._initialize.init_argument import PerChain
from jaxmc.mcmc._kernel import Clock, Kernel, State, Target, accept
from jaxmc.mcmc._kernels.enumerate import Enumerate
from jaxmc.mcmc._kernels.evolution import DifferentialEvolution
from jaxmc.mcmc._kernels.gibbs import Gibbs
from jaxmc.mcmc._kernels.hmc import HMC, MALA
from jaxmc.mcmc._kernels.metropolis import MetropolisHastings
from jaxmc.mcmc._kernels.nuts import NUTS
from jaxmc.mcmc._kernels.overrelaxation import OrderedOverrelaxed, Overrelaxed
from jaxmc.mcmc._kernels.random_walk import RandomWalk
from jaxmc.mcmc._kernels.slice import Slice
from jaxmc.mcmc._kernels.tempering import ParallelTempering
from jaxmc.mcmc._numpyro import sample_numpyro
from jaxmc.mcmc._resume import resume
from jaxmc.mcmc._sample import sample
from jaxmc.mcmc._state import ChainState

__all__ = [
    "ChainEstimate",
    "ChainState",
    "Chains",
    "Clock",
    "DifferentialEvolution",
    "Enumerate",
    "Gibbs",
    "HMC",
    "Kernel",
    "MALA",
    "MetropolisHastings",
    "NUTS",
    "OrderedOverrelaxed",
    "Overrelaxed",
    "ParallelTempering",
    "PerChain",
    "RandomWalk",
    "Slice",
    "State",
    "Summary",
    "Target",
    "accept",
    "expectation",
    "resume",
    "sample",
    "sample_numpyro",
]
