"""Fits a proposal for an event from few evaluations of g (Dubourg, Sudret and Deheeger 2013).

The blend is fitted to a surrogate of g, which costs nothing. Each round evaluates g where the
surrogate is unsure of its sign and p has mass. Normals on design points cover the regions that the
surrogate misses. Only the proposal rests on either.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.minimum import parts_of_minimum
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.trees import take
from jaxmc._sobol import Sobol
from jaxmc.importance._fitting.budget import Stages, mixture_size
from jaxmc.importance._fitting.design_points import Margin, Planes, Search, find_planes
from jaxmc.importance._fitting.kriging import Kriging, fit_kriging
from jaxmc.importance._fitting.objective import Objective, heaviest_nan, temper
from jaxmc.importance._fitting.stages import Learned, Task, learn
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.mixture import COMPONENTS, Blend, sobol_noise

_STAGES = Stages(14, 1024, 32)
_WIDE_BLOCKS, _BLOCKS = 2, 4  # of evaluations; the first are spread out before there is a surrogate
_SEARCH_SHARE = 0.4  # of the evaluations, at most, for the design points
_CAUTION, _LAST_CAUTION = 2.0, 1.0  # its standard deviations, by which the event is enlarged
_CANDIDATES = 2048
_FARTHEST = 8.0  # in each coordinate of a wide draw, since a solver may fail further out
_PLANES_SHARES = 0.2, 0.8  # of the draws, under a sure surrogate and a useless one
_ON_PLANE = 0.8  # of the way to it
_MOST_NEWS = 0.25  # the share of the wide draws in the event that nothing foretold
# With less trust, the planes have to rank the wide draws as g does: to a correlation of 0.93.
_LEAST_TRUST, _MOST_MISFIT = 0.25, 0.07


class Design(NamedTuple):
    """The evaluations of g so far."""

    z: Array  # [dimension, n]
    values: Array  # NaN before they are made
    log_weights: Array  # of p over the density that each was drawn from


class Frugal(NamedTuple):
    learned: Learned  # its values are the surrogate's
    design: Design
    trust: Array  # the share of the event, as the surrogate enlarges it, that it is sure of
    is_unexplored: Array
    spent: Array


def learn_frugally(
    key: Array, g: Margin, log_target: Callable[[Array], Array], dimension: int, budget: int
) -> Frugal:
    """Both functions take one z. `log_target` is that of p over the unit normal."""
    search, dtype = Search.within(int(_SEARCH_SHARE * budget), g, dimension), xp.result_type(float)
    size, parts = (budget - search.cost) // _BLOCKS, Partial(parts_of_minimum, g)
    start = Blend.initial(dimension, *mixture_size(dimension, _STAGES.size), dtype)

    def spread(block: Array) -> tuple[Array, Array, Array]:
        sobol = Sobol(keys.fold_in(key, 0), dimension + 1, _CANDIDATES, 1)
        selector, noise = sobol_noise(sobol, block * size + xp.arange(size), dtype)
        scales = 1 + 3 * selector**0.5 / dimension**0.2
        log_ratio = xp.sum(noise**2, 0) * (scales**2 - 1) / 2 - dimension * xp.log(scales)
        z = xp.clip(scales * noise, -_FARTHEST, _FARTHEST)
        return z, at_points(parts, z).astype(dtype), at_points(log_target, z) - log_ratio

    def refine(design: Design, block: Array) -> tuple[Design, tuple[Kriging, Learned]]:
        (fit_key, pick_key), is_last = keys.split(keys.fold_in(key, block)), block == _BLOCKS
        surrogate = fit_kriging(design.z, design.values)
        caution = xp.where(is_last, _LAST_CAUTION, _CAUTION).astype(dtype)
        evaluate = Partial(_at_worst, surrogate, caution, log_target)
        task = Task(evaluate, 1, Objective(is_event=True), _STAGES, None, "mixture")
        learned = learn(fit_key, task, start)

        def add() -> Design:
            z, log_ratio = _doubtful(pick_key, surrogate, learned.fitted, log_target, size)
            new = z, xp.min(at_points(parts, z) / units, 0), at_points(log_target, z) - log_ratio
            return Design._make(
                xp.dynamic_update_slice_in_dim(old, x.astype(dtype), block * size, -1)
                for old, x in zip(design, new, strict=True)
            )

        return control.cond(is_last, lambda: design, add), (surrogate, learned)

    blocks = control.map_rows(spread, xp.arange(_WIDE_BLOCKS))
    z, values, log_weights = (xp.concatenate(xp.unstack(x), -1) for x in blocks)
    units = _units(values)
    wide = Design(z, xp.min(values / units, 0), log_weights.astype(dtype))
    planes = find_planes(search, Partial(_balanced, parts, units[:, 0]), wide.z, wide.values)
    rest = (_BLOCKS - _WIDE_BLOCKS) * size
    design = Design._make(
        xp.concatenate([x, xp.full((*x.shape[:-1], rest), fill, dtype)], -1)
        for x, fill in zip(wide, (0, xp.nan, xp.nan), strict=True)
    )
    design, rounds = control.scan(refine, design, xp.arange(_WIDE_BLOCKS, _BLOCKS + 1))
    surrogate, learned = take(rounds, -1)

    trust = _trust(keys.fold_in(key, 1), surrogate, learned.fitted, log_target)
    learned = learned._replace(
        fitted=_with_planes(learned.fitted, planes, trust),
        heaviest_nan=heaviest_nan(design.values[None], design.log_weights),
    )
    is_unexplored = _is_unexplored(surrogate, planes, wide, trust)
    return Frugal(learned, design, trust, is_unexplored, xp.int32(search.cost + _BLOCKS * size))


def _units(values: Array) -> Array:
    """Give each part of a system [parts, n] its own unit, or the smallest would hide the others."""
    values = xp.where(xp.isfinite(values), values, xp.nan)
    spreads = xp.nanmedian(
        xp.abs(values - xp.nanmedian(values, 1, keepdims=True)), 1, keepdims=True
    )
    return xp.where(spreads > 0, spreads, 1)


def _balanced(parts: Callable[[Array], Array], units: Array, z: Array) -> Array:
    return xp.min(parts(z) / units)


def _at_worst(
    surrogate: Kriging, caution: Array, log_target: Callable[[Array], Array], z: Array
) -> tuple[Array, Array]:
    mean, deviation = surrogate.predict(z[:, None])
    return mean - caution * deviation, log_target(z)


def _candidates(key: Array, blend: Blend) -> tuple[Array, Array]:
    """Draw from the blend. Also give the log of its density over the unit normal."""
    z = blend.draw(key, _CANDIDATES)
    return z, blend.densities(z).log_ratio


def _doubtful(
    key: Array, surrogate: Kriging, blend: Blend, log_target: Callable[[Array], Array], count: int
) -> tuple[Array, Array]:
    """Draw points by the mass that may be on the wrong side. Also give their blend's log ratio."""
    draw_key, race_key = keys.split(key)
    z, log_ratio = _candidates(draw_key, blend.exploring(True))
    mean, deviation = surrogate.predict(z)
    # Student's tails, since the surrogate is often too sure.
    log_doubt = -4 * xp.log1p((mean / deviation) ** 2 / 7)
    log_weights = xp.nan_to_num(at_points(log_target, z) - log_ratio + log_doubt, nan=-xp.inf)
    races = xp.log(-xp.log(keys.uniform(race_key, (_CANDIDATES,), z.dtype)))
    chosen = xp.top_k(temper(log_weights, 4 * count)[0] - races, count)[1]
    return z[:, chosen], log_ratio[chosen]


def _trust(key: Array, surrogate: Kriging, blend: Blend, log_target: Margin) -> Array:
    """Give the share of the enlarged event that lies in the surrogate's own."""
    z, log_ratio = _candidates(key, blend)
    mean, deviation = surrogate.predict(z)
    weights = xp.softmax(
        at_points(log_target, z) - log_ratio, where=mean < _LAST_CAUTION * deviation
    )
    return xp.nan_to_num(xp.sum(weights, where=mean < 0))


def _with_planes(blend: Blend, planes: Planes, trust: Array) -> Blend:
    """Add a unit normal on each design point, with more of the draws the less the `trust`."""
    if not len(planes.distances):
        return blend
    is_real, (least, most) = planes.distances < xp.inf, _PLANES_SHARES
    share = (most + (least - most) * trust) * is_real.any()
    # By the root of their probabilities, which the tangents give only roughly.
    odds = xp.nan_to_num(xp.softmax(-(planes.distances**2) / 4, where=is_real))
    added = Components.spherical(xp.ones_like(odds), *blend.components.basis.shape[1:])
    both = blend.components, added._replace(loc=planes.centres)
    return blend._replace(
        components=jax.tree.map(lambda *x: xp.concatenate(x), *both),
        weights=xp.concatenate([(1 - share) * blend.weights, share * odds]),
    ).relying_on(COMPONENTS)


def _is_unexplored(surrogate: Kriging, planes: Planes, wide: Design, trust: Array) -> Array:
    """Tell whether neither the surrogate nor the planes account for the `wide` draws."""
    fails = wide.values < 0
    is_news = (surrogate.held_out[: len(fails)] > 0) & (planes.depths(wide.z) < _ON_PLANE)
    has_news = (1 - trust) * xp.sum(fails & is_news) > _MOST_NEWS * fails.sum()
    ranks = xp.argsort(xp.argsort(xp.stack([wide.values, planes.margins(wide.z)]), 1), 1)
    misfit = xp.var((ranks[0] - ranks[1]).astype(trust.dtype)) / (len(fails) ** 2 / 6)
    is_thin = len(surrogate.warped) < 2 * (len(wide.z) + 1)  # then some plane fits any g
    return has_news | ((trust < _LEAST_TRUST) | is_thin) & (misfit > _MOST_MISFIT)
