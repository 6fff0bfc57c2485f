"""Differentiable Monte Carlo on JAX: estimates with error bars, gradients and a verdict."""

from jaxmc import (
    annealing,
    checkpoint,
    constraints,
    diagnostics,
    distributions,
    importance,
    mcmc,
    mrf,
    rejection,
)
from jaxmc._core.errors import MonteCarloError, MonteCarloWarning
from jaxmc._core.gradients.derivative import gradient
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Status
from jaxmc._core.runtime.black_box import black_box
from jaxmc._plain.expectation import expectation
from jaxmc._plain.quantile import quantile
from jaxmc._plain.sample import sample

__version__ = "0.3.0.dev0"

__all__ = [
    "Estimate",
    "MonteCarloError",
    "MonteCarloWarning",
    "Status",
    "annealing",
    "black_box",
    "checkpoint",
    "constraints",
    "diagnostics",
    "distributions",
    "expectation",
    "gradient",
    "importance",
    "mcmc",
    "mrf",
    "quantile",
    "rejection",
    "sample",
]
