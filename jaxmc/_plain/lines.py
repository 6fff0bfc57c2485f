"""The exact boundary terms of a plain expectation, from lines through further draws.

Each margin is followed along its gradient. If that fails, as for a product, it is followed along
the coordinate that moves it most. Parts of the draw that are slow to make from unit normals, such
as counts, are *held*: they are drawn once for each line.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmc._core.gradients.boundary.line import Tally, cross
from jaxmc._core.gradients.boundary.terms import CROSSINGS, Kind, Surfaces
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import is_differentiated
from jaxmc._core.jaxpr.equations import is_risky
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.primitives import absorbing_product, score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, take, zeros_like
from jaxmc._plain.designs import Draws
from jaxmc._plain.sweep import Sweep
from jaxmc.distributions._checks.pathwise import FEW_DRAWS
from jaxmc.distributions._combinators.product import slow_leaves
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

_MOST_MARGINS = 4  # with more, one search among kernels is quicker
_DRAWS_A_LINE = 4  # since a line takes about ten runs of f
_PIECES = 4  # of a chunk, so that one that fails leaves others for the second direction


class Lines(NamedTuple):
    """The lines of each margin, and the staged functions that make draws on them."""

    sweep: Sweep
    hold: Callable[[Array], list[Array]]  # the held leaves of a chunk, from a key
    draw: Callable[[list[Array], Array], PyTree]  # a chunk from those and normals, with derivatives
    place: Callable[[list[Array], Array], PyTree]  # likewise one draw, to move along its line
    centre: tuple[list[Array], Array]  # at which the directions are chosen

    @staticmethod
    def of(sweep: Sweep, surfaces: Surfaces, p: Any, draws: Draws) -> "Lines | None":
        """Return None if the jaxpr or the number of draws rules them out."""
        is_step = surfaces.kind is Kind.VALUES and surfaces.order == 1 and surfaces.is_on_point
        is_small = surfaces.count <= _MOST_MARGINS and not surfaces.sites.round(surfaces.jaxpr)
        size, is_held = protocol.standard_size(p) or 0, slow_leaves(p)
        has_map = size and not all(is_held) and not is_risky(surfaces.jaxpr)
        if not (is_step and is_small and has_map and sweep.layout.total >= FEW_DRAWS):
            return None
        sweep = sweep.thinned(_DRAWS_A_LINE * surfaces.count).for_term(2, size, _PIECES)

        def hold(key: Array) -> list[Array]:
            leaves = jax.tree.leaves(draws.draw(key, sweep.size)[0]) if any(is_held) else []
            return list(itertools.compress(leaves, is_held))

        def join(held: list[Array], moved: PyTree) -> PyTree:
            (leaves, structure), rest = jax.tree.flatten(moved), iter(held)
            leaves = [next(rest) if x else y for x, y in zip(is_held, leaves, strict=True)]
            return jax.tree.unflatten(structure, leaves)

        held, z = jax.eval_shape(hold, sweep.key(0)), jnp.zeros((sweep.size, size))
        centre = (
            [jnp.ones(x.shape[1:], x.dtype) for x in held],
            jnp.asarray(np.random.default_rng(0).normal(0, 0.1, size), z.dtype),
        )
        draw = stage(lambda held, z: join(held, draws.draw(z, sweep.size)[0]), held, z).fn
        place = stage(lambda held, z: join(held, protocol.from_standard(p, z)), *centre).fn
        return Lines(sweep, stage(hold, sweep.key(0)).fn, draw, place, centre)

    def terms(self, surfaces: Surfaces, inputs: Inputs, outputs: int) -> tuple[Array, Array]:
        """Return zeros [outputs, groups] with the first derivatives, and whether those hold."""
        sweep, count, (held, z) = self.sweep, surfaces.count, self.centre
        size, (fixed, place) = len(z), lax.stop_gradient((inputs, self.place))
        is_own, is_idle = jnp.eye(count, dtype=bool), surfaces.idle(inputs, (self.hold, self.draw))
        units, steepest, axes = _directions(lambda z: surfaces.margins(fixed, place(held, z)), z)

        def line(held: list[Array], *args: Array) -> tuple[Array, Array, Tally]:
            return cross(lambda z, *shifted: surfaces.run(fixed, place(held, z), *shifted), *args)

        def margin(held: list[Array], is_own: Array, z: Array) -> Array:
            points, each = self.draw(held, z.T), jax.vmap(surfaces.margins, (None, 0), -1)
            found = mask_branches(each, inputs, points, always=True)(inputs, points)
            return jnp.sum(found, 0, where=is_own[:, None])

        solve = jax.vmap(jax.vmap(line, (0, None, None, None, -1, -1), -1), (None, 0, 0, 0, 0, 0))

        def chunk(tallies: Tally, index: Array) -> tuple[Tally, Array]:
            has_failed = (tallies.unsolved > 0) & ~is_idle  # [directions, margins]
            is_used = jnp.stack([~has_failed[0], has_failed[0]])
            directions = jnp.where(is_used[0, :, None], steepest, axes)
            keys = jax.random.split(sweep.key(index))
            held = spread(self.hold(keys[0]), sweep.mesh)
            noise = normal(keys[1], (count, size + 3, sweep.size), units.dtype)
            z, spare = jnp.split(materialize(spread(noise, sweep.mesh, -1)), [size], 1)
            args = lax.stop_gradient(held), is_own, units, directions, z, spare
            traced = jax.jit(solve)
            nothing = zeros_like(traced.eval_shape(*args))
            moves, flux, each = when(~has_failed.all(0).any(), lambda: traced(*args), nothing)
            moves, flux = (checkpoint_name(x, CROSSINGS) for x in (moves, flux))
            z += directions[..., None] * moves[:, None]
            moving = score(jax.vmap(margin, (None, 0, 0))(held, is_own, z))
            terms = absorbing_product(moving[:, None], jnp.where(is_used[..., None, None], flux, 0))
            return tallies.add(each, is_used), terms

        empty = Tally._make([jnp.zeros((2, count))] * len(Tally._fields))
        tallies, terms = sweep.average(chunk, empty, CROSSINGS, count * (1 + outputs))
        chosen = jnp.int32(tallies.unsolved[0] > 0), jnp.arange(count)
        tally = take(tallies, chosen)
        is_exact = jnp.all(tally.is_sound | is_idle) & jnp.any(tally.is_met & ~is_idle)
        is_exact &= ~is_differentiated((inputs, self.hold, self.draw), order=2)
        shares = jnp.where(is_exact & ~is_idle, 1.0 * sweep.chunks * sweep.size / tally.lines, 0)
        return absorbing_product(shares[:, None, None], terms[chosen]).sum(0), is_exact


def _directions(margins: Callable[[Array], Array], z: Array) -> tuple[Array, Array, Array]:
    """Find the largest slope of each margin at `z`, and its two directions [margins, size]."""
    slopes = jnp.nan_to_num(jax.jacrev(margins)(z), posinf=0, neginf=0)
    units, axes = abs(slopes).max(1), jax.nn.one_hot(abs(slopes).argmax(1), len(z), dtype=z.dtype)
    slopes = jnp.where(units[:, None] > 0, slopes / units[:, None], len(z) ** -0.5)
    return jnp.where(units > 0, units, 1), slopes / jnp.linalg.norm(slopes, axis=1)[:, None], axes
