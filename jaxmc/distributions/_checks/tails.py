"""Probes the tails of a distribution: in its unit normals if it has any, else by its density."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe, unit_normal
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, is_float, select, take
from jaxmc.distributions._combinators.mixture import Mixture
from jaxmc.distributions._families.categorical import Bernoulli, Categorical
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal
from jaxmc.distributions._math.search import lookup

_DRAWS = 32
_RARE = 4  # a discrete choice has no slope to follow, but past this its rarest outcomes lie
_BULK = 1.5  # standard deviations, within which a line keeps to its component of a mixture
_MOST_COMPONENTS = 8  # each is evaluated at every node


class Placement(NamedTuple):
    """A map from other unit normals, such as rotated Sobol points, to those of a distribution."""

    dimension: int
    # To those and their log weight. Unless it is asked to be exact, it only has to show directions.
    place: Callable[[Array, bool], tuple[Array, Array]]


@analysis
def probed_dimension(p: Any) -> int:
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
    if not probed_dimension(p):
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
    if not protocol.is_pathwise(p) and size > 1:
        reads.append(Partial(_rare_choices, detached(lambda: _is_choice(point, origins[0]))))
    outputs = _count_outputs(values, origins[0])
    return probe(partial(at_points, values), outputs, unit_normal, origins, None, reads, reach)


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


@partial(phase, is_brief=True)
def _is_choice(point: Callable[[Array], PyTree], z: Array) -> Array:
    return jax.grad(lambda z: floats_of(take((z[:0], point(z)), None)).sum())(z) == 0


def _rare_choices(is_choice: Array, z: Array) -> list[Array]:
    return [jnp.where(is_choice, z - _RARE, jnp.nan)]


class _RareLastClass(Categorical):
    def _invert(self, u: Array, v: Array) -> Array:
        order = jnp.argsort(-self._parameter, -1)
        ordered = self._replace(_parameter=jnp.take_along_axis(self._parameter, order, -1))
        return lookup(order, Categorical._invert(ordered, u, v)).astype(jnp.int32)


class _RareLastBit(Bernoulli):
    def _invert(self, u: Array, v: Array) -> Array:
        zero, one = self._masses()
        return super()._invert(*select(zero < one, (v, u), (u, v)))


class _AllTails(Mixture):
    """Far out, a number follows the component that reaches furthest with so little mass left.

    A line keeps to the component that its origin chose, and would miss the tail of a small one.
    """

    def _reparameterize_standard(self, z: Array) -> tuple[PyTree, Array]:
        x, log_prob = super()._reparameterize_standard(z)
        if len(z) > 2 or len(self.components) > _MOST_COMPONENTS or getattr(x, "shape", 1) != ():
            return x, log_prob
        tiny = jnp.finfo(z.dtype).tiny
        shares = ndtr(-jnp.abs(z[-1])) / jnp.maximum(self.weights, tiny)
        is_reached = (shares < 0.5) & (jnp.abs(z[-1]) > _BULK)
        depths = ndtri(jnp.clip(shares, tiny, 0.5)).astype(z.dtype)
        sides = jnp.array([[-1], [1]], z.dtype)
        ends = [
            jnp.where(is_reached[i], jax.vmap(partial(protocol.from_standard, p))(depth * sides), x)
            for i, (p, depth) in enumerate(zip(self.components, depths, strict=True))
        ]
        every = jnp.append(jnp.concatenate(ends), x)
        return jnp.where(z[-1] > 0, every.max(), every.min()), log_prob


_PROBED_AS = {Categorical: _RareLastClass, Bernoulli: _RareLastBit, Mixture: _AllTails}


def _with_open_tails(p: Any) -> Any:
    """Give much the same law, with all that is rare in the tails of its unit normals."""

    def replace(node: Any) -> Any:
        if type(node) not in _PROBED_AS:
            return node
        new: Any = object.__new__(_PROBED_AS[type(node)])
        vars(new).update(_with_open_tails(vars(node)) if type(node) is Mixture else vars(node))
        return new

    return jax.tree.map(replace, p, is_leaf=lambda node: type(node) in _PROBED_AS)
