"""Whether a proposal and a target fit together: the mass that is missed, and the mass made up."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.checks import is_distribution
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.status import Check, Status, flag
from jaxmc._core.runtime.compile import analysis, phase
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, is_float, ravel, take
from jaxmc.distributions._checks.agreement import (
    at_each,
    differ,
    has_atoms,
    is_numeric,
    num_probes,
    probe_key,
)
from jaxmc.distributions._checks.overhang import (
    TOLERANCE,
    Overhang,
    find_overhang,
    may_overhang,
)
from jaxmc.distributions._checks.supports import covers
from jaxmc.distributions._interop import protocol
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._targets import LogDensity, base, example_point, log_density

_EVALUATIONS = 64  # of f, for each kind of probe, if any probe is missed
# True draws pass the extreme of as many others this often once in 2**32 times.
_MOST_BEYOND = 32
_ATOM_DRAWS = 512
_ATOMS = Check(
    "unmatched_atoms",
    Status.INCONSISTENT_DISTRIBUTION,
    "of the target and the proposal only one has atoms, so their log_prob cannot be compared: "
    "leave the proposal out, or give both the same atoms",
)


class Coverage(NamedTuple):
    status: Array | int = 0
    # The log of the integral of |f| p [outputs], or of p, over where the proposal has no mass. Its
    # mean is at most the truth, so it seldom overstates by much.
    log_missed: Array | float = -math.inf
    num_evaluations: Array | int = 0
    # From typical draws, and the number of all draws, to the mass just past the proposal's edges
    overhang: Callable[[PyTree, int], Overhang] | None = None

    def is_narrow(self, log_error: Array) -> Array:
        """Tell whether the missed mass matters, beside a standard error with this log."""
        return xp.any(self.log_missed > log_error + math.log(TOLERANCE))


FULL = Coverage()
_find_overhang = phase(find_overhang)


class _Probes(NamedTuple):
    points: PyTree
    log_law: Array  # the density that they were drawn from, or a bound on it
    log_p: Array
    log_q: Array


def coverage(target: Any, proposal: Any, log_f: LogDensity | None = None) -> Coverage:
    """Probe where `proposal` has no mass. `log_f` gives log |f| [outputs], if only f p matters."""
    is_trusted = protocol.is_trusted(base(target))
    is_doubted = not (is_trusted and protocol.is_trusted(proposal))
    may_miss, found = not covers(proposal, base(target)), FULL
    if not (is_doubted or may_miss) or not is_numeric(example_point(proposal)):
        return FULL
    if is_doubted or is_distribution(target):
        found = detached(
            lambda: _probe(base(target), log_density(target), proposal, log_f, is_doubted)
        )
    if may_miss and is_trusted and analysis(may_overhang)(proposal):
        return found._replace(overhang=Partial(_find_overhang, log_density(target), proposal))
    return found


def check_atoms(target: Any, proposal: Any) -> Faults:
    """Flag a pair of which only one has atoms, since a mass over a density is no weight."""
    may_have = is_distribution(target) and protocol.has_users_inverse((target, proposal))
    return _atoms(target, proposal) if may_have and proposal is not target else Faults(0, {})


@phase
def _atoms(target: Any, proposal: Any) -> Faults:
    def repeats(p: Any) -> Array:
        """Tell for each coordinate whether a hundredth of the draws are equal."""
        x = jnp.sort(jax.vmap(ravel)(protocol.draw(p, probe_key(7), _ATOM_DRAWS)), axis=0)
        lag = _ATOM_DRAWS // 100
        return jnp.any(x[lag:] == x[:-lag], 0)

    if not protocol.can_draw(target):
        return Faults(0, {})
    in_target, in_proposal = detached(lambda: (repeats(target), repeats(proposal)))
    in_target |= in_proposal & protocol.has_users_inverse(target)  # its atoms may be rare
    return Faults(*_ATOMS(in_target != in_proposal))


@partial(phase, is_brief=True)
def log_missed_share(found: Overhang, log_f: LogDensity, log_means: Array) -> Array:
    """Estimate the log of the integral of |f| p [outputs] over the overhang.

    Its origins were drawn by |f| p, with each output in units of its mean, whose log is given.
    """
    inside, outside = (jax.vmap(log_f, -1)(x) for x in (found.origins, found.points))
    outside = jnp.where(outside < jnp.inf, outside, -jnp.inf)
    sizes = jnp.nanmax(jnp.fmax(inside, outside) - log_means, axis=1, keepdims=True)
    terms = jnp.nan_to_num(outside - sizes + jnp.log(found.shares)[:, None], nan=-jnp.inf)
    return jax.nn.logsumexp(terms, 0)


@phase
def _probe(
    target: Any, log_target: LogDensity, proposal: Any, log_f: LogDensity | None, is_doubted: bool
) -> Coverage:
    point = protocol.example_draw(proposal)
    n = num_probes(point) // (1 if is_doubted else 8)  # no test of densities needs many then

    def log_proposal(x: PyTree) -> Array:
        return jnp.fmax(protocol.log_prob(proposal, x), -jnp.inf)

    draws = materialize(protocol.draw(proposal, probe_key(3), n))
    rows, log_q = jax.vmap(ravel)(draws), at_each(log_proposal, draws)
    status, probes = jnp.int32(0), []
    if is_distribution(target) and protocol.can_draw(target):
        y = materialize(protocol.draw(target, probe_key(4), n))
        log_p = at_each(log_target, y)
        probes.append(_Probes(y, log_p, log_p, at_each(log_proposal, y)))
        if is_doubted:
            own = _Probes(draws, log_q, at_each(log_target, draws), log_q)
            status = flag(Status.INCONSISTENT_DISTRIBUTION, _disagree(own, probes[0]))
    # A proposal's formula may run on past an edge, which then shows only beside its own draws.
    if protocol.is_trusted(target) and not protocol.is_trusted(proposal):
        y = jax.tree.map(_stepped, draws)
        probes.append(_Probes(y, log_q, at_each(log_target, y), at_each(log_proposal, y)))
    if covers(proposal, target) or not probes:
        return Coverage(status)

    def missed(found: _Probes) -> tuple[PyTree, Array]:
        """A few of the points that are never proposed, and log weights that stand for all."""
        is_missed = found.log_q == -jnp.inf
        if not protocol.is_trusted(proposal):
            is_missed |= _run_on(rows, jax.vmap(ravel)(found.points), found.log_q - found.log_law)
        log_weights = found.log_p - found.log_law
        is_missed &= jnp.isfinite(log_weights)
        if log_f is None:
            return None, jnp.where(is_missed, log_weights, -jnp.inf) - math.log(n)
        _, chosen = materialize(lax.top_k(is_missed.astype(rows.dtype), min(_EVALUATIONS, n)))
        share = is_missed.mean() / jnp.maximum(is_missed[chosen].sum(), 1)
        log_weights = jnp.where(is_missed, log_weights, -jnp.inf)[chosen] + jnp.log(share)
        return take(found.points, chosen), log_weights

    points, log_weights = jax.tree.map(lambda *x: jnp.stack(x), *map(missed, probes))
    if log_f is None:
        return Coverage(status, jax.nn.logsumexp(log_weights, 1).max())

    def weigh() -> Array:
        logs = jnp.fmin(jax.vmap(jax.vmap(log_f))(points), jnp.inf)  # NaN is no sign of a zero
        terms = jnp.where(
            log_weights[..., None] > -jnp.inf, logs + log_weights[..., None], -jnp.inf
        )
        return jax.nn.logsumexp(terms, 1).max(0)

    is_any, like = jnp.any(log_weights > -jnp.inf), jax.eval_shape(weigh)
    log_missed = lax.cond(is_any, weigh, lambda: jnp.full(like.shape, -jnp.inf, like.dtype))
    return Coverage(status, log_missed, is_any * log_weights.size)


def _stepped(x: Array) -> Array:
    """Draws [n, ...] moved by up to the difference of two others, which keeps volumes and planes.

    Integers stay, since a density may use them as indices.
    """
    if not is_float(x):
        return x
    lengths = jnp.geomspace(1 / 64, 1, len(x), dtype=x.dtype)
    return x + jnp.expand_dims(lengths, range(1, x.ndim)) * (jnp.roll(x, 1, 0) - jnp.roll(x, 2, 0))


def _run_on(draws: Array, others: Array, log_ratios: Array) -> Array:
    """Which `others` [n, d] lie past a side of the box of `draws` where their formula runs on.

    `log_ratios` are of that formula over the density of `others`.
    """
    low, high = draws.min(0), draws.max(0)
    margin = 1e-3 * (high - low)  # many times the gap between a sharp edge and the nearest draw
    beyond = jnp.hstack([others < low - margin, others > high + margin])
    claimed = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0)))
    # A point that is past several sides does not tell which of them is at fault.
    counts = jnp.sum(beyond * (claimed * (beyond.sum(1) == 1))[:, None], 0)
    return jnp.any(beyond & (counts > _MOST_BEYOND), 1)


def _disagree(from_q: _Probes, from_p: _Probes) -> Array:
    """Whether the mean weight is not the target's mass where the proposal draws; see `differ`."""
    x, y = (jax.vmap(ravel)(found.points) for found in (from_q, from_p))
    inside = jnp.all((y >= x.min(0)) & (y <= x.max(0)), 1)
    a = jnp.nan_to_num(jax.nn.sigmoid(from_q.log_p - from_q.log_q))
    b = jnp.nan_to_num(jax.nn.sigmoid(from_p.log_q - from_p.log_p)) * inside
    made_up = _run_on(y, x, from_q.log_p - from_q.log_q).any()
    return made_up | differ(a, b) & ~has_atoms(x) & ~has_atoms(y)
