"""The constraints of a whole position."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import describe
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.compile import watch
from jaxmc._core.statistics.precision import pick_typical
from jaxmc._core.trees import Node, PyTree, children, is_float, is_leaf, is_own
from jaxmc.constraints._angles import ANGLE_CUT_OFF, Turn, Wrapped, find_turn, has_mass_beyond
from jaxmc.constraints._centred import MAX_ROOTED, Centred, Rooted
from jaxmc.constraints._joined import Joined, join_alike
from jaxmc.constraints._packed import Packed, Storage
from jaxmc.constraints._sets import Circle, Constraint, HalfLine, Interval, Ordered

_TYPICAL = 32  # positions from which angles are probed
_MANY_ANGLES = 32  # in a leaf. Fewer keep their ring, on which Stein controls hold.
ROUNDED_TO_BOUND = Check("is_rounded_to_bound", Status.UNRESOLVED_INTEGRAL)


class _Part(NamedTuple):
    """A constraint with its array, which is one leaf or several that are joined."""

    first: int  # the index of its first leaf
    constraint: Any
    is_free: bool
    array: Array
    split: Callable[[Array], dict[int, Array]]  # from such an array to leaves by index


class Transform(Node):
    """Maps between the position that a kernel moves and the one that the user's functions take.

    Leaves marked `free` are mapped to the real numbers. The others stay as they are, and their
    constraints only rule out points. `constraints` has an entry for each leaf: its constraint,
    None, or a `Joined` that stands for later leaves too.
    """

    _static = ("free",)

    def __init__(self, constraints: Any, position: PyTree, free: PyTree) -> None:
        leaves, answers = jax.tree.leaves(position), jax.tree.leaves(free)
        entries = _for_each_leaf(constraints, position, "init")
        for index, answer in enumerate(answers):
            if answer is Storage.BYTES and entries[index] is None and not is_float(leaves[index]):
                entries[index] = Packed()
        self.free = tuple(map(bool, answers))
        self.constraints = join_alike(entries, leaves, self.free)

    def _parts(self, leaves: list[Array]) -> Iterator[_Part]:
        """Yield each constraint once, with the array that it acts on."""
        for index, (entry, is_free) in enumerate(zip(self.constraints, self.free, strict=True)):
            if isinstance(entry, Joined):
                yield _Part(index, entry.constraint, is_free, entry.join(leaves), entry.split)
            elif entry is not None:
                yield _Part(index, entry, is_free, leaves[index], partial(_as_leaves, index))

    def _refitted(self, choose: Callable[[_Part], Constraint], point: PyTree) -> "Transform":
        """Copy this transform, with the constraint that `choose` gives for each part."""
        new = jax.tree.map(lambda x: x, self)
        for part in self._parts(jax.tree.leaves(point)):
            if isinstance(entry := new.constraints[part.first], Joined):
                entry.constraint = choose(part)
            else:
                new.constraints[part.first] = choose(part)
        return new

    def fitted(
        self, log_density: Callable[[PyTree], Array], point: PyTree, centres: bool = True
    ) -> "Transform":
        """Choose for each set the map that suits this density, and this start of the user's.

        Unless it `centres`, the bounds are known to leave zero outside.
        """

        def fit(part: _Part) -> Constraint:
            constraint, x = part.constraint, part.array
            if type(constraint) is Circle and is_float(x):
                return find_turn(lambda x: log_density(_replaced(point, part.split(x))), x)
            if type(constraint) is Ordered and part.is_free and x.shape[-1] <= MAX_ROOTED:
                return Rooted(x)
            if type(constraint) in (HalfLine, Interval) and part.is_free and centres:
                return Centred(constraint, x)
            return constraint

        return self._refitted(fit, point)

    def without_rings(self, point: PyTree) -> "Transform":
        """Move many angles as they are. A ring takes twice the numbers, and shorter steps."""

        def choose(part: _Part) -> Constraint:
            is_many = type(part.constraint) is Turn and part.array.size >= _MANY_ANGLES
            return Wrapped(part.constraint.low) if is_many and part.is_free else part.constraint

        return self._refitted(choose, point)

    def as_bijection(self, point: PyTree) -> "Transform":
        """Map every leaf one to one from the real numbers. An angle then has an interval."""

        def choose(part: _Part) -> Constraint:
            old = part.constraint
            return Interval(old.low, old.low + 2 * np.pi) if isinstance(old, Circle) else old

        new = self._refitted(choose, point)
        new.free = (True,) * len(self.free)
        return new

    @property
    def has_free_angles(self) -> bool:
        entries = (x.constraint if isinstance(x, Joined) else x for x in self.constraints)
        return any(
            isinstance(x, Circle) and free for x, free in zip(entries, self.free, strict=True)
        )

    def scatter_angles(self, key: Array, position: PyTree, share: Array) -> PyTree:
        """Put about this `share` of the free angles anywhere on their circles."""
        new: dict[int, Array] = {}
        for first, constraint, is_free, z, split in self._parts(jax.tree.leaves(position)):
            if isinstance(constraint, Circle) and is_free:
                x = constraint.constrain(z)[0]
                pick, turn = jax.random.uniform(jax.random.fold_in(key, first), (2, *x.shape))
                x += ((pick < share) * 2 * np.pi * turn).astype(x.dtype)
                new |= split(constraint.unconstrain(x))
        return _replaced(position, new)

    def mark_wrapped(self, position: PyTree) -> np.ndarray | None:
        """Mark those angles among the floats of `position` [..., chains], as [dim, 1]."""
        pairs = zip(self.constraints, jax.tree.leaves(position), strict=True)
        marks = [
            np.full(x.size // x.shape[-1], type(c) is Wrapped) for c, x in pairs if is_float(x)
        ]
        return np.concatenate(marks)[:, None] if any(map(np.any, marks)) else None

    def with_bounds(self, constraints: Any, point: PyTree) -> "Transform":
        """Keep the maps, but read bounds from the user's `constraints`, which may be traced."""
        given = _for_each_leaf(constraints, point, "init")

        def renew(part: _Part) -> Constraint:
            old, entry = part.constraint, self.constraints[part.first]
            new = entry.join_bounds(given) if isinstance(entry, Joined) else given[part.first]
            if isinstance(old, Centred):
                return Centred(new, old.shift)
            return old if isinstance(old, Rooted | Turn | Packed) else new

        return self._refitted(renew, point)

    def check_angles(
        self, log_density: Callable[[PyTree], Array], position: PyTree, log_weights: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Flag mass beyond the turn of an angle, from the kernel's weighted `position` [..., n]."""
        circles = [x if isinstance(x, Circle) else None for x in self.constraints]
        if not any(circles):
            return jnp.int32(0), {}

        def is_cut() -> Array:
            typical = pick_typical(position, log_weights, min(_TYPICAL, len(log_weights)))
            points = jax.vmap(self.point, -1, -1)(typical)
            return has_mass_beyond(log_density, circles, points)

        return ANGLE_CUT_OFF(detached(is_cut))

    def constrain(self, position: PyTree) -> tuple[PyTree, Array | float]:
        """Return the user's position, and the log Jacobian, which is -inf outside the sets."""
        new: dict[int, Array] = {}
        total: Array | float = 0.0
        for _, constraint, is_free, z, split in self._parts(jax.tree.leaves(position)):
            if not is_own(constraint):
                watch(_rehearse, constraint, z, is_free)
            if isinstance(constraint, Packed):
                x = constraint.constrain(z)[0]
            else:
                x, log_jacobian = constraint.constrain(z) if is_free else _in_place(constraint, z)
                total += log_jacobian
            new |= split(x)
        return _replaced(position, new), total

    def point(self, position: PyTree) -> PyTree:
        """Return the user's position alone."""
        return self.constrain(position)[0]

    def unconstrain(self, position: PyTree, wraps: bool = True) -> PyTree:
        """Return the kernel's position. A free leaf that breaks its constraint becomes NaN.

        An angle may be on any turn if it `wraps`.
        """
        new: dict[int, Array] = {}
        for _, constraint, is_free, x, split in self._parts(jax.tree.leaves(position)):
            if isinstance(constraint, Packed):
                new |= split(constraint.unconstrain(x))
            elif is_free:
                is_valid = (wraps and isinstance(constraint, Circle)) or constraint.contains(x)
                new |= split(jnp.where(is_valid, constraint.unconstrain(x), jnp.nan))
        return _replaced(position, new)

    def is_rounded(self, position: PyTree) -> Array:
        """Mark each bounded free coordinate that is nearer to its bound than floats reach."""
        parts = self._parts(jax.tree.leaves(position))
        found = [x.constraint._is_rounded(x.array).ravel() for x in parts if x.is_free]
        return jnp.concatenate([jnp.zeros(0, bool), *found])

    def only_free(self, position: PyTree) -> PyTree:
        """Return `position`, with None for the leaves that are not free."""
        return _replaced(position, {i: None for i, is_free in enumerate(self.free) if not is_free})

    def scalars(self, position: PyTree) -> list[Array]:
        """List the free leaves, and the user's values of those that are bounded entry by entry."""
        parts = self._parts(jax.tree.leaves(position))
        bounded = [x for x in parts if x.is_free and x.constraint._rank == 0]
        values = [x.constraint.constrain(x.array)[0] for x in bounded]
        return jax.tree.leaves(self.only_free(position)) + values


def _as_leaves(index: int, x: Array) -> dict[int, Array]:
    return {index: x}


def _replaced(tree: PyTree, new: Mapping[int, Any]) -> PyTree:
    """Replace leaves of `tree`, by index."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])


def is_often_rounded(count: Array, num_draws: Array) -> Array:
    """Judge how often `is_rounded` held. A pole as mild as x^-0.5 passes."""
    return count > 3 + 1e-3 * num_draws


def _rehearse(constraint: Constraint, leaf: Array, is_free: bool) -> PyTree:
    if not is_free:
        return _in_place(constraint, leaf)
    x, log_jacobian = constraint.constrain(leaf)
    return log_jacobian, constraint.unconstrain(x), constraint.contains(x)


def _in_place(constraint: Constraint, x: Array) -> tuple[Array, Array]:
    """Return `x` and 0, or -inf outside. In derivatives `x` follows the bounds, as if free."""
    inside = jnp.where(constraint.contains(x), 0.0, -jnp.inf)
    if not is_float(x):
        return x, inside
    moved, log_jacobian = constraint.constrain(lax.stop_gradient(constraint.unconstrain(x)))
    return x + score(moved.astype(x.dtype)), inside + score(log_jacobian)


def _for_each_leaf(constraints: Any, position: PyTree, path: str) -> list[Any]:
    leaves = jax.tree.leaves(position)
    if constraints is None:
        return [None] * len(leaves)
    if isinstance(constraints, Constraint):
        for leaf in leaves:
            _check_shape(constraints, leaf, path)
        return [constraints] * len(leaves)
    if is_leaf(constraints):
        raise TypeError(
            f"the constraint of {path} must be one such as constraints.positive or "
            f"constraints.interval(0.0, 1.0), got {constraints!r:.80}"
        )
    parts = children(position)[0]
    named = constraints if isinstance(constraints, Mapping) else children(constraints)[0]
    if unknown := set(named) - set(parts):
        raise ValueError(
            f"constraints name {unknown.pop()!r}, but {path} is {describe(position)}; "
            "for a position that is one array, pass one constraint"
        )
    lists = (_for_each_leaf(named.get(key), x, f"{path}[{key!r}]") for key, x in parts.items())
    return [constraint for found in lists for constraint in found]


def _check_shape(constraint: Constraint, leaf: Array, path: str) -> None:
    name, rank = type(constraint).__name__, constraint._rank
    if leaf.ndim < rank or (rank == 2 and leaf.shape[-1] != leaf.shape[-2]):
        kind = "vector" if rank == 1 else "square matrix"
        raise ValueError(f"{name} constrains a {kind}, but {path} is {describe(leaf)}")
    for bound in jax.tree.leaves(constraint) if rank == 0 else []:
        shape = jnp.shape(bound)
        pairs = zip(shape[::-1], leaf.shape[::-1], strict=False)
        if len(shape) > leaf.ndim or any(size not in (1, full) for size, full in pairs):
            raise ValueError(f"bounds of shape {shape} do not fit {path}, {describe(leaf)}")
