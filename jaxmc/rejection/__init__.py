"""Exact, independent draws from any density that a multiple of a proposal's density covers."""

from jaxmc.rejection._bound import Bound, find_log_bound
from jaxmc.rejection._expectation import expectation
from jaxmc.rejection._fit import Fit, fit_proposal
from jaxmc.rejection._sample import Draws, sample

__all__ = ["Bound", "Draws", "Fit", "expectation", "find_log_bound", "fit_proposal", "sample"]
