"""The constraints of a whole position."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import describe
from jaxmc._core.gradients.rules import detached, score
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.compile import watch
from jaxmc._core.statistics.precision import pick_typical
from jaxmc._core.trees import Node, PyTree, children, is_float, is_leaf, is_own
from jaxmc.constraints._angles import ANGLE_CUT_OFF, Turn, find_turn, has_mass_beyond
from jaxmc.constraints._centred import MAX_ROOTED, Centred, Rooted
from jaxmc.constraints._sets import Circle, Constraint, HalfLine, Interval, Ordered

_TYPICAL = 32  # positions from which angles are probed


class Transform(Node):
    """Maps between the position that a kernel moves and the one that the user's functions take.

    Leaves marked `free` are mapped to the real numbers. The others stay as they are, and their
    constraints only rule out points.
    """

    _static = ("free",)

    def __init__(self, constraints: Any, position: PyTree, free: PyTree) -> None:
        self.constraints = _for_each_leaf(constraints, position, "init")
        self.free = tuple(jax.tree.leaves(free))

    def fitted(
        self, log_density: Callable[[PyTree], Array], point: PyTree, centres: bool = True
    ) -> "Transform":
        """Choose for each set the map that suits this density, and this start of the user's.

        Unless it `centres`, the bounds are known to leave zero outside.
        """
        leaves, structure = jax.tree.flatten(point)

        def fit(index: int, constraint: Any) -> Constraint | None:
            def along(x: Array) -> Array:
                moved = [*leaves[:index], x, *leaves[index + 1 :]]
                return log_density(jax.tree.unflatten(structure, moved))

            if type(constraint) is Circle and is_float(leaves[index]):
                return find_turn(along, leaves[index])
            if type(constraint) is Ordered and self.free[index]:
                return (
                    Rooted(leaves[index]) if leaves[index].shape[-1] <= MAX_ROOTED else constraint
                )
            is_bounded = type(constraint) in (HalfLine, Interval) and self.free[index]
            return Centred(constraint, leaves[index]) if is_bounded and centres else constraint

        return self._with([fit(*pair) for pair in enumerate(self.constraints)])

    def with_bounds(self, constraints: Any, point: PyTree) -> "Transform":
        """Keep the maps, but read bounds from the user's `constraints`, which may be traced."""

        def renew(old: Any, new: Any) -> Constraint | None:
            if isinstance(old, Centred):
                return Centred(new, old.shift)
            return old if isinstance(old, Rooted | Turn) else new

        given = _for_each_leaf(constraints, point, "init")
        return self._with(list(map(renew, self.constraints, given)))

    def _with(self, constraints: list[Constraint | None]) -> "Transform":
        new = copy.copy(self)
        new.constraints = constraints
        return new

    def check_angles(
        self, log_density: Callable[[PyTree], Array], position: PyTree, log_weights: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Flag mass beyond the turn of an angle, from the kernel's weighted `position` [..., n]."""
        circles = [x if isinstance(x, Circle) else None for x in self.constraints]
        if not any(circles):
            return jnp.int32(0), {}

        def is_cut() -> Array:
            typical = pick_typical(position, log_weights, min(_TYPICAL, len(log_weights)))
            points = jax.vmap(lambda z: self.constrain(z)[0], -1, -1)(typical)
            return has_mass_beyond(log_density, circles, points)

        return ANGLE_CUT_OFF(detached(is_cut))

    def constrain(self, position: PyTree) -> tuple[PyTree, Array | float]:
        """The user's position, and the log Jacobian, which is -inf outside the constraints."""
        leaves, structure = jax.tree.flatten(position)
        total: Array | float = 0.0
        for index, constraint in enumerate(self.constraints):
            if constraint is not None and not is_own(constraint):
                watch(_rehearse, constraint, leaves[index], self.free[index])
            if constraint is not None and self.free[index]:
                leaves[index], log_jacobian = constraint.constrain(leaves[index])
                total += log_jacobian
            elif constraint is not None:
                leaves[index], log_jacobian = _in_place(constraint, leaves[index])
                total += log_jacobian
        return jax.tree.unflatten(structure, leaves), total

    def is_rounded(self, position: PyTree) -> Array:
        """For each bounded free coordinate, whether it is nearer to its bound than floats reach."""
        triples = zip(self.constraints, self.free, jax.tree.leaves(position), strict=True)
        found = [bound._is_rounded(z).ravel() for bound, free, z in triples if bound and free]
        return jnp.concatenate([jnp.zeros(0, bool), *found])

    def only_free(self, position: PyTree) -> PyTree:
        """`position`, with None for the leaves that are not free."""
        leaves, structure = jax.tree.flatten(position)
        pairs = zip(leaves, self.free, strict=True)
        return jax.tree.unflatten(structure, [x if free else None for x, free in pairs])

    def scalars(self, position: PyTree) -> list[Array]:
        """The free leaves, and the user's values of those whose entries are bounded one by one."""
        pairs = zip(self.constraints, jax.tree.leaves(position), strict=True)
        free = [pair for pair, is_free in zip(pairs, self.free, strict=True) if is_free]
        bounded = [bound.constrain(z)[0] for bound, z in free if bound and bound._rank == 0]
        return [z for _, z in free] + bounded

    def unconstrain(self, position: PyTree, wraps: bool = True) -> PyTree:
        """The kernel's position. A free leaf that breaks its constraint becomes NaN.

        An angle may be on any turn if it `wraps`.
        """
        leaves, structure = jax.tree.flatten(position)
        for index, constraint in enumerate(self.constraints):
            if constraint is not None and self.free[index]:
                x = leaves[index]
                is_valid = (wraps and isinstance(constraint, Circle)) or constraint.contains(x)
                leaves[index] = jnp.where(is_valid, constraint.unconstrain(x), jnp.nan)
        return jax.tree.unflatten(structure, leaves)


def flag_rounded(count: Array, num_draws: Array) -> Array:
    """The verdict on how often `is_rounded` held. A pole as mild as x^-0.5 passes."""
    return flag(Status.UNRESOLVED_INTEGRAL, count > 3 + 1e-3 * num_draws)


def _rehearse(constraint: Constraint, leaf: Array, is_free: bool) -> PyTree:
    if not is_free:
        return _in_place(constraint, leaf)
    x, log_jacobian = constraint.constrain(leaf)
    return log_jacobian, constraint.unconstrain(x), constraint.contains(x)


def _in_place(constraint: Constraint, x: Array) -> tuple[Array, Array]:
    """`x` and 0, or -inf outside. In derivatives `x` follows the bounds, as a free leaf does."""
    inside = jnp.where(constraint.contains(x), 0.0, -jnp.inf)
    if not is_float(x):
        return x, inside
    moved, log_jacobian = constraint.constrain(lax.stop_gradient(constraint.unconstrain(x)))
    return x + score(moved.astype(x.dtype)), inside + score(log_jacobian)


def _for_each_leaf(constraints: Any, position: PyTree, path: str) -> list[Constraint | None]:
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
