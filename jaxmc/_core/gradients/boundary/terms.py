"""The boundary terms of a batch of draws.

Where f steps at a margin m(x, θ) = 0, the derivative of its mean gains the density of m at zero,
times ∂m/∂θ, times the height of the step (Lee, Yu and Yang 2018). A kernel stands for that density,
and the height is f with the threshold just passed less f with it not passed. Across a kink the same
holds one derivative later.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr

from jaxmc._core.gradients.boundary import bandwidth, kernels, rare
from jaxmc._core.gradients.boundary.crossing import Crossing, State, pick_crossing
from jaxmc._core.gradients.boundary.sites import Sites, positions
from jaxmc._core.gradients.boundary.survey import Neighbours, Survey
from jaxmc._core.gradients.continuity.findings import NOISE, POINT, Site, inputs_of, moved_by
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import derivative_only, is_differentiated, refuse_derivative
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.primitives import absorbing_product, score
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.trees import PyTree, ravel

Beside = Callable[[PyTree], Neighbours]  # of some points [..., n]

# The name of what a backward pass may store of each draw, so as not to search for it again.
CROSSINGS = "jaxmc_crossings"

_GRAINS = 4  # of a lattice of floats, on each side of the narrowest kernel
_THIRD = (
    "no derivative past the second: it would miss terms at the steps and kinks that a parameter "
    "moves. Take differences of the second derivative"
)


class Record(NamedTuple):
    """What the draws so far have shown of some surfaces."""

    survey: Survey
    sums: Array  # [NUM_SUMS, groups] of `try_kernels`
    core: Array  # the share of the band that is in use; 0 before the first draws
    is_rough: Array
    steps: Array  # [2], for `pick_crossing`
    noise: Array  # the norm of the heights of all steps, each weighted by its kernel
    is_at_edge: Array  # whether one of them is, in the sense of `Bands`

    @staticmethod
    def empty(count: int, groups: int) -> "Record":
        sums = jnp.zeros((bandwidth.NUM_SUMS, groups))
        zero, no = jnp.zeros(()), jnp.bool(False)
        return Record(Survey.empty(count), sums, zero, no, jnp.zeros(2), zero, no)


class _Found(NamedTuple):
    """The threshold that each draw crosses. All are [n] or end in it."""

    position: Array
    least: Array  # the narrowest share of the band that the floats there allow
    shifts: tuple[Array, Array]  # just before the crossing, and just after
    values: tuple[Array, Array]  # at those
    weight: Array
    was_hidden: Array
    side: Array  # the sign of the positions that alone count; 0 for both
    edge: Array  # the position at which its noise ends
    is_at_edge: Array
    is_shared: Array


class Kind(enum.Enum):
    """What the function gives."""

    VALUES = enum.auto()
    LOG_DENSITY = enum.auto()  # of the draws; its terms belong to their log weights
    RAMP = enum.auto()  # sigmoids have no terms, but their slope must be met by draws

    def height(self, before: Array, after: Array, own_side: Array | int = 0) -> Array:
        """Find the step, for draws that stand for the mean density of its two sides.

        Where f steps too, each stands for its `own_side` alone: -1 before it, and 1 after.
        """
        if self is Kind.VALUES:
            return after - before
        before, after = (jnp.where(x > -1e30, x, -1e30) for x in (before, after))
        to_other = jnp.expm1(jnp.minimum((before - after) * own_side, 80))
        return jnp.where(own_side == 0, 2 * jnp.tanh((after - before) / 2), -own_side * to_other)


@dataclasses.dataclass(frozen=True, eq=False)
class Surfaces:
    """The steps of a jaxpr of (point, *parameters), or its kinks. It holds no tracer."""

    jaxpr: Any
    sites: Sites
    kind: Kind
    order: int  # of the first derivative that has a term on them
    located: frozenset[Site] = frozenset()  # what moves each of the `sites`
    num_parameters: int = 0

    @property
    def movers(self) -> list[bool]:
        """For each parameter: whether it moves one."""
        return moved_by(self.located, self.num_parameters)

    @property
    def is_on_point(self) -> bool:
        """Else they are on the noise of its keys alone."""
        return POINT in inputs_of(self.located)

    @functools.cached_property
    def count(self) -> int:
        return self.sites.count(self.jaxpr)

    def run(self, inputs: Inputs, point: PyTree, bands: Array, shift: Array) -> tuple[Array, Array]:
        """The values and the margins at one point."""
        (constants, parameters), leaves = inputs, jax.tree.leaves(point)
        marks = [True] * len(leaves) + [False] * len(parameters)
        closed = ClosedJaxpr(self.jaxpr, constants)
        outputs, margins = self.sites.run(closed, [*leaves, *parameters], marks, bands, shift)
        return ravel(outputs), margins

    def margins(self, inputs: Inputs, point: PyTree) -> Array:
        return self.run(inputs, point, jnp.zeros((self.count, 2)), jnp.zeros(()))[1]

    def all_margins(self, inputs: Inputs, points: PyTree) -> Array:
        return materialize(jax.vmap(self.margins, (None, -1), -1)(inputs, points))

    def _with_levels(self, inputs: Inputs, points: PyTree, bands: Array, shift: Array) -> Array:
        """Give the margins and their levels, [2, margins, n]."""
        run = dataclasses.replace(self, sites=Sites(self.sites.ids, with_levels=True)).run
        numbers = jax.vmap(run, (None, -1, None, 0 if shift.ndim else None), -1)
        both = numbers(inputs, points, bands, shift)[1].reshape(self.count, 2, -1)
        return materialize(both.swapaxes(0, 1))

    def _nudged(self, inputs: Inputs, moves: list[Array], size: Array) -> Inputs:
        pairs = zip(inputs[1], moves, strict=True)
        return inputs[0], [rare.nudged(x, size * move) for x, move in pairs]

    def _moves(self, inputs: Inputs) -> list[Array]:
        """Tell for each parameter whether the derivative moves a threshold through it."""
        return [x & is_differentiated(y) for x, y in zip(self.movers, inputs[1], strict=True)]

    def idle(self, inputs: Inputs, draws: PyTree) -> Array:
        """Tell which margins no derivative moves, of those taken in the parameters and `draws`."""
        of_site: dict[int, frozenset[int]] = {}
        for site in self.located:
            of_site[site.origin] = of_site.get(site.origin, frozenset()) | site.inputs
        if len(kinds := list(dict.fromkeys(of_site.values()))) == 1:
            return jnp.zeros(self.count, bool)
        sources = dict(enumerate(inputs[1])) | {POINT: draws, NOISE: None}
        is_moved = jnp.stack([is_differentiated([sources[i] for i in sorted(x)]) for x in kinds])
        labels = {origin: kinds.index(x) for origin, x in of_site.items()}
        return ~is_moved[self.sites.labels(self.jaxpr, labels)]

    def surveyed(
        self,
        survey: Survey,
        inputs: Inputs,
        draw: Callable[[], PyTree],
        log_weights: Array | None,
        beside: Beside,
    ) -> Survey:
        """`survey`, with the points [..., n] of `draw()` if it needs more."""

        def add() -> Survey:
            held, points, neighbours = lax.stop_gradient((inputs, draw(), beside))
            numbers = self._with_levels(held, points, jnp.zeros((self.count, 2)), jnp.zeros(()))
            return survey.add(numbers[0], numbers[1], log_weights, neighbours(points))

        return lax.stop_gradient(when(survey.is_short, add, survey))

    def probed(
        self,
        survey: Survey,
        inputs: Inputs,
        points: PyTree,
        total: Array | float,
        weights: Array | float = 1.0,
    ) -> Survey:
        """`survey`, with what some `points` [..., n] show of its rare and its tied thresholds."""
        if self.kind is not Kind.VALUES or self.order != 1 or not any(self.movers):
            return survey
        moves, (held, points) = self._moves(inputs), lax.stop_gradient((inputs, points))

        def run(nudge: Array, bands: Array, shift: Array) -> tuple[Array, Array]:
            each = jax.vmap(self.run, (None, -1, None, None), -1)
            return each(self._nudged(held, moves, nudge), points, bands, shift)

        count = jax.tree.leaves(points)[0].shape[-1]
        is_due = jnp.any(survey.is_rare | survey.is_long_shot) | survey.links.any()
        return when(is_due, lambda: rare.probe(survey, run, count, weights, total), survey)

    def _state(self, inputs: Inputs, points: PyTree, bands: Array, shift: Array) -> State:
        values, margins = jax.vmap(self.run, (None, -1, None, 0), -1)(inputs, points, bands, shift)
        return State(shift, values, positions(margins, bands[:, None]))

    def _search(
        self,
        total: Array | float,
        record: Record,
        state_at: Callable[..., State],
        inputs: Inputs,
        points: PyTree,
    ) -> tuple[Array, _Found]:
        """Return the bands, and a crossing within them for each of the `points`."""
        is_density = self.kind is Kind.LOG_DENSITY
        widths, side, *marks, reach, grain = record.survey.bands(total, is_density)
        # What sticks to a kink has no kink of its own.
        widths = self.sites.tied(self.jaxpr, jnp.where((side != 0) & (self.order == 2), 0, widths))
        least = jnp.minimum(_GRAINS * grain / jnp.where(widths == 0, 1, jnp.abs(widths)), 1)
        bands, side = jnp.stack([widths, reach], 1), -side * jnp.sign(widths)
        bands, side, marks, least = materialize((bands, side, marks, least))
        count = jax.tree.leaves(points)[0].shape[-1]
        core = jnp.where(record.core > 0, record.core, bandwidth.SHARES[1])
        crossing = pick_crossing(
            functools.partial(state_at, inputs, points, bands), count, core, record.steps
        )
        (before, after, weight, was_hidden), turned = crossing, crossing.turned
        edges = record.survey.edges

        def edge() -> Array:
            ends = edges.margins_at(*self._with_levels(inputs, points, bands, before.shift))
            return -jnp.sum(ends / widths[:, None], 0, where=turned) / jnp.maximum(turned.sum(0), 1)

        far = jnp.full(count, jnp.inf)
        has_edges = not is_density and self.order == 1
        found = _Found(
            crossing.position,
            jnp.max(turned * least[:, None], 0),
            (before.shift, after.shift),
            (before.values, after.values),
            weight,
            was_hidden,
            jnp.sign(jnp.sum(turned * side[:, None], 0)),
            when(jnp.isfinite(edges.ends).any(), edge, far) if has_edges else far,
            *(jnp.any(turned & x[:, None], 0) for x in marks),
        )
        return bands, jax.tree.map(lambda x: checkpoint_name(x, CROSSINGS), materialize(found))

    def terms(
        self,
        total: Array | float,
        record: Record,
        inputs: Inputs,
        points: PyTree,
        by_group: Callable[[Array], Array],
        weights: Array | float = 1.0,
    ) -> tuple[Record, Array]:
        """Return the new record, and zeros [outputs, n] with the derivatives.

        The `points` [..., n] have these `weights`, and are among `total`. `by_group` sums an axis
        of them into independent groups.
        """
        is_density = self.kind is Kind.LOG_DENSITY
        state_at = jax.jit(self._state)
        # The kernel of one side has no derivative at its ends.
        needs_both_sides = is_differentiated((inputs[1], points), 2)
        inputs = self._nudged(inputs, self._moves(inputs), record.survey.nudge)
        bands, found = self._search(total, record, state_at, *lax.stop_gradient((inputs, points)))
        position, least, shifts, (before, after), weight, was_hidden, side, edge, *marks = found
        (is_at_edge, is_shared), is_one_sided = marks, side != 0

        def locate(inputs: Inputs, points: PyTree) -> Array:
            state = state_at(inputs, points, bands, shifts[0])
            return Crossing(state, state._replace(shift=shifts[1]), weight, was_hidden).position

        def shape(depth: Array, share: Array) -> Array:
            """A density that steps has a kernel for each side, and an edge leaves only one."""
            sided = kernels.one_sided(depth)
            is_cut = (jnp.abs(edge) < share) & ~needs_both_sides
            own = jnp.where(is_cut, sided * ((edge > 0) != (position > 0)), kernels.smooth(depth))
            return jnp.where(is_density | is_one_sided | is_shared, sided / (2 - is_one_sided), own)

        height = self.kind.height(before, after, -jnp.sign(position) * is_shared)
        # A mean that is finite has no draws where f is not.
        is_void = is_at_edge & ((side * position < 0) | ~jnp.isfinite(height))
        height = jnp.where((weight > 0) & ~is_void, height, 0)
        size = _size(height) if self.order == 1 else (height != 0).any(0)
        tried = bandwidth.try_kernels(shape, position, weights * weight * size, least)
        steps = jnp.sum(jnp.stack([was_hidden, weight > 0]) * weight * (size > 0), 1)
        record = _tried(record, by_group(tried))._replace(
            steps=record.steps + steps,
            is_at_edge=record.is_at_edge | is_at_edge.any() | _are_by_edge(edge, size > 0),
        )

        moves = refuse_derivative(mask_branches(locate, inputs, points)(inputs, points), 3, _THIRD)
        share = jnp.maximum(checkpoint_name(record.core, CROSSINGS), least)
        depth = -(position + score(moves)) / share
        kernel = jnp.where(jnp.abs(depth) < 1, weight * shape(depth, share), 0)
        noise = _norm(lax.stop_gradient(weights * jnp.abs(kernel * height).max(0)))
        record = record._replace(noise=jnp.hypot(record.noise, noise))
        args = depth, kernel, inputs, points, bands, *shifts
        terms = derivative_only(self._second_order, args, before, 2, args[:4])
        if self.order == 1:
            flux = absorbing_product(lax.stop_gradient(kernel), height)
            terms += absorbing_product(score(depth), materialize(flux))
        return record, score(terms)  # so that the compiler knows the value to be zero

    def outcome(self, record: Record, total: Array | float, inputs: Inputs) -> Outcome:
        """Judge the terms of `total` draws.

        A rare threshold counts only if a parameter moves it. Else it is the value's concern.
        """
        if self.kind is Kind.RAMP:
            are_few = rare.few_on_ramps(record.survey, total)
            return Outcome(few_draws_at_threshold=are_few).as_arrays()
        movers = list(itertools.compress(inputs[1], self.movers))
        are_few = rare.few_cross(record.survey, total, record.noise) & is_differentiated(movers)
        are_few |= record.is_at_edge & is_differentiated(movers, 2)
        return Outcome(
            by_boundary_terms=record.sums.any(),
            few_draws_at_threshold=self.kind is Kind.VALUES and are_few,
            rough_near_threshold=record.is_rough,
        ).as_arrays()

    def _second_order(
        self,
        depth: Array,
        kernel: Array,
        inputs: Inputs,
        points: PyTree,
        bands: Array,
        *shifts: Array,
    ) -> Array:
        """As the surface moves, the height changes, and so does the density."""

        def height_at(inputs: Inputs, points: PyTree) -> Array:
            return self.kind.height(*(self._state(inputs, points, bands, x).values for x in shifts))

        height = mask_branches(height_at, inputs, points)(inputs, points)
        # At a kink the height starts from zero, so on average it has half of its change.
        change = absorbing_product(kernel, score(height)) / self.order
        if self.order == 1:
            change += absorbing_product(score(kernel), height) / 2
        return absorbing_product(score(depth), change)


def _tried(record: Record, new: Array) -> Record:
    """Add the sums of a batch, which may have fewer groups than the record, and choose anew."""
    sums = record.sums.at[:, : new.shape[1]].add(new.astype(record.sums.dtype))
    chosen = bandwidth.choose(sums[:, : new.shape[1]])
    return record._replace(sums=sums, core=chosen.share, is_rough=chosen.is_rough)


def _are_by_edge(edges: Array, counts: Array) -> Array:
    """Tell whether the noise of many draws ends so near their threshold that the density jumps."""
    return jnp.mean(jnp.abs(edges) < bandwidth.SHARES[-1], where=counts) > 0.05


def _norm(x: Array) -> Array:
    unit = jnp.maximum(jnp.nanmax(x), jnp.finfo(x.dtype).tiny)
    return (unit * jnp.sqrt(jnp.nansum((x / unit) ** 2))).astype(float)


def _size(heights: Array) -> Array:
    """Sum the heights [outputs, n] with no signs, each output in units of its largest."""
    unit = jnp.nanmax(jnp.abs(heights), 1, keepdims=True)
    return jnp.sum(jnp.abs(heights) / jnp.where(unit > 0, unit, 1), 0)
