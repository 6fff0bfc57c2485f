"""How the draws are laid out and made: independently, in mirrored pairs, or from Sobol points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.order import Condition, is_differentiated
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.gradients.rules import detached, refuse_if_differentiated
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, is_float
from jaxmc._sobol import Sobol
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.pathwise import choose_estimator, needs_score
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

Draw = Callable[[Array, int], tuple[PyTree, Array]]

_MIN_SCRAMBLES = 8
_KINK = (
    "no pathwise second derivative: f has a kink whose term cannot be had, such as a sort or a "
    "corner between steps; use gradient='score'"
)


def check_has_map(p: Any) -> None:
    if protocol.standard_size(p) is None:
        raise TypeError(
            f"qmc and antithetic need a distribution that is a known map of uniform points, got "
            f"{type(p).__name__}; build it from jaxmc.distributions, for example by FromQuantile"
        )


class Layout(NamedTuple):
    """Draws fill a table row by row. Its columns, the groups, are independent of each other."""

    total: int
    groups: int
    rows: int  # in one chunk
    chunks: int


class Design(NamedTuple):
    qmc: bool
    antithetic: bool
    chunk: int  # about so many draws at a time, on each device
    may_stop: bool  # after any chunk
    mesh: Mesh | None

    @property
    def is_grouped(self) -> bool:
        return self.qmc or self.antithetic

    def lay_out(self, budget: int) -> Layout:
        """A layout of at most `budget` draws."""
        pair = 2 if self.antithetic else 1
        units = budget // pair
        if self.qmc:  # a power of two for each scramble, and as many as that leaves room for
            each = 1 << max(0, (units // _MIN_SCRAMBLES).bit_length() - 1)
            groups = units // each
        else:
            groups = min(NUM_GROUPS, units)
            each = units // groups
        return self.table(pair * groups * each if self.is_grouped else budget, groups)

    def table(self, total: int, groups: int, parts: int = 1) -> Layout:
        """Sobol points can be cut short to one of so many `parts`, a power of two."""
        devices = self.mesh.size if self.mesh else 1
        rows, step = math.ceil(total / groups), devices * (2 if self.antithetic else 1)
        chunks = math.ceil(rows * groups / max(self.chunk * devices, step * groups))
        if self.qmc and (self.may_stop or parts > 1):
            chunks = max(1 << (chunks - 1).bit_length(), parts)
        rows_each = step * math.ceil(rows / chunks / step)
        return Layout(total, groups, rows_each, math.ceil(rows / rows_each))

    def points(self, key: Array, size: int, layout: Layout) -> Callable[[Array], Array]:
        """A function from a chunk's index to its unit normals, [rows, groups, size]."""
        rows = layout.rows // 2 if self.antithetic else layout.rows
        sobol = Sobol(key, size, rows * layout.chunks, layout.groups) if self.qmc else None

        def points(index: Array) -> Array:
            if sobol is not None:
                z = sobol.normal(spread(index * rows + jnp.arange(rows), self.mesh))
            else:
                shape, dtype = (rows, layout.groups, size), jnp.result_type(float)
                z = materialize(normal(jax.random.fold_in(key, index), shape, dtype))
            if self.antithetic:
                z = jnp.stack([z, -z], axis=1).reshape(layout.rows, layout.groups, size)
            return spread(z, self.mesh)

        return points


class Draws(NamedTuple):
    # From a key, or unit normals [n, size], and n to the draws, and to the log density of what in
    # them is held fixed
    draw: Draw
    may_move: bool
    used: Outcome  # the estimators that a derivative in p may use
    density: Followed | None = None  # that of p, if its steps need terms of their own

    def outcome(self, draws: PyTree, log_prob: Array) -> Outcome:
        """Tell which estimators are used, from a result of `draw`."""
        by_pathwise = self.used.by_pathwise & is_differentiated(draws)
        return Outcome(by_pathwise, self.used.by_score & is_differentiated(log_prob)).as_arrays()


def differentiable_draws(f: Followed, p: Any, point: PyTree, gradient: str, budget: int) -> Draws:
    """Choose the gradient estimator."""

    def draw(source: Array, n: int) -> PyTree:
        if is_float(source):
            return jax.vmap(lambda z: protocol.from_standard(p, z))(source)
        return protocol.draw(p, source, n)

    def mixed(source: Array, n: int) -> tuple[PyTree, Array]:
        if is_float(source):
            return jax.vmap(choose)(*jax.vmap(partial(protocol.reparameterize_standard, p))(source))
        return jax.vmap(choose)(*protocol.reparameterize(p, source, n))

    def scored(source: Array, n: int) -> tuple[PyTree, Array]:
        draws = detached(lambda: materialize(draw(source, n)))
        return draws, jax.vmap(density)(draws)

    def pathwise(source: Array, n: int) -> tuple[PyTree, Array]:
        def refused(cause: str, only_if: Condition = None) -> tuple[PyTree, Array]:
            reason = f"no pathwise gradient: it would miss {cause}; use gradient='auto'"
            draws = refuse_if_differentiated(reason, lambda: draw(source, n), 1, only_if)
            return draws, jnp.zeros(n)

        if f.rest.steps:
            return refused("a step in f")
        if not _may_be_pathwise(p, point):
            return refused("the discrete choices in the draws of p")
        if f.rest.trial:
            return refused("a step in f", f.rest.trial.jumps)
        return draw(source, n), jnp.zeros(n)

    if gradient == "score" or (gradient == "auto" and needs_score(f, p, point)):
        log_prob = partial(protocol.log_prob, p)
        density = Followed(
            "p", log_prob, point, Kind.LOG_DENSITY, follows=gradient == "auto" and f.is_in_cells
        )
        return Draws(scored, False, Outcome(by_score=True), density)
    chosen, misses_kinks, uses_score = pathwise, f.rest.has_kink, jnp.bool(False)
    if gradient == "auto":
        chosen, (choose, misses_kinks, uses_score) = mixed, choose_estimator(f, p, point, budget)
    used = Outcome(~uses_score & (not f.found.is_flat), uses_score | (not protocol.is_pathwise(p)))
    if not misses_kinks:
        return Draws(chosen, True, used)
    guard = partial(refuse_if_differentiated, _KINK, order=2, others=f.kink_movers)
    return Draws(lambda *args: guard(lambda: chosen(*args)), True, used)


def _may_be_pathwise(p: Any, point: PyTree) -> bool:
    if isinstance(p, Distribution):
        return protocol.is_pathwise(p)
    return all(map(is_float, jax.tree.leaves(point))) and getattr(p, "has_rsample", True)
