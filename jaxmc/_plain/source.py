"""The noise behind each chunk of draws, and the error bar that suits it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.groups import student_factor
from jaxmc._core.runtime.devices import spread
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.statistics.tails.unseen import Tails, unseen_error, widen
from jaxmc._core.trees import take
from jaxmc._plain import rotation, splitting
from jaxmc._plain.designs import Design, Layout
from jaxmc.distributions._checks.tails import Placement
from jaxmc.distributions._interop import protocol

# In one run of twelve, eight scrambles put equally many points past a jump although the true
# count is 2.2 points away from theirs. Two standard errors have to reach that far.
_UNSEEN_POINTS = 1.1


class Source(NamedTuple):
    layout: Layout
    # From a chunk's index to a key or to unit normals [n, size], and to their log weights
    noise: Callable[[Array], tuple[Array, Array | float]]
    is_grouped: bool = False
    may_step: bool = False
    pilot: int = 0  # evaluations
    turned: rotation.Rotation | None = None
    cost: Array | int = 1  # evaluations for each draw
    placement: Placement | None = None

    @property
    def details(self) -> dict[str, Array]:
        if self.turned is None:
            return {}
        choice = jnp.asarray(self.turned.choice)
        return {"rotated": choice != rotation.PLAIN, "split": choice == rotation.SPLIT}

    def unseen(self, tails: Tails | None, moments: Moments, count: Array | int) -> Array:
        """Compute the standard error that the tails alone would give each output."""

        def weighted(values: Array) -> Array:
            return values[-1] * (values[:-1] - moments.mean[:, None, None, None])

        return unseen_error(tails, moments, count, weighted if self.placement else None)

    def error(self, moments: Moments, count: Array | int, unseen: Array | float = 0.0) -> Array:
        """For groups it comes from their spread, and from what that spread cannot show."""
        if not self.is_grouped:
            return widen(moments.stderr, unseen)
        error = moments.group_stderr * student_factor(self.layout.groups)
        floor = jnp.finfo(error.dtype).eps * moments.stderr * count**0.5
        if self.may_step:
            share = _UNSEEN_POINTS / count
            if self.turned:
                share = jnp.where(self.turned.choice == rotation.PLAIN, share, self.turned.slack)
            floor = jnp.maximum(floor, share * moments.step)
        return widen(jnp.maximum(error, floor), unseen, is_even=True).astype(error.dtype)


def make_source(key: Array, f: Followed, p: Any, design: Design, budget: int) -> Source:
    layout, size = design.lay_out(budget), protocol.standard_size(p) or 0
    if not design.is_grouped:
        return Source(layout, lambda index: (jax.random.fold_in(key, index), 0.0))
    may_step = any(f.found.outputs) or not protocol.is_pathwise(p)
    if not (pilot := rotation.pilot_size(f, p, design, layout)):
        points = design.points(key, size, layout)
        return Source(layout, lambda index: (_in_a_row(points(index), design), 0.0), True, may_step)

    key, pilot_key = jax.random.split(key)
    turned = detached(lambda: rotation.find_rotation(pilot_key, f, p, design, pilot))
    margin, groups = rotation.only_margin(f, p), layout.groups - 1
    parts = splitting.COST if margin else 1
    layout = design.table(layout.total // layout.groups * groups, groups, parts)
    points = design.points(key, turned.dimension, layout)

    def noise(index: Array) -> tuple[Array, Array]:
        z, log_weights = detached(lambda: turned.place(margin, points(index)))
        return _in_a_row(z, design), log_weights.ravel()

    def place(z: Array, is_exact: bool) -> tuple[Array, Array]:
        return take(turned.place(margin if is_exact else None, z[None, None]), (0, 0))

    cost, placement = turned.cost if margin else 1, Placement(turned.dimension, place)
    return Source(layout, noise, True, may_step, pilot, turned, cost, placement)


def _in_a_row(z: Array, design: Design) -> Array:
    return spread(jax.lax.collapse(z, 0, 2), design.mesh)
