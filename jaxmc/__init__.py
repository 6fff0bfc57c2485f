"""Differentiable Monte Carlo on JAX: estimates with error bars, gradients and a verdict."""

from jaxmc._core.estimate import Estimate
from jaxmc._core.status import MonteCarloError, MonteCarloWarning, Status

__all__ = [
    "Estimate",
    "MonteCarloError",
    "MonteCarloWarning",
    "Status",
]
