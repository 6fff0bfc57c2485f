"""Takes a sum of exponentials apart, so that each term has a slope where others outweigh it."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.interpreter import evaluate
from jaxmc._core.jaxpr.logarithm import Followed, follow, log_bound, value_of
from jaxmc._core.jaxpr.structure import bodies, operation


class _Term(NamedTuple):
    picked: Followed  # the whole value, with the log of one term's size
    num_terms: int  # that it was picked from


def log_term_of_first(
    fn: Callable[[Array], tuple[Array, Array]], x: Array, pick: Array
) -> tuple[Array, Array, int]:
    """Compute `fn(x)`, with the log size of one term in the place of its first output.

    A uniform `pick` chooses among the terms evenly. Also count them.
    """
    sums = itertools.count()

    def uniform() -> Array:  # multiples by different roots are as good as independent (Weyl)
        index = next(sums)
        return pick * (1 + 64 * math.sqrt(index * math.pi)) % 1

    def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Any]:
        name = operation(equation)
        if name == "jit":
            return evaluate(rule, bodies(equation)[0], inputs)
        counts = [x.num_terms if isinstance(x, _Term) else 1 for x in inputs]
        inputs = list(map(_plain, inputs))
        outputs = follow(equation, inputs, marks)
        if not (outputs and isinstance(whole := outputs[0], Followed)):
            return outputs
        count = 1 if name == "exp" else max(counts)
        if name in ("add", "sub"):
            first, second = map(log_bound, inputs)
            log, count = jnp.where(uniform() * sum(counts) < counts[0], first, second), sum(counts)
        elif name in ("reduce_sum", "dot_general") and value_of(inputs[0]).size:
            axes, logs = equation.params.get("axes", [0]), sum(map(log_bound, inputs))
            rows = jnp.moveaxis(logs, axes, range(len(axes))).reshape(-1, *whole.value.shape)
            log, count = rows[(uniform() * len(rows)).astype(jnp.int32)], count * len(rows)
        else:
            return [_Term(x, count) for x in outputs]
        return [_Term(whole._replace(log_bound=log), count)]

    found, second = evaluate(rule, jax.make_jaxpr(fn)(x), [x])
    count = found.num_terms if isinstance(found, _Term) else 1
    return log_bound(_plain(found)), value_of(_plain(second)), count


def _plain(x: Any) -> Any:
    return x.picked if isinstance(x, _Term) else x
