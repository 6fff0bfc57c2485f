"""Probes the tails of a distribution: in its unit normals if it has any, else by its density."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe, unit_normal
from jaxmc._core.statistics.tails.strata import Strata
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, is_float, select, take
from jaxmc.distributions._combinators.mixture import Mixture
from jaxmc.distributions._combinators.product import Product
from jaxmc.distributions._families.categorical import Bernoulli, Categorical
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal, normal_quantile
from jaxmc.distributions._math.search import lookup

_DRAWS = 32
_RARE = 4  # a discrete choice has no slope to follow, but past this its rarest outcomes lie
_MOST_CLASSES = 32  # of a categorical that gets lines within each
_MOST_SETS = 64  # of faults: every set of 6 parts, or every pair of 10


class Placement(NamedTuple):
    """A map from other unit normals, such as rotated Sobol points, to those of a distribution."""

    dimension: int
    # To those and their log weight. Unless it is asked to be exact, it only has to show directions.
    place: Callable[[Array, bool], tuple[Array, Array]]


def probe_charge(p: Any, reach: Reach) -> int:
    """Count the evaluations that a run has to set aside for `probe_distribution`."""
    dim = _probed_dimension(p)
    return reach.charge(dim, _count_strata(p), dim * _has_choices(p))


@analysis
def _probed_dimension(p: Any) -> int:
    """Count the numbers that a line moves. Keys have no tails."""
    leaves = jax.tree.leaves(protocol.example_draw(p))
    if all(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in leaves):
        return 0
    return protocol.standard_size(p) or sum(x.size for x in leaves if is_float(x))


def probe_distribution(
    key: Array,
    p: Any,
    fn: Callable[[PyTree], Array],
    margins: Sequence[Margins],
    reach: Reach,
    placement: Placement | None = None,
) -> Tails | None:
    """Evaluate `fn` in the tails of `p`. With a `placement`, the last value is the weight."""
    if not _probed_dimension(p):
        return None
    count = max(reach.lines, _DRAWS)
    if (size := protocol.standard_size(p)) is None:
        draws = detached(lambda: phase(protocol.draw)(p, key, count))
        at_all, outputs = partial(at_points, fn), _count_outputs(fn, take(draws, 0))
        log_density = partial(at_points, Partial(protocol.log_prob, p))
        return probe(at_all, outputs, log_density, draws, floats_of(draws), margins, reach)
    p = _with_open_tails(p)
    values, point = Partial(_values, fn, p, placement), Partial(_point, p, placement)
    origins = normal(
        key, (count, placement.dimension if placement else size), xp.result_type(float)
    )
    reads: list[Margins] = [Partial(_read_at, read, point) for read in margins]
    if _has_choices(p):
        reads.append(Partial(_rare_choices, detached(lambda: _is_choice(point, origins[0]))))
    outputs = _count_outputs(values, origins[0])
    at_all, strata = partial(at_points, values), strata_of(p)
    return probe(at_all, outputs, unit_normal, origins, None, reads, reach, strata=strata)


@analysis
def _count_outputs(fn: Callable[[PyTree], Array], point: PyTree) -> int:
    return jax.eval_shape(lambda: fn(point)).size


def _values(fn: Callable[[PyTree], Array], p: Any, placement: Placement | None, z: Array) -> Array:
    if placement is None:
        return fn(protocol.from_standard(p, z))
    z, log_weight = placement.place(z, True)
    return jnp.append(fn(protocol.from_standard(p, z)), jnp.exp(log_weight))


def _point(p: Any, placement: Placement | None, z: Array) -> PyTree:
    return protocol.from_standard(p, placement.place(z, False)[0] if placement else z)


def _read_at(read: Margins, point: Callable[[Array], PyTree], z: Array) -> list[Array]:
    return read(point(z))


def _has_choices(p: Any) -> bool:
    return not protocol.is_pathwise(p) and (protocol.standard_size(p) or 0) > 1


@partial(phase, is_brief=True)
def _is_choice(point: Callable[[Array], PyTree], z: Array) -> Array:
    return jax.grad(lambda z: floats_of(take((z[:0], point(z)), None)).sum())(z) == 0


def _rare_choices(is_choice: Array, z: Array) -> list[Array]:
    return [jnp.where(is_choice, z - _RARE, jnp.nan)]


class RareLastClass(Categorical):
    @property
    def order(self) -> Array:
        return jnp.argsort(-self._parameter, -1)

    def _invert(self, u: Array, v: Array) -> Array:
        order = self.order
        ordered = self._replace(_parameter=jnp.take_along_axis(self._parameter, order, -1))
        return lookup(order, Categorical._invert(ordered, u, v)).astype(jnp.int32)


class RareLastBit(Bernoulli):
    def _invert(self, u: Array, v: Array) -> Array:
        zero, one = self._masses()
        return super()._invert(*select(zero < one, (v, u), (u, v)))


_PROBED_AS = {Categorical: RareLastClass, Bernoulli: RareLastBit}


def with_rare_components_last(p: Any) -> Any:
    """Open the tails of mixtures alone. Between two large components, floats lose a tiny one."""
    if isinstance(p, Product):
        parts = map(with_rare_components_last, p._parts())
        return p._replace(distributions=p._structure().unflatten(parts))
    if not isinstance(p, Mixture):
        return p
    components = list(map(with_rare_components_last, p.components))
    return p._replace(_choice=_with_open_tails(p._choice), components=components)


def _with_open_tails(p: Any) -> Any:
    """Give the same law, with its rare outcomes in the tails of its unit normals."""

    def replace(node: Any) -> Any:
        if type(node) not in _PROBED_AS:
            return node
        new: Any = object.__new__(_PROBED_AS[type(node)])
        vars(new).update(vars(node))
        return new

    return jax.tree.map(replace, p, is_leaf=lambda node: type(node) in _PROBED_AS)


def strata_of(p: Any) -> Strata | None:
    """List the components of the mixtures in `p`, and the classes of its small choices."""
    return detached(lambda: _strata(p)) if _count_strata(p) else None


def _count_strata(p: Any) -> int:
    return _count_within(p) if _has_choices(p) else 0


def _count_within(p: Any) -> int:
    if isinstance(p, Categorical):  # it may pick a regime for the other inputs, as a mixture does
        return p._parameter.size * (p._shape == () and p._parameter.size <= _MOST_CLASSES)
    if isinstance(p, Mixture):
        return sum(1 + _count_within(part) for part in p.components)
    return sum(map(_count_within, p._parts())) if isinstance(p, Product) else 0


@partial(phase, is_brief=True)
def _strata(p: Any) -> Strata:
    coordinates = np.arange(p._standard_size())

    def within(p: Any, start: int, mass: Array | float, pins: Array | float) -> Iterator[Strata]:
        if isinstance(p, Product):
            for part in p._parts():
                yield from within(part, start, mass, pins)
                start += part._standard_size()
        elif _count_within(p):
            choice, *components = p._parts() or [p]
            rows = jnp.where(coordinates == start, _middles(choice)[:, None], pins)
            yield (own := Strata(mass * choice.probs, rows, jnp.full(len(rows), start + 1)))
            for k, part in enumerate(components):
                if _count_within(part):
                    yield from within(part, start + 1, own.masses[k], rows[k])

    return jax.tree.map(lambda *x: jnp.concatenate(x), *within(p, 0, 1.0, jnp.nan))


def fault_strata(p: Any) -> Strata | None:
    """List the sets of `Bernoulli` parts of `p` that have their rarer outcomes together.

    Nothing slopes toward those, so a fit may miss an event that needs several.
    """
    found = _bernoullis(p, 0) if isinstance(p, Product | Bernoulli) and _has_choices(p) else []
    return detached(lambda: _fault_strata(p)) if found else None


def _bernoullis(p: Any, start: int) -> list[tuple[np.ndarray, Bernoulli]]:
    """Pair each with its coordinates among the unit normals."""
    if isinstance(p, Bernoulli):
        return [(start + np.arange(p._standard_size()), p)]
    found = []
    for part in p._parts() if isinstance(p, Product) else []:
        found += _bernoullis(part, start)
        start += part._standard_size()
    return found


@partial(phase, is_brief=True)
def _fault_strata(p: Any) -> Strata:
    places, parts = zip(*_bernoullis(p, 0), strict=True)
    coordinates = np.concatenate(places)
    zero, one = jnp.concatenate([jnp.reshape(jnp.stack(x._masses()), (2, -1)) for x in parts], 1)
    rarer, count = jnp.minimum(zero, one), len(coordinates)
    middles = normal_quantile(rarer / 2, 1 - rarer / 2) * jnp.where(one < zero, -1, 1)

    by_size = (itertools.combinations(range(count), size) for size in range(1, count))
    sets = [range(count), *itertools.islice(itertools.chain.from_iterable(by_size), _MOST_SETS - 1)]
    members = np.array([np.isin(np.arange(count), x) for x in sets])
    pins = jnp.full((len(sets), p._standard_size()), jnp.nan, middles.dtype)
    pins = pins.at[:, coordinates].set(jnp.where(members, middles, jnp.nan))
    masses = jnp.where(members, rarer, 1).prod(1)
    return Strata(masses, pins, jnp.full(len(sets), coordinates[-1] + 1))


def _middles(choice: Categorical) -> Array:
    """Find the median of the unit normals that give each class."""
    probs = choice.probs
    order = choice.order if isinstance(choice, RareLastClass) else np.arange(len(probs))
    ordered = probs[order]
    below, above = (lax.cumsum(ordered, reverse=x) - ordered / 2 for x in (False, True))
    return jnp.empty_like(probs).at[order].set(normal_quantile(below, above))
