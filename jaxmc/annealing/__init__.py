"""Annealing: weighted draws, normalising constants and global minima of hard densities."""

from jaxmc.annealing._estimators import expectation, log_normalizer, sample
from jaxmc.annealing._minimize import Minimum, minimize

__all__ = ["Minimum", "expectation", "log_normalizer", "minimize", "sample"]
