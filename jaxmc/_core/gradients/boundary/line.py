"""Solves for the place where a line through a draw crosses a threshold (Fu and Hu 1997).

Among unit normals, the coordinate s along a line is a unit normal too. If a margin changes sign
once, at s*, its density at zero given the line is φ(s*) / |∂m/∂s|, and no kernel is needed. The
lines themselves test that: a `Tally` of them tells whether they can be trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf
from jax.scipy.stats import norm

from jaxmc._core.gradients.boundary.rare import FEW
from jaxmc._core.trees import select

# From unit normals, bands and a shift to the values and the margins, as `Sites.run` gives them.
Run = Callable[[Array, Array, Array], tuple[Array, Array]]

_REACH = 5.5  # of a line, on each side
_STEP = 0.01  # along it, over which a margin has to be straight
_CLOSE = 1e-3  # within which two crossings are not told apart
_MOST_TURNS = 24
_DITHER = 0.1  # of each weight, which keeps the error bar of equal ones above their rounding
_LEAST_LINES, _LEAST_SHARE = 32, 1 / 64  # that carry the density, in effect
_MOST_CROWDED = 0.02  # the share of the density at corners; more lies on two surfaces at once


class Tally(NamedTuple):
    """Sums over the lines of one margin, but for the largest `closeness`."""

    lines: Array
    unsolved: Array  # that cross more than once, or at a kink or a jump of the margin
    above: Array  # draws with a positive margin
    density: Array
    squares: Array  # of the density
    crowded: Array  # the density where another margin is zero too
    closeness: Array  # 1 / |margin| of a draw that its line brings no nearer to the threshold

    def add(self, each: "Tally", where: Array) -> "Tally":
        """Add the lines on the last axis of `each`."""
        total = jax.tree.map(lambda old, new: old + new.sum(-1), self, each)
        closeness = jnp.maximum(self.closeness, each.closeness.max(-1))
        return select(where, total._replace(closeness=closeness), self)

    @property
    def past(self) -> Array:
        return jnp.minimum(self.above, self.lines - self.above)

    @property
    def is_sound(self) -> Array:
        """Whether the lines hold the whole density of the margin, or no draw crosses it.

        They miss a part of the surface that runs along them. The nearest draw there shows its size.
        """
        error = jnp.sqrt(self.squares - self.density**2 / self.lines)
        least = jnp.maximum(_LEAST_LINES, _LEAST_SHARE * self.lines)
        is_whole = (self.closeness < 2 * error) & (self.density**2 > least * self.squares)
        is_whole &= self.crowded < _MOST_CROWDED * self.density
        return (self.lines > 0) & (self.unsolved == 0) & (is_whole | (self.past == 0))

    @property
    def is_met(self) -> Array:
        """Whether enough draws pass the threshold to show the slopes behind it."""
        return self.past >= FEW


def cross(
    run: Run, is_own: Array, unit: Array, direction: Array, z: Array, spare: Array
) -> tuple[Array, Array, Tally]:
    """Follow the margin that `is_own` [margins] marks, in its `unit`, along the line through `z`.

    `spare` has three more unit normals. Returns the move along `direction` to the crossing, the
    density there times the height of the step [outputs], and the line's tally.
    """
    own, widths = jnp.sum(direction * z), jnp.zeros(len(is_own))

    def state(s: Array, widths: Array, shift: Array) -> tuple[Array, Array]:
        bands = jnp.stack([widths, -jnp.ones_like(widths)], 1)
        return run(z + (s - own) * direction, bands, shift)

    def margin(s: Array) -> Array:
        return jnp.sum(state(s, widths, jnp.zeros(()))[1], where=is_own) / unit

    places = jnp.array([own, _REACH * erf(spare[0] * 0.5**0.5), -_REACH, _REACH])
    found = jax.vmap(margin)(places)
    drawn, _, first, last = found
    has_root, sign = (first > 0) != (last > 0), jnp.where(last > 0, 1, -1)
    root, slope, move = _newton(lambda s: sign * margin(s), spare[1] / 4, has_root)
    is_above = jnp.where(has_root, sign * (places - root) > 0, last > 0)
    agrees = ~jnp.isnan(found) & (((found > 0) == is_above) | (abs(places - root) < _CLOSE))

    # By the threshold with it turned each way, and a step to each side. Right on it, the compiler
    # may round a comparison and its margin to different sides.
    beside = jnp.where(spare[1] > 0, _CLOSE, -_CLOSE) / 2
    values, margins = jax.vmap(state, (0, None, 0))(
        root + jnp.array([beside, beside, -_STEP, _STEP]),
        is_own * (slope * unit * _CLOSE),
        jnp.array([-1.0, 1, 0, 0]),
    )
    on, sides = margins[:2, None], margins[2:]
    rises = sign * jnp.sum(margins[1:], 1, where=is_own) / unit
    slopes = rises / jnp.array([beside, -_STEP, _STEP])
    is_zero = jnp.any(abs(on[:, 0]) < _CLOSE / _STEP * abs(sides - on).min(1), 0)
    is_straight = jnp.all(abs(slopes - slope) < slope * jnp.array([0.9, 0.1, 0.1]))
    is_solved = agrees.all() & (is_straight | ~has_root)

    bend = (slopes[2] - slopes[1]) / _STEP
    density = jnp.where(has_root & is_solved, norm.pdf(root) / (slope + bend * move), 0)
    density *= 1 + _DITHER * spare[2]
    is_stranded = ~has_root | (4 * abs(drawn) < slope * (abs(own - root) - _STEP))
    crowded, closeness = density * jnp.any(is_zero & ~is_own), is_stranded / abs(drawn)
    tally = 1, ~is_solved, drawn > 0, density, density**2, crowded, jnp.nan_to_num(closeness)
    flux = jnp.where(density > 0, density / unit * (values[1] - values[0]), 0)
    return root - own, flux, Tally._make(jnp.asarray(x, density.dtype) for x in tally)


def _newton(margin: Callable[[Array], Array], start: Array, is_wanted: Array) -> tuple[Array, ...]:
    """Find the root of a rising `margin`, the slope before the last move, and that move.

    Bisect where Newton's method is slow.
    """

    def goes_on(state: tuple[Array, ...]) -> Array:
        *_, step, turns = state
        return is_wanted & (abs(step) > _CLOSE / 5) & (turns < _MOST_TURNS)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, _, low, high, last, turns = state
        value, slope = jax.value_and_grad(margin)(s)
        low, high = jnp.where(value > 0, low, s), jnp.where(value > 0, s, high)
        step = -value / slope
        is_fast = (low <= s + step) & (s + step <= high) & (2 * abs(step) < abs(last))
        step = jnp.where(is_fast, step, (low + high) / 2 - s)
        return s + step, slope, low, high, step, turns + 1

    state = start, *jnp.array([1, -_REACH, _REACH, 4 * _REACH, 0], start.dtype)
    root, slope, _, _, move, _ = lax.while_loop(goes_on, turn, state)
    return root, slope, move
