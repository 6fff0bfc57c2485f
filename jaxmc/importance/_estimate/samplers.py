"""The draws behind an estimate, chunk by chunk. They carry no derivatives.

`propose` does the part that needs none of the user's code, and `place` the rest.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.random import keys
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.statistics.stopping import Target, largest_chunk
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.statistics.tails.lines import make_twins
from jaxmc._core.statistics.tails.probe import Reach, probe, unit_normal
from jaxmc._core.statistics.tails.strata import join_strata
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, ravel, to_last_axis
from jaxmc._sobol import Sobol
from jaxmc.diagnostics._pareto import pareto_smooth
from jaxmc.distributions._checks.tails import fault_strata, probe_distribution, strata_of
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._fitting.budget import draw_cost, scrambles
from jaxmc.importance._proposal.mixture import PLAIN, Blend, sobol_noise
from jaxmc.importance._spaces import Space, evaluate
from jaxmc.importance._targets import Function, example_point, log_weight

_MIN_CHUNK = 1024  # the tail of the weights is read from one number for each place in a chunk
_ORIGINS = 256  # of lines into the tails


class Batch(NamedTuple):
    """Each field has the draws on its last axis, with the groups varying fastest."""

    draws: PyTree
    log_weights: Array
    control: Array  # of mean 1
    unresolved: Array  # whether floats could not tell the draw from a limit


class Budget(NamedTuple):
    num_draws: int  # at most
    tolerance: Target
    mesh: Mesh | None

    def chunk(self, elements_each: int) -> int:
        size = min(chunk_size(elements_each), largest_chunk(self.tolerance, self.num_draws))
        return max(size, _MIN_CHUNK) * (self.mesh.size if self.mesh else 1)


class IndependentSampler(NamedTuple):
    """Independent draws from `proposal`. Smoothing needs all of them in one chunk."""

    key: Array
    target: Any
    proposal: Any
    smooth: bool
    budget: Budget
    num_groups: int
    size: int  # of a chunk

    @staticmethod
    def of(
        key: Array, target: Any, proposal: Any, smooth: bool, budget: Budget, elements_each: int
    ) -> "IndependentSampler":
        count, groups = budget.num_draws, min(NUM_GROUPS, budget.num_draws)
        num_chunks = 1 if smooth else math.ceil(count / budget.chunk(elements_each))
        step = groups * (budget.mesh.size if budget.mesh else 1)
        size = step * math.ceil(count / num_chunks / step)
        return IndependentSampler(key, target, proposal, smooth, budget, groups, size)

    def example(self) -> tuple[PyTree, Array]:
        """Make a draw and its log weight, for their shapes."""
        x = jax.tree.map(jnp.zeros_like, example_point(self.proposal))
        return x, log_weight(self.target, self.proposal, x)

    def propose(self, index: Array) -> PyTree:
        return index

    def place(self, index: PyTree) -> Batch:
        count, size = self.budget.num_draws, self.size
        draws = protocol.draw(self.proposal, jax.random.fold_in(self.key, index), size)
        draws = spread(materialize(to_last_axis(draws)), self.budget.mesh, -1)
        log_weights = jax.vmap(lambda x: log_weight(self.target, self.proposal, x), -1)(draws)
        log_weights = jnp.where(jnp.arange(size) < count - index * size, log_weights, -jnp.inf)
        if self.smooth:
            log_weights = log_weights.at[:count].set(pareto_smooth(log_weights[:count]))
        return Batch(draws, log_weights, jnp.ones_like(log_weights), jnp.zeros(size, bool))

    def point_of(self, draw: PyTree) -> PyTree:
        return draw

    def points(self, draws: PyTree) -> PyTree:
        return draws

    def probe(self, f: Function, _: int, margins: Sequence[Margins], reach: Reach) -> Tails | None:
        """Evaluate `f` along lines, and last the log weight."""
        values = Partial(_with_log_weight, f, self.target, self.proposal)
        key = keys.fold_in(self.key, MAX_COUNT)
        return probe_distribution(key, self.proposal, values, margins, reach)


class SobolSampler(NamedTuple):
    """Draws from `blend` on scrambled Sobol points. Only the scrambles are independent."""

    sobol: Sobol
    tail_key: Array
    space: Space
    blend: Blend
    budget: Budget
    num_groups: int
    size: int  # of a chunk
    is_halved: Array | None  # whether a flow's fit took half of the draws, if it may have

    @staticmethod
    def of(
        key: Array,
        space: Space,
        blend: Blend,
        budget: Budget,
        elements_each: int,
        is_halved: Array | None = None,
    ) -> "SobolSampler":
        groups, points = scrambles(budget.num_draws)
        chunk = budget.chunk(max(elements_each, len(blend.weights)))
        size = groups * min(
            points // (1 + (is_halved is not None)), 2 ** math.ceil(math.log2(chunk / groups))
        )
        tail_key = keys.fold_in(key, MAX_COUNT)
        sobol = Sobol(key, space.dimension + 1, points, groups)
        budget = budget._replace(num_draws=groups * points)
        blend = xp.stop_gradient(blend)
        return SobolSampler(sobol, tail_key, space, blend, budget, groups, size, is_halved)

    @property
    def cost(self) -> int:
        """Count the work that one draw takes beside the user's code."""
        return 2 * draw_cost(len(self.blend.weights), self.space.dimension)

    @property
    def rounding(self) -> Array:
        """Bound the relative bias that the weights may have."""
        log_volume = xp.max(xp.abs(xp.log(self.blend.components.scale)).sum(1))
        bias = xp.finfo(log_volume.dtype).eps * (2 + self.space.dimension + log_volume)
        return bias * (self.blend.shares[PLAIN] < 1)

    @property
    def coarseness(self) -> Array:
        """Measure the gap between the values of z, in widths of the proposal."""
        gaps = self.space.gap(self.blend.components.loc) / self.blend.components.scale
        return xp.sum(self.blend.weights * xp.norm(gaps, axis=1)) * (self.blend.shares[PLAIN] < 1)

    def example(self) -> tuple[PyTree, Array]:
        z = self.blend.components.loc[0]
        draw, log_target, _ = self.space.place(z)
        return draw, log_target - z[0]

    def propose(self, index: Array) -> PyTree:
        """Give z, the log of its density over the unit normal, and the control variate."""
        rows, mesh = self.size // self.num_groups, self.budget.mesh
        indices = spread(index * rows + xp.arange(rows), mesh)
        noise = sobol_noise(self.sobol, indices, self.blend.weights.dtype)
        z = spread(self.blend.transform(*noise), mesh, axis=1)
        densities = self.blend.densities(z)
        return z, *materialize((densities.log_ratio, self.blend.control(densities)))

    def place(self, proposed: PyTree) -> Batch:
        z, log_ratio, control = proposed
        draws, log_target, unresolved = jax.vmap(self.space.place, -1, -1)(z)
        return Batch(draws, log_target - log_ratio, control, unresolved)

    def point_of(self, draw: PyTree) -> PyTree:
        return self.space.point_of(draw)

    def points(self, draws: PyTree) -> PyTree:
        return at_points(Partial(type(self.space).point_of, self.space), draws)

    def probe(
        self, f: Function, outputs: int, margins: Sequence[Margins], reach: Reach
    ) -> Tails | None:
        """Evaluate `f` along lines, then the logs of the blend and the target over the normal."""
        if reach.is_charged:  # the fit has spent its calls on looking around
            return None

        def values(z: Array) -> Array:
            found, log_target = at_points(Partial(evaluate, self.space, f), z)
            return xp.vstack([found, self.blend.densities(z).log_ratio, log_target])

        z = normal(self.tail_key, (_ORIGINS, self.space.dimension), self.blend.weights.dtype)
        reads = [Partial(_margins_at, self.space, read) for read in margins]
        p = self.space[0]  # what the normals are mapped to; a box has no strata
        strata = join_strata(strata_of(p), fault_strata(p))
        return probe(
            values, outputs + 2, unit_normal, z, None, reads, reach, make_twins, strata=strata
        )


Sampler = IndependentSampler | SobolSampler


def _with_log_weight(f: Function, target: Any, proposal: Any, x: PyTree) -> Array:
    return jnp.append(ravel(f(x)), log_weight(target, proposal, x))


def _margins_at(space: Space, read: Margins, z: Array) -> list[Array]:
    return read(space.point_at(z))
