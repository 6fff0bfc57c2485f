"""Turns Gaussian inputs so that the first Sobol coordinates, the most even, matter the most.

The directions are those along which f changes most: its active subspace (Constantine 2015; Liu and
Owen 2023). The draws of one scramble pay for finding them, and for a trial against no rotation
and, if f has one step, against `splitting`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.statistics.moments import accumulate
from jaxmc._core.trees import matmul, ravel
from jaxmc._plain import splitting
from jaxmc._plain.designs import Design, Layout
from jaxmc._sobol import MAX_DIMENSION
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

Margin = Callable[[Array], Array] | None

_RANK = 32  # later Sobol coordinates are hardly more even than independent ones
_MIN_PILOT = 512  # which leaves 8 or 16 points to each scramble of the trial
_STOPPING_PILOT = 4096  # at most, in a run that may need far less than its budget
# The scrambles of each candidate in the trial, and the parts of the pilot: one for each of those,
# `COST` if it splits, and the rest for gradients and for points far out.
_TRIAL, _TRIAL_WITH_STEP = (14, 32), (8, 64)
# Of any output's variances, rotated over plain. Chance moves it by a factor of 2.6 once in ten.
_MAX_RATIO = 4
# The first direction is drawn wider, and weighted back. Else its outermost point would make most of
# the error, and skew it more than an error bar from a few scrambles can bear.
_WIDER = 1.25
# Each scramble also moves it by up to so much. With a step of f or of its derivative at one place
# between their points, they would err alike.
_SHIFT, _MOST_SCRAMBLES = 0.1, 14
_CENTRE_STEPS = 8  # of Newton's method, which from afar takes some four to come near
# Of a scramble's plain draws past a step that is split. With fewer, its derivative, which rests on
# plain draws, could be zero beside a value that is ok.
_MIN_HITS = 7

PLAIN, TURNED, SPLIT = range(3)


class Rotation(NamedTuple):
    directions: Array  # [size, rank], orthonormal
    shifts: Array  # [scrambles], or more
    choice: Array | int
    crossing: Array | float = 0.0  # of the line through the centre, where the others' search starts
    slack: Array | float = 0.0  # as from `find_crossing`

    @property
    def dimension(self) -> int:
        """Of the Sobol points: those along the directions, and then a whole draw for the rest."""
        size, rank = self.directions.shape
        return size + rank if rank < size else size

    @property
    def cost(self) -> Array:
        """Evaluations for each point."""
        return jnp.where(self.choice == SPLIT, splitting.COST, 1)

    def turn(self, z: Array, margin: Margin, is_split: Array | bool) -> tuple[Array, Array, Array]:
        """Normals [n, scrambles, size], log weights and slack, from unit ones of `dimension`."""
        (size, rank), first = self.directions.shape, self.directions[:, 0]
        along, rest = z[..., :rank] * (np.arange(rank) > 0), z[..., rank:]
        if rank == size:
            origin = matmul(along, self.directions.T)
        else:
            origin = rest + matmul(along - matmul(rest, self.directions), self.directions.T)
        shifts, t, zeros = self.shifts[: z.shape[1]], z[..., 0], jnp.zeros_like(z[..., 0])

        def split() -> tuple[Array, Array, Array]:
            assert margin is not None
            margins = jax.vmap(jax.vmap(lambda t, origin: margin(origin + t * first)))
            crossing, slack = splitting.find_crossing(
                lambda t: margins(t, origin), zeros + self.crossing
            )
            return *splitting.split(t, (crossing - shifts) / _WIDER), slack

        log_weights = slack = zeros
        if margin is not None:
            t, log_weights, slack = when(jnp.bool(is_split), split, (t, zeros, zeros))
        moved = shifts + _WIDER * t
        log_weights += (t**2 - moved**2) / 2 + math.log(_WIDER)
        return origin + moved[..., None] * first, log_weights, slack

    def place(self, margin: Margin, z: Array) -> tuple[Array, Array]:
        def turned() -> tuple[Array, Array]:
            return self.turn(z, margin, self.choice == SPLIT)[:2]

        plain = z[..., : len(self.directions)], jnp.zeros_like(z[..., 0])
        return when(jnp.bool(self.choice != PLAIN), turned, plain)


def only_margin(f: Followed, p: Any) -> Margin:
    """What `f` compares, as a function of the unit normals, if it has just one step."""
    steps = _steps(f)
    if sum(x.count for x in steps) != 1 or f.rest.steps:
        return None
    return lambda z: steps[0].margins(f.inputs, protocol.from_standard(p, z))[0]


def pilot_size(f: Followed, p: Any, design: Design, layout: Layout) -> int:
    """The evaluations to set aside; 0 if no rotation is tried."""
    size, each = protocol.standard_size(p) or 0, layout.total // layout.groups
    has_slope = f.found.is_safe and (not f.found.is_flat or _steps(f))
    fits = 0 < size <= MAX_DIMENSION - _RANK and each >= _MIN_PILOT
    if not (design.qmc and fits and has_slope and protocol.is_gaussian(p)):
        return 0
    if not has_derivative(jax.grad(lambda z: ravel(_quantities(f, p, z)).sum()), jnp.zeros(size)):
        return 0
    return min(each, _STOPPING_PILOT) if design.may_stop else each


def find_rotation(key: Array, f: Followed, p: Any, design: Design, pilot: int) -> Rotation:
    gradient_key, shift_key, trial_key, far_key = jax.random.split(key, 4)
    size, margin = protocol.standard_size(p) or 0, only_margin(f, p)
    scrambles, parts = _TRIAL_WITH_STEP if margin else _TRIAL
    costs = (1, 1, splitting.COST) if margin else (1, 1)
    each = scrambles * (pilot // parts)
    num_far = min(pilot // 8, splitting.MOST_FAR_POINTS)
    count = pilot - sum(costs) * each - (_CENTRE_STEPS + num_far) * bool(margin)
    quantities = functools.partial(_quantities, f, p)
    directions = _active(gradient_key, quantities, size, count, design.chunk)
    shifts = jax.random.uniform(shift_key, (_MOST_SCRAMBLES,), minval=-_SHIFT, maxval=_SHIFT)
    rotation = Rotation(directions, shifts, TURNED)
    if margin:
        centre = splitting.find_crossing(
            lambda t: margin(t * directions[:, 0]), jnp.zeros(()), _CENTRE_STEPS
        )
        rotation = rotation._replace(crossing=centre[0])
    layout = design.table(len(costs) * each, len(costs) * scrambles)
    points = design.points(trial_key, rotation.dimension, layout)

    def chunk(slack: Array, index: Array) -> tuple[Array, Array, Array]:
        plain, *others = jnp.split(points(index), len(costs), 1)
        zeros = jnp.zeros_like(plain[..., 0])
        tried = [
            (plain[..., :size], zeros, zeros),
            rotation.turn(others[0], None, False),
        ]
        tried += [rotation.turn(z, margin, True) for z in others[1:]]
        z, log_weights, slacks = map(jnp.hstack, zip(*tried, strict=True))
        values = jax.vmap(jax.vmap(lambda z: quantities(z)[0], 0, 1))(materialize(z))
        return slack + slacks.sum() / each, values, log_weights

    slack, moments, _ = accumulate(chunk, jnp.zeros(()), layout.chunks, layout.total)
    scaled = moments.sums.wd / moments.sums.w / moments.unit[:, None]  # NaN if it never varied
    variances = [
        x.var(1) * cost for x, cost in zip(jnp.split(scaled, len(costs), 1), costs, strict=True)
    ]
    choice = jnp.where(_is_lower(variances[TURNED], variances[PLAIN]), TURNED, PLAIN)
    if margin:
        best = jnp.where(choice == TURNED, variances[TURNED], variances[PLAIN])
        # Where only a split saw both sides of the step, the others' calm is no merit.
        best = jnp.where(best < jnp.finfo(best.dtype).eps ** 1.5, jnp.inf, best)
        hits = pilot * ndtr(-jnp.abs(rotation.crossing))
        plane = directions[:, 0], rotation.crossing
        is_found = (hits >= _MIN_HITS) & splitting.has_one_region(far_key, margin, *plane, num_far)
        choice = jnp.where(is_found & _is_lower(variances[SPLIT], best), SPLIT, choice)
    return rotation._replace(choice=choice, slack=jnp.where(choice == SPLIT, slack, 0))


def _is_lower(variances: Array, others: Array) -> Array:
    ratios = variances / others
    return (jnp.nanmean(jnp.log(ratios)) < 0) & ~jnp.any(ratios > _MAX_RATIO)


def _quantities(f: Followed, p: Any, z: Array) -> list[Array]:
    x = protocol.from_standard(p, z)
    return [ravel(f.plain(x)), *(steps.margins(f.inputs, x) for steps in _steps(f))]


def _steps(f: Followed) -> list[Any]:
    """Across a step f has no slope to show, but what it compares has."""
    return [surfaces for surfaces in f.surfaces if surfaces.order == 1]


def _active(
    key: Array, quantities: Callable[[Array], list[Array]], size: int, count: int, chunk: int
) -> Array:
    """The leading directions of E[g gᵀ], from its product with a basis (Halko et al. 2011)."""
    batch, dtype = min(1 << max(chunk, 32).bit_length() - 1, count), jnp.result_type(float)
    random = np.random.default_rng(0).normal(size=(size, min(size, _RANK)))
    basis = jnp.asarray(np.linalg.qr(random)[0], dtype)

    def weights(key: Array, x: Array) -> Array:
        """Random signs keep the quantities [batch, n] apart. Each kind counts alike."""
        spread = jnp.abs(x - x.mean(0)).mean(0) * x.shape[1] ** 0.5
        return jax.random.rademacher(key, x.shape, x.dtype) * jnp.where(spread > 0, 1 / spread, 0)

    def add(total: Array, key: Array) -> tuple[Array, None]:
        keys = iter(jax.random.split(key, 3))
        z = materialize(normal(next(keys), (batch, size), dtype))
        values, pull = jax.vjp(jax.vmap(quantities), z)
        (g,) = pull([weights(next(keys), x) for x in values])
        g = jnp.where(jnp.isfinite(g), g, 0)
        return total + matmul(g.T, matmul(g, basis)), None

    total = lax.scan(add, jnp.zeros(basis.shape, dtype), jax.random.split(key, count // batch))[0]
    return jnp.linalg.svd(jnp.where(jnp.isfinite(total), total, 0), full_matrices=False)[0]
