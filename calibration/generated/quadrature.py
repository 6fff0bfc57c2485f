"""Integrates against a density in one dimension, by Gauss-Legendre panels in float64."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

Function = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Panels shrink toward 0, where poles lie, and grow far enough for the heaviest tail.
_RADII = np.concatenate(
    [4.0 ** np.arange(-100, 60), np.arange(0, 12, 0.5), np.geomspace(12, 1e3, 25)]
)
_EDGES = np.concatenate([-_RADII, _RADII])
_STEPS = np.concatenate([[0], 4.0 ** np.arange(-15, -3), 2.0 ** np.arange(-6, 8)])
_AROUND = np.concatenate([-_STEPS, _STEPS])


class Marginal:
    """The law with an unnormalised `log_density` on [low, high], smooth between `breaks`."""

    def __init__(
        self,
        log_density: Function,
        breaks: Sequence[float] = (),
        low: float = -np.inf,
        high: float = np.inf,
    ) -> None:
        self.log_density, self._breaks = log_density, tuple(breaks)
        edges = np.concatenate([_EDGES, *(point + _AROUND for point in breaks)])
        edges = np.unique(np.clip(edges, low, high))
        nodes, masses = self._panels(edges[:-1], edges[1:])
        first, last = np.flatnonzero(masses.sum(1) > 1e-250)[[0, -1]]
        self.edges = edges[first : last + 2]
        self.low, self.high = self.edges[[0, -1]]
        nodes, masses = nodes[first : last + 1], masses[first : last + 1]
        self.normalizer = masses.sum()
        self._above = np.append(np.cumsum(masses.sum(1)[::-1])[::-1], 0) / self.normalizer
        has_mass = masses > 1e-250
        self.nodes, self.weights = nodes[has_mass], masses[has_mass] / self.normalizer

    def _panels(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = (high - low)[..., None] / 2
        nodes = low[..., None] + half * (1 + _NODES)
        with np.errstate(all="ignore"):
            masses = half * _WEIGHTS * np.exp(self.log_density(nodes))
        return nodes, np.where(half > 0, masses, 0)

    def split(self, breaks: Sequence[float]) -> "Marginal":
        """Return the same law, ready for a function with steps or kinks at `breaks`."""
        if not breaks:
            return self
        return Marginal(self.log_density, (*self._breaks, *breaks), self.low, self.high)

    def mean(self, function: Function) -> float:
        return self.weights @ function(self.nodes)

    def central_moments(self, function: Function) -> tuple[float, float]:
        """Return the second and the fourth. One that is infinite comes out huge."""
        squares = np.clip(function(self.nodes) - self.mean(function), -1e70, 1e70) ** 2
        return self.weights @ squares, self.weights @ squares**2

    def survival(self, z: np.ndarray | float) -> np.ndarray:
        """Return the mass above z."""
        z = np.clip(np.asarray(z), self.low, self.high)
        upper = np.searchsorted(self.edges, z)
        return self._above[upper] + self._panels(z, self.edges[upper])[1].sum(-1) / self.normalizer

    def point_with_mass_above(self, mass: float) -> float:
        upper = np.searchsorted(-self._above, -mass)
        low, high = self.edges[upper - 1], self.edges[upper]
        return optimize.brentq(lambda z: self.survival(z) - mass, low, high, xtol=1e-300)
