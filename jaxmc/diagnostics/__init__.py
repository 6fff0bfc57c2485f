"""Diagnostics of chains and of importance weights."""

from jaxmc.diagnostics._pareto import pareto_k, pareto_smooth

__all__ = [
    "pareto_k",
    "pareto_smooth",
]
