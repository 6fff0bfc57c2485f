"""Phase space, and the integrator that moves through it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.mcmc._reparameterize.map import Map, Mapped
from jaxmc.mcmc._reparameterize.rotation import Rotations, rotate
from jaxmc.mcmc._warmup.metric import Metric

MAX_ENERGY_ERROR = 1000.0  # beyond which a trajectory has diverged (Hoffman and Gelman 2014)
_WALL = 1e8  # a fall that leaves the momentum calm is no slope, but a stand-in for -inf


class Point(NamedTuple):
    """A place in phase space. Momentum and force are whitened by the metric.

    Under a map or rotations, all but the gradient are in their coordinates.
    """

    x: Array  # [dim, chains]
    momentum: Array
    force: Array
    gradient: Array
    log_density: Array  # [chains]

    @property
    def kinetic(self) -> Array:
        return jnp.sum(self.momentum**2, axis=0) / 2

    def energy_error(self, start: "Point") -> Array:
        # Differences first, since a large log density would swallow the kinetic energy.
        return (start.log_density - self.log_density) + (self.kinetic - start.kinetic)

    def faults(self, start: "Point") -> tuple[Array, Array]:
        """Whether the way here diverged, and whether it just left the support, each [chains]."""
        calm = self.kinetic - start.kinetic < MAX_ENERGY_ERROR
        wall = jnp.maximum(_WALL, jnp.abs(start.log_density))
        outside = calm & ~(start.log_density - self.log_density < wall)
        return ~outside & ~(self.energy_error(start) < MAX_ENERGY_ERROR), outside


class Dynamics(NamedTuple):
    """Hamilton's equations for a density under a metric."""

    value_and_gradient: Callable[[Array], tuple[Array, Array]]  # of x [dim, chains]
    metric: Metric
    limit_force: Callable[[Array], Array] = lambda force: force
    map: Map | None = None
    rotations: Rotations | None = None  # from x to the coordinates that the map acts on

    def at(self, z: Array) -> Point:
        """Evaluate the point `z`, at rest."""
        mapped = self.map and self.map.forward(z)
        x = rotate(self.rotations, mapped.x if mapped else z, back=True)
        return self._point(z, mapped, *self.value_and_gradient(x))

    def at_rest(self, x: Array, log_density: Array, gradient: Array) -> Point:
        x = rotate(self.rotations, x)
        mapped = self.map and self.map.inverse(x)
        return self._point(mapped.z if mapped else x, mapped, log_density, gradient)

    def _point(self, z: Array, mapped: Mapped | None, log_density: Array, gradient: Array) -> Point:
        # Any force that depends on x alone keeps the step valid, so one beyond the edge of the
        # support may be zero.
        force = rotate(self.rotations, jnp.where(jnp.isnan(gradient), 0, gradient))
        if self.map and mapped:
            force = self.map.pull_back(mapped, force)
            log_density = (log_density + mapped.log_jacobian).astype(log_density.dtype)
        force = self.limit_force(self.metric.whiten_gradient(force))
        return Point(z, jnp.zeros_like(z), force, gradient, log_density)

    def locate(self, point: Point) -> tuple[Array, Array]:
        """Undo `at_rest`: x, and the density's own value there."""
        x, log_density = point.x, point.log_density
        if mapped := self.map and self.map.forward(x):
            x, log_density = mapped.x, (log_density - mapped.log_jacobian).astype(log_density.dtype)
        return rotate(self.rotations, x, back=True), log_density


def leapfrog(dynamics: Dynamics, point: Point, size: Array, count: Array | int = 1) -> Point:
    """`count` >= 1 steps of Verlet (1967): reversible, of second order, and they keep volumes."""

    def drift_and_kick(index: Array, point: Point) -> Point:
        new = dynamics.at(point.x + size * dynamics.metric.color(point.momentum))
        kick = jnp.where(index == -1, size / 2, size)  # two half kicks meet between steps
        return new._replace(momentum=point.momentum + kick * new.force)

    # The loop never reads its first gradient and density. The real ones would have to be copied.
    spare = jnp.broadcast_to(size / 2, point.log_density.shape).astype(point.log_density.dtype)
    start = Point(point.x, point.momentum + size / 2 * point.force, point.force, point.force, spare)
    return lax.fori_loop(-count, 0, drift_and_kick, start)
