"""Diagnostics of chains and of importance weights."""

from jaxmc.diagnostics._chains import bfmi, ess_bulk, ess_tail, mcse, nested_rhat, rhat
from jaxmc.diagnostics._pareto import pareto_k, pareto_smooth

__all__ = [
    "bfmi",
    "ess_bulk",
    "ess_tail",
    "mcse",
    "nested_rhat",
    "pareto_k",
    "pareto_smooth",
    "rhat",
]
