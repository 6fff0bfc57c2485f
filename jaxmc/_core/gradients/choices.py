"""The discrete draws that a function makes from its key, and their score (Schulman et al. 2015)."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.jaxpr.choices import CHOICE, describe_choice, is_sampler, is_scored, repeats_key
from jaxmc._core.jaxpr.custom_rules import has_backward_rule
from jaxmc._core.jaxpr.equations import holds_bits, is_solver
from jaxmc._core.jaxpr.interpreter import Inputs, bind, evaluate, rewrite
from jaxmc._core.jaxpr.structure import CONTROL_FLOW, bodies, operation, reachable, repeats, walk
from jaxmc._core.trees import PyTree, matmul, ravel, take

_APART = 16  # draws of one call that each get a column. More share one.
_SLOTS = 4096  # of the table of keys
_FEW_PATHS = 8  # through the function's branches, on which its keys are compared
_FEW_OUTCOMES = 10
_LEAST_VARIANCE = 1e-12


class Tally(NamedTuple):
    """The draws of one run, each [columns]. Those of all turns of a `while` add up."""

    log_prob: Array
    drawn: Array
    mean: Array  # given all that was drawn before
    variance: Array


def scorable(jaxpr: Any) -> set[int]:
    """Find the ids of the samplers whose choices `Choices` can reach, wherever they are called."""
    return {id(x) for x in reachable(jaxpr, _is_entered) if is_scored(x)}


def _is_entered(equation: Any) -> bool:
    """Leave a nested estimate alone, since it has its own score."""
    return operation(equation) in CONTROL_FLOW - {"shard_map"} and not is_solver(equation)


def _holds(equation: Any, is_wanted: Callable[[Any], bool]) -> bool:
    return any(map(is_wanted, walk(equation, _is_entered)))


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """The samplers with these `ids` in a jaxpr of (point, *parameters). It holds no tracer."""

    jaxpr: Any
    ids: set[int]
    movers: list[bool]  # for each parameter: whether it moves one
    is_on_point: bool

    @functools.cached_property
    def columns(self) -> int:
        return self._columns(self.jaxpr, False)

    def _columns(self, body: Any, is_inside: bool) -> int:
        return sum(self._own_columns(x, is_inside) for x in body.eqns)

    def _own_columns(self, equation: Any, is_inside: bool) -> int:
        if operation(equation) == CHOICE:
            size = equation.outvars[0].aval.size
            return is_inside * (size if size <= _APART else 1)
        inner = bodies(equation) if _is_entered(equation) else []
        is_inside |= id(equation) in self.ids
        return repeats(equation) * sum(self._columns(x, is_inside) for x in inner)

    def run(self, inputs: Inputs, point: PyTree) -> tuple[Array, Tally]:
        """Return the values at one point, and the tally of the draws that led to them."""

        def run(constants: list[Any], parameters: list[Array], point: PyTree) -> PyTree:
            args = [*jax.tree.leaves(point), *parameters]
            outputs, sums = self._run(ClosedJaxpr(self.jaxpr, constants), args, False)
            return ravel(outputs), Tally(*sums.reshape(-1, len(Tally._fields)).T)

        return mask_branches(run, *inputs, point, always=True)(*inputs, point)

    def _run(self, body: Any, args: Sequence[Array], is_inside: bool) -> tuple[list[Array], Array]:
        found = [jnp.zeros(0)]

        def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
            if not (columns := self._own_columns(equation, is_inside)):
                return bind(equation, inputs)
            if operation(equation) == CHOICE:
                rows = describe_choice(equation, inputs).reshape(len(Tally._fields), columns, -1)
                found.append(rows.sum(-1).T.ravel().astype(found[0].dtype))
                return inputs
            inside = is_inside or id(equation) in self.ids
            sizes = [len(Tally._fields) * self._columns(x, inside) for x in bodies(equation)]

            def run(index: int, args: list[Any], sums: Array) -> tuple[list[Array], Array]:
                outputs, own = self._run(bodies(equation)[index], args, inside)
                return outputs, sums + jnp.pad(own, (sum(sizes[:index]), sum(sizes[index + 1 :])))

            zeros = jnp.zeros(len(Tally._fields) * columns)
            outputs, sums = rewrite(equation, inputs, run, zeros, is_sliced=True)
            found.append(sums)
            return outputs

        return evaluate(rule, body, args), jnp.concatenate(found)

    def examine(
        self, inputs: Inputs, is_moved: list[Array], points: PyTree, total: Array | float
    ) -> tuple[Array, Tally, Outcome]:
        """Run at some `points` [n, ...] of `total`, and tell whether the score can be trusted.

        `is_moved` tells for each parameter whether the derivative is taken in it.
        """
        (constants, parameters), points = lax.stop_gradient((inputs, points))

        def means(step: Array) -> tuple[Array, tuple[Array, Tally]]:
            # The entries move unevenly, or a softmax would not.
            moved = [
                x + step.astype(x.dtype) * flag * _uneven(x)
                for x, flag in zip(parameters, is_moved, strict=True)
            ]
            values, tally = jax.vmap(self.run, (None, 0))((constants, moved), points)
            return tally.mean, (values, tally)

        slopes, (values, tally) = _slopes(means, has_backward_rule(self.jaxpr))
        # By Cauchy and Schwarz, so many outcomes carry the derivative: n p of them, for a coin.
        pull = jnp.abs(slopes).sum(1).mean()
        information = jnp.sum(slopes**2 / jnp.maximum(tally.variance, _LEAST_VARIANCE), 1).mean()
        is_rare = total * pull**2 < _FEW_OUTCOMES * information
        reuses = jax.vmap(self._reuses_key, (None, 0))(inputs, take(points, slice(_FEW_PATHS)))
        outcome = Outcome(by_score=True, few_draws_of_outcome=is_rare, key_used_twice=reuses.any())
        return values, tally, outcome.as_arrays()

    def _reuses_key(self, inputs: Inputs, point: PyTree) -> Array:
        samplers = (x for x in walk(self.jaxpr, _is_entered) if id(x) in self.ids)
        if any(repeats_key(y) for x in samplers for y in walk(x) if operation(y) == CHOICE):
            return jnp.bool(True)
        table = _Keys(jnp.zeros((_SLOTS, 4), jnp.uint32), jnp.bool(False))
        args = lax.stop_gradient([*jax.tree.leaves(point), *inputs[1]])
        closed = ClosedJaxpr(self.jaxpr, lax.stop_gradient(inputs[0]))
        return self._enter_keys(closed, args, table)[1].has_twin

    def _enter_keys(self, body: Any, args: Sequence[Array], table: "_Keys") -> Any:
        def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
            nonlocal table
            if is_sampler(equation):
                for key in filter(_is_key, inputs):
                    table = table.add(key, id(equation) in self.ids)
            elif _holds(equation, is_sampler):

                def run(index: int, args: list[Any], table: _Keys) -> Any:
                    return self._enter_keys(bodies(equation)[index], args, table)

                outputs, table = rewrite(equation, inputs, run, table)
                return outputs
            return bind(equation, inputs)

        outputs = evaluate(rule, body, args)
        return outputs, table


def _is_key(x: Any) -> bool:
    return (
        isinstance(x, Array) and holds_bits(x) and (x.dtype != jnp.uint32 or x.shape[-1:] == (2,))
    )


class _Keys(NamedTuple):
    """A hash table of the keys that samplers took. A reuse that recurs is all but sure to show."""

    rows: Array  # [slots, 4]: two words, whether a choice took them, and a serial number
    has_twin: Array

    def add(self, key: Array, is_choice: bool) -> "_Keys":
        words = jax.random.key_data(key)
        words = words.reshape(-1, words.shape[-1])[:, -2:]
        slots, serial = words.sum(1) % _SLOTS, jnp.arange(len(words), dtype=jnp.uint32)
        new = jnp.column_stack([words, jnp.full_like(serial, is_choice), serial])
        rows = self.rows.at[slots].set(new)
        before, after = self.rows[slots], rows[slots]
        is_old = (before[:, :2] == words).all(1) & ((before[:, 2] == 1) | is_choice)
        is_double = (after[:, :2] == words).all(1) & (after[:, 3] != serial) & is_choice
        return _Keys(rows, self.has_twin | jnp.any(is_old | is_double))


def _uneven(x: Array) -> Array:
    spread = 1 + jnp.arange(x.size, dtype=jnp.float32).reshape(x.shape) * 0.618 % 1
    return (spread * jnp.where(x == 0, 1, jnp.abs(x))).astype(x.dtype)


def _slopes(fn: Callable[[Array], tuple[Array, PyTree]], is_backward: bool) -> tuple[Array, PyTree]:
    """Differentiate the first result of `fn` at 0. Without a forward mode, transpose twice."""
    if not is_backward:
        return jax.jvp(fn, (jnp.zeros(()),), (jnp.ones(()),), has_aux=True)[1:]
    means, pull, rest = jax.vjp(fn, jnp.zeros(()), has_aux=True)
    return jax.grad(lambda weights: pull(weights)[0])(jnp.zeros_like(means)), rest


def fit_controls(deviations: Array, tally: Tally) -> Array:
    """Regress `deviations` [n, outputs] on each draw less its mean. Returns [columns, outputs].

    Those differences form a martingale, so they have mean zero for all parameters, and are
    uncorrelated. A slope that the draws do not resolve is shrunk to zero.
    """
    noise = tally.drawn - tally.mean
    size = jnp.maximum(jnp.sum(noise**2, 0), _LEAST_VARIANCE)[:, None]
    unit = jnp.maximum(jnp.abs(deviations).max(0), jnp.finfo(deviations.dtype).tiny)
    scaled = (deviations / unit).astype(noise.dtype)
    sums, variance = matmul(noise.T, scaled), matmul(noise.T**2, scaled**2)
    slopes = jnp.where(sums**2 > 2 * variance, sums - 2 * variance / sums, 0) / size
    return jnp.nan_to_num(slopes * unit, posinf=0, neginf=0)
