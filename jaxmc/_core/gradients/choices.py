"""The discrete draws that a function makes from its key, and their score (Schulman et al. 2015)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.gradients.unseen import MOST_ERRORS, split_terms
from jaxmc._core.jaxpr.choices import CHOICE, describe_choice, is_sampler, is_scored, repeats_key
from jaxmc._core.jaxpr.custom_rules import has_backward_rule
from jaxmc._core.jaxpr.equations import holds_bits, is_solver
from jaxmc._core.jaxpr.interpreter import Inputs, bind, evaluate, rewrite
from jaxmc._core.jaxpr.structure import CONTROL_FLOW, bodies, operation, reachable, repeats, walk
from jaxmc._core.random.keys import hashed
from jaxmc._core.trees import PyTree, matmul, ravel, take, zeros_like

_APART = 16  # draws of one call that each get a column. More share one.
_SLOTS = 4096  # of the table of keys
_FEW_PATHS = 8  # through the function's branches, on which its keys are compared
_FEW_OUTCOMES = 10
_RARITIES = [10.0**x for x in range(-9, 1)]  # the chances under which outcomes are pooled
_MOST_ERRORS = 3  # of the score, by which outcomes that few draws have may shift it
_LEAST_VARIANCE = 1e-12
_MOST_FORCED = 1024  # runs
_FORCED = 4.0  # choices in a forced run that try a neighbouring outcome


class Tally(NamedTuple):
    """The draws of one run, each [columns]. Those of all turns of a `while` add up."""

    log_prob: Array
    drawn: Array
    mean: Array  # given all that was drawn before
    variance: Array
    unseen: Array  # the chances of the outcomes that no draw may show, with signs at random
    log_odds: Array  # of the outcome's chance over that in a forced run
    rare: Array  # [columns, rarities], the sum of the chances under each


_SINGLE = len(Tally._fields) - 1  # fields with one number for each column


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
    rarities: Sequence[float] = ()

    @property
    def width(self) -> int:
        """The numbers in a column of the tally."""
        return _SINGLE + len(self.rarities)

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

    def _count_draws(self, body: Any) -> int:
        """Count the choices of a run. Those in a `while` count once."""
        return sum(
            x.outvars[0].aval.size
            if operation(x) == CHOICE
            else repeats(x) * sum(map(self._count_draws, bodies(x) if _is_entered(x) else []))
            for x in body.eqns
        )

    def run(
        self, inputs: Inputs, point: PyTree, total: Array | float, rate: Array | None = None
    ) -> tuple[Array, Tally]:
        """Return the values at one point of `total`, and the tally of the draws behind them.

        At a `rate`, outcomes are forced to a neighbouring one.
        """

        def run(constants: list[Any], parameters: list[Array], point: PyTree) -> PyTree:
            args = [*jax.tree.leaves(point), *parameters]
            outputs, sums = self._run(ClosedJaxpr(self.jaxpr, constants), args, False, total, rate)
            sums = sums.reshape(-1, self.width)
            return ravel(outputs), Tally._make([*sums.T[:_SINGLE], sums[:, _SINGLE:]])

        return mask_branches(run, *inputs, point, always=True)(*inputs, point)

    def _run(
        self,
        body: Any,
        args: Sequence[Array],
        is_inside: bool,
        total: Array | float,
        rate: Array | None,
    ) -> tuple[list[Array], Array]:
        found = [jnp.zeros(0)]

        def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
            if not (columns := self._own_columns(equation, is_inside)):
                return bind(equation, inputs)
            if operation(equation) == CHOICE:
                inputs, log_odds = _forced(equation, inputs, rate)
                rows = self._rows(equation, inputs, total, log_odds).reshape(
                    self.width, columns, -1
                )
                found.append(rows.sum(-1).T.ravel().astype(found[0].dtype))
                return inputs
            inside = is_inside or id(equation) in self.ids
            sizes = [self.width * self._columns(x, inside) for x in bodies(equation)]

            def run(index: int, args: list[Any], sums: Array) -> tuple[list[Array], Array]:
                outputs, own = self._run(bodies(equation)[index], args, inside, total, rate)
                return outputs, sums + jnp.pad(own, (sum(sizes[:index]), sum(sizes[index + 1 :])))

            zeros = jnp.zeros(self.width * columns)
            outputs, sums = rewrite(equation, inputs, run, zeros, is_sliced=True)
            found.append(sums)
            return outputs

        return evaluate(rule, body, args), jnp.concatenate(found)

    def _rows(
        self, equation: Any, inputs: list[Any], total: Array | float, log_odds: Array
    ) -> Array:
        rows, chances = describe_choice(equation, inputs)
        held = lax.stop_gradient(chances)
        # Uneven weights keep two outcomes that move against each other from cancelling.
        weights = _spread(chances.shape) - 0.5
        unseen = chances * signs(chances.shape) * jnp.exp(-total * held / 2)
        rare = [jnp.sum(weights * chances, 1, where=held < x) for x in self.rarities]
        return jnp.vstack([rows, unseen.sum(1), log_odds, *rare], dtype=float)

    def examine(
        self, inputs: Inputs, is_moved: list[Array], points: PyTree, total: Array | float
    ) -> tuple[Array, Tally, Outcome]:
        """Run at some `points` [n, ...] of `total`, and tell whether the score can be trusted.

        `is_moved` tells for each parameter whether the derivative is taken in it.
        """
        (constants, parameters), points = lax.stop_gradient((inputs, points))
        run = jax.vmap(dataclasses.replace(self, rarities=_RARITIES).run, (None, 0, None, 0))
        count = len(jax.tree.leaves(points)[0])
        rows = np.arange(count + min(count, _MOST_FORCED))
        rates = (rows >= count) * min(_FORCED / self._count_draws(self.jaxpr), 1)

        def tallied(steps: Array) -> tuple[Tally, tuple[Array, Tally]]:
            # The entries move unevenly, or a softmax would not: by their own size, or all alike.
            moved = [
                x + (flag * _spread(x.shape) * (steps[0] * jnp.abs(x) + steps[1])).astype(x.dtype)
                for x, flag in zip(parameters, is_moved, strict=True)
            ]
            values, tally = run(
                (constants, moved), take(points, rows % count), total, jnp.asarray(rates)
            )
            return tally, (values, tally)

        slopes, (values, tally) = _slopes(tallied, has_backward_rule(self.jaxpr))
        odds, scores = jnp.exp(tally.log_odds[count:].sum(1)), slopes.log_prob[:, count:].sum(2)
        sizes = _deviations(values[count:], values[:count]) * jnp.abs(scores)
        top, rest = jax.vmap(split_terms, (None, 0))(total * odds / len(odds), sizes)
        values, tally = take((values, tally), slice(count))
        slopes = take(slopes, (slice(None), slice(count)))
        is_rare = jax.vmap(_rests_on_few, (None, 0, None))(tally, slopes, total).any()
        is_rare |= jnp.any(top > MOST_ERRORS * rest)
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


def _forced(equation: Any, inputs: list[Any], rate: Array | None) -> tuple[list[Any], Array]:
    """Move outcomes up or down by one, at a `rate`. Also give their `log_odds` [draws]."""
    x, words, *law = inputs
    if rate is None:
        return inputs, jnp.zeros(x.size)
    held = lax.stop_gradient(law)

    def chance(step: Array) -> Array:
        moved = x.astype(jnp.result_type(x, int)) + step
        is_held = (moved.astype(x.dtype) == moved).ravel()  # as 2 is not by a boolean
        logs = describe_choice(equation, [moved.astype(x.dtype), words, *held])[0][0]
        return jnp.where(is_held, jnp.nan_to_num(jnp.exp(logs)), 0)

    chances = jax.vmap(chance)(jnp.arange(-2, 3))
    uniforms = hashed(words.sum(dtype=jnp.uint32) + lax.iota(jnp.uint32, x.size)) * 2.0**-32
    steps = ((uniforms < rate / 2) & (chances[3] > 0)).astype(int)
    steps -= (uniforms > 1 - rate / 2) & (chances[1] > 0)
    below, own, above = jnp.take_along_axis(chances, steps + jnp.arange(1, 4)[:, None], 0)
    inflow = sum(jnp.where(y > 0, y / own - 1, 0) for y in (below, above))
    moved = (x + steps.reshape(x.shape)).astype(x.dtype)
    return [moved, words, *law], -jnp.log1p(rate / 2 * inflow)


def _deviations(forced: Array, values: Array) -> Array:
    """Measure `forced` [n, outputs] from the mean of `values`, in their spread, at the farthest."""
    distances = jnp.nan_to_num(jnp.abs(forced - values.mean(0)), posinf=0)
    units = jnp.abs(values - values.mean(0)).mean(0) + 1e-6 * distances.max(0)
    return jnp.max(distances / jnp.where(units > 0, units, 1), 1)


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


def _spread(shape: tuple[int, ...]) -> Array:
    """Numbers from 1 to 2, of which no two nearby are close."""
    return 1 + jnp.arange(math.prod(shape), dtype=jnp.float32).reshape(shape) * 0.618 % 1


def signs(shape: tuple[int, ...]) -> Array:
    """Fixed, and as good as random."""
    return jnp.where(hashed(lax.iota(jnp.uint32, math.prod(shape))) >> 31, 1, -1).reshape(shape)


def _slopes(fn: Callable[[Array], tuple[Tally, PyTree]], is_backward: bool) -> tuple[Tally, PyTree]:
    """Differentiate the first result of `fn` in two numbers at 0, which make a leading axis."""
    if not is_backward:
        slopes, rest = jax.jacfwd(fn, has_aux=True)(jnp.zeros(2))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), slopes), rest
    tally, pull, rest = jax.vjp(fn, jnp.zeros(2), has_aux=True)  # and transpose that once more
    return jax.jacrev(lambda weights: pull(weights)[0])(zeros_like(tally)), rest


def _rests_on_few(tally: Tally, slopes: Tally, total: Array | float) -> Array:
    """Tell whether the outcomes that under ten of `total` draws have matter beside the others.

    If no draw has them, the mean score is off by the slope of their chance.
    """
    counts = total * jnp.sum(tally.rare * (slopes.rare != 0), 1).mean(0)
    is_few = counts < _FEW_OUTCOMES
    missed = jnp.max(jnp.abs(slopes.rare.mean(0)).sum(0), where=is_few, initial=0)
    is_seen = 4 * jnp.max(tally.rare, -1, where=is_few, initial=0) < tally.variance
    # Two lower bounds on the variance of the score of the others. Classes have no useful mean.
    information = jnp.sum(slopes.mean**2 / tally.variance, 1, where=is_seen).mean()
    information = jnp.maximum(information, jnp.median(slopes.log_prob.sum(1) ** 2))
    return total * missed**2 > _MOST_ERRORS**2 * information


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
