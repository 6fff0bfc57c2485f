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
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxmc._core.gradients.boundary import checks, kernels
from jaxmc._core.gradients.boundary.crossing import State, pick_crossing
from jaxmc._core.gradients.boundary.sites import Sites, positions
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import derivative_only, doubt_derivative, is_differentiated
from jaxmc._core.jaxpr.primitives import absorbing_product, score
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.trees import PyTree, ravel

Inputs = tuple[list[Any], list[Array]]  # the constants of the jaxpr, and the parameters
Cells = Callable[[PyTree], Array] | None  # for `Survey.add`, of the points
Margins = Callable[[PyTree], Array] | None  # [count, n], of the points

_THIRD = doubt(
    "third_derivative",
    "derivatives past the second miss terms at the steps and kinks that a parameter moves: take "
    "differences of the second derivative",
)


class Kind(enum.Enum):
    """What the function gives."""

    VALUES = enum.auto()
    LOG_DENSITY = enum.auto()  # of the draws; its terms belong to their log weights
    EVENT = enum.auto()  # a number that counts only by being negative

    RAMP = enum.auto()  # sigmoids have no terms, but their slope must be met by draws

    def height(self, before: Array, after: Array) -> Array:
        if self is Kind.EVENT:
            return (after < 0).astype(after.dtype) - (before < 0)
        if self is Kind.VALUES:
            return after - before
        # The step of the density over its mean on the two sides, from which the draws come.
        before, after = (jnp.where(x > -1e30, x, -1e30) for x in (before, after))
        return 2 * jnp.tanh((after - before) / 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Surfaces:
    """The steps of a jaxpr of (point, *parameters), or its kinks. It holds no tracer."""

    jaxpr: Any
    sites: Sites
    kind: Kind
    order: int  # of the first derivative that has a term on them
    movers: list[bool]  # for each parameter: whether it moves one
    is_on_point: bool = True  # else on the noise of its keys alone

    @functools.cached_property
    def count(self) -> int:
        return self.sites.count(self.jaxpr)

    def run(
        self, inputs: Inputs, point: PyTree, widths: Array, shift: Array
    ) -> tuple[Array, Array]:
        """The values and the margins at one point."""
        (constants, parameters), leaves = inputs, jax.tree.leaves(point)
        marks = [True] * len(leaves) + [False] * len(parameters)
        closed = ClosedJaxpr(self.jaxpr, constants)
        outputs, margins = self.sites.run(closed, [*leaves, *parameters], marks, widths, shift)
        return ravel(outputs), margins

    def margins(self, inputs: Inputs, point: PyTree) -> Array:
        return self.run(inputs, point, jnp.zeros(self.count), jnp.zeros(()))[1]

    def all_margins(self, inputs: Inputs, points: PyTree) -> Array:
        return materialize(jax.vmap(self.margins, (None, -1), -1)(inputs, points))

    def surveyed(
        self,
        survey: Survey,
        inputs: Inputs,
        draw: Callable[[], PyTree],
        log_weights: Array | None,
        cells: Cells,
    ) -> Survey:
        """`survey`, with the points [..., n] of `draw()` if it needs more."""

        def add() -> Survey:
            held, points, label = lax.stop_gradient((inputs, draw(), cells))
            return survey.add(self.all_margins(held, points), log_weights, label and label(points))

        return lax.stop_gradient(when(survey.is_short, add, survey))

    def _state(self, inputs: Inputs, points: PyTree, widths: Array, shift: Array) -> State:
        values, margins = jax.vmap(self.run, (None, -1, None, 0), -1)(inputs, points, widths, shift)
        return State(shift, values, positions(margins, widths[:, None]))

    def terms(
        self,
        total: Array | float,
        survey: Survey,
        inputs: Inputs,
        points: PyTree,
        weights: Array | float = 1.0,
    ) -> tuple[Array, Array]:
        """Return zeros [outputs, n] with the derivatives, and the `checks.misfits` of the draws.

        The `points` [..., n] have these `weights`, and are among `total`.
        """
        is_density = self.kind is Kind.LOG_DENSITY
        widths, is_one_sided = materialize(survey.bands(total, is_density))
        state_at = jax.jit(self._state)
        fixed = lax.stop_gradient((inputs, points))
        count = jax.tree.leaves(points)[0].shape[-1]
        crossing = pick_crossing(functools.partial(state_at, *fixed, widths), count)
        (before, after, weight), turned = materialize((crossing, crossing.turned))

        def locate(inputs: Inputs, points: PyTree) -> Array:
            found = state_at(inputs, points, widths, before.shift).positions
            return jnp.sum(found, 0, where=turned) / jnp.maximum(turned.sum(0), 1)

        depth = -doubt_derivative(mask_branches(locate, inputs, points)(inputs, points), 3, _THIRD)
        is_rough = is_density | jnp.any(turned & is_one_sided[:, None], 0)

        def shape(depth: Array) -> Array:
            rough = kernels.one_sided(depth) / (1 + is_density)
            return jnp.where(is_rough, rough, kernels.smooth(depth))

        kernel, height = weight * shape(depth), self.kind.height(before.values, after.values)
        args = depth, kernel, inputs, points, widths, before.shift, after.shift
        terms = derivative_only(self._second_order, args, before.values, 2, args[:4])
        if self.order == 1:
            flux = lax.stop_gradient(kernel) * height
            terms += absorbing_product(score(depth), materialize(jnp.where(weight > 0, flux, 0)))
        blend = (
            _blend(jnp.where(weight > 0, height, 0)) if self.order == 1 else (height != 0).any(0)
        )
        # With `score` the compiler knows that the value is zero.
        return score(terms), checks.misfits(shape, depth, weights * weight * blend)

    def failures(
        self, survey: Survey, total: Array | float, inputs: Inputs, misfits: Array
    ) -> checks.Failures:
        """Judge the terms of `total` draws, from their `survey` and the sums of their `misfits`.

        A rare threshold counts only if a parameter moves it. Else it is the value's concern.
        """
        if self.kind is Kind.RAMP:
            return checks.Failures(checks.few_on_ramps(survey, total))
        movers = itertools.compress(inputs[1], self.movers)
        is_moved = is_differentiated(list(movers))
        is_rare = self.kind is not Kind.LOG_DENSITY and checks.few_cross(survey) & is_moved
        return checks.Failures(is_rare, checks.is_rough(misfits))

    def share_one(
        self, others: Callable[[PyTree], Array], inputs: Inputs, points: PyTree, counted: Array
    ) -> Array:
        """Tell whether one of these is also among `others`, at the `counted` of some `points`."""
        others, inputs, points = lax.stop_gradient((others, inputs, points))
        return checks.share_surface(others(points), self.all_margins(inputs, points), counted)

    def _second_order(
        self,
        depth: Array,
        kernel: Array,
        inputs: Inputs,
        points: PyTree,
        widths: Array,
        *shifts: Array,
    ) -> Array:
        """As the surface moves, the height changes, and so does the density."""

        def height_at(inputs: Inputs, points: PyTree) -> Array:
            return self.kind.height(
                *(self._state(inputs, points, widths, x).values for x in shifts)
            )

        height = mask_branches(height_at, inputs, points)(inputs, points)
        # At a kink the height starts from zero, so on average it has half of its change.
        change = absorbing_product(kernel, score(height)) / self.order
        if self.order == 1:
            change += absorbing_product(score(kernel), height) / 2
        return absorbing_product(score(depth), change)


def _blend(heights: Array) -> Array:
    """Mix the outputs [outputs, n] into one, each in units of its largest height."""
    unit = jnp.abs(heights).max(1, keepdims=True)
    shares = jnp.linspace(1, 2, len(heights), dtype=heights.dtype)[:, None]
    return jnp.sum(shares * heights / jnp.where(unit > 0, unit, 1), 0)
