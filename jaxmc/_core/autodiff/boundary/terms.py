"""The boundary terms of a batch of draws.

Where f steps at a margin m(x, θ) = 0, the derivative of its mean gains the density of m at zero,
times ∂m/∂θ, times the height of the step (Lee, Yu and Yang 2018). A kernel stands for that density,
and the height is f with the threshold just passed less f with it not passed. Across a kink the same
holds one derivative later.
"""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxmc._core.autodiff.boundary import kernels
from jaxmc._core.autodiff.boundary.crossing import State, pick_crossing, seeds_of, uniform
from jaxmc._core.autodiff.boundary.sites import Sites, positions
from jaxmc._core.autodiff.boundary.survey import Survey
from jaxmc._core.autodiff.dormant import dormant
from jaxmc._core.autodiff.masking import mask_branches
from jaxmc._core.autodiff.primitives import absorbing_product, score, tripwire
from jaxmc._core.hardware.control import materialize
from jaxmc._core.trees import PyTree, ravel

Inputs = tuple[list[Any], list[Array]]  # the constants of the jaxpr, and the parameters

# Each term is scaled at random within this range. That adds 1% to the variance of independent
# draws, and keeps the error bar of stratified ones above the kernel's bias.
_DITHER = 0.35
_THIRD = "derivatives past the second miss terms at the steps and kinks that a parameter moves"


class Kind(enum.Enum):
    """What the function gives."""

    VALUES = enum.auto()
    LOG_DENSITY = enum.auto()  # of the draws; its terms belong to their log weights
    EVENT = enum.auto()  # a number that counts only by being negative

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
        """[margins, n], with no derivatives."""
        return jax.vmap(self.margins, (None, -1), -1)(*lax.stop_gradient((inputs, points)))

    def _state(self, inputs: Inputs, points: PyTree, widths: Array, shift: Array) -> State:
        values, margins = jax.vmap(self.run, (None, -1, None, 0), -1)(inputs, points, widths, shift)
        return State(shift, values, positions(margins, widths[:, None]))

    def terms(
        self, total: int, survey: Survey, inputs: Inputs, points: PyTree, log_weights: Array | None
    ) -> tuple[Survey, Array]:
        """The survey with `points` [..., n] added, and zeros [outputs, n] with the derivatives."""
        margins = materialize(self.all_margins(inputs, points))
        survey = lax.stop_gradient(survey.add(margins, log_weights))
        is_density = self.kind is Kind.LOG_DENSITY
        widths, is_one_sided = survey.bands(total, is_density)

        seeds = seeds_of(margins)
        state_at = jax.jit(self._state)
        fixed = lax.stop_gradient((inputs, points))
        crossing = pick_crossing(functools.partial(state_at, *fixed, widths), seeds)
        (before, after, weight), turned = crossing, crossing.turned
        weight *= turned.any(0) * (1 + _DITHER * (uniform(seeds, 0) - 0.5))

        def locate(inputs: Inputs, points: PyTree) -> Array:
            found = state_at(inputs, points, widths, before.shift).positions
            return jnp.sum(found, 0, where=turned) / jnp.maximum(turned.sum(0), 1)

        depth = -tripwire(mask_branches(locate, inputs, points)(inputs, points), 3, _THIRD)
        held = lax.stop_gradient(depth)
        is_rough = is_density | jnp.any(turned & is_one_sided[:, None], 0)
        rough = kernels.one_sided(held) / (1 + is_density)
        # The height changes as the surface moves. At a kink that is the whole term, and is half as
        # large, as the height grows from zero.
        speed = (
            score(depth) * weight * jnp.where(is_rough, rough, kernels.smooth(held)) / self.order
        )
        args = speed, inputs, points, widths, before.shift, after.shift
        terms = dormant(self._growth, args, before.values, 2, args[:3])
        if self.order == 1:
            passed = score(jnp.where(is_rough, rough * depth, kernels.smooth_step(depth))) * weight
            terms += absorbing_product(passed, self.kind.height(before.values, after.values))
        return survey, terms

    def _growth(
        self, speed: Array, inputs: Inputs, points: PyTree, widths: Array, *shifts: Array
    ) -> Array:
        def height(inputs: Inputs, points: PyTree) -> Array:
            return self.kind.height(
                *(self._state(inputs, points, widths, x).values for x in shifts)
            )

        return absorbing_product(
            speed, score(mask_branches(height, inputs, points)(inputs, points))
        )
