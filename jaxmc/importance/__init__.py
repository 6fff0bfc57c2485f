"""Importance sampling, with given proposals and with fitted ones."""

from jaxmc.importance._draws import WeightedDraws

__all__ = ["WeightedDraws"]
