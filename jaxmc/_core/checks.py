"""Errors for misuse, raised before any work is done."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.trees import PyTree, is_number_list, is_traced

MAX_COUNT = 2**31 - 1


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int. A whole float such as 1e6 is accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array shapes and cannot be traced; make it a static argument")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not minimum <= float(number) <= MAX_COUNT:
        raise ValueError(f"{name} must be between {minimum} and {MAX_COUNT}, got {value}")
    return int(float(number))


def check_positive(name: str, value: PyTree) -> PyTree:
    """`value`, a pytree of positive numbers, with float leaves. Traced ones cannot be checked."""

    def check(leaf: PyTree) -> PyTree:
        if is_traced(leaf):
            return leaf
        if not np.all(np.greater(leaf, 0) & np.isfinite(leaf)):
            raise ValueError(f"{name} must be positive and finite, got {value}")
        return np.asarray(leaf, float) if np.ndim(leaf) else float(leaf)

    return jax.tree.map(check, value, is_leaf=is_number_list)


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def is_distribution(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "sample") and hasattr(value, "log_prob")


def check_distribution(name: str, value: Any) -> None:
    if not is_distribution(value):
        raise TypeError(
            f"{name} must be a distribution, an object with sample(key, shape) and log_prob(x), "
            f"got {value!r:.80}; check the order of the arguments"
        )


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        hint = "pass its log_prob, or check" if is_distribution(value) else "check"
        raise TypeError(
            f"{name} must be a function, got {value!r:.80}; {hint} the order of the arguments"
        )


def output_shape(name: str, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The shapes and dtypes that a user's function returns, with advice if it cannot be traced."""

    def as_arrays(*args: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, fn(*args))

    try:
        shapes = jax.eval_shape(as_arrays, *args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on an array in Python; use jnp.where or jax.lax.cond in place of "
            "`if`, and &, | and ~ in place of `and`, `or` and `not`"
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array; use jax.numpy and jax.scipy in "
            "place of numpy, scipy, math and float()"
        ) from error
    leaves = jax.tree.leaves(shapes)
    if not any(leaf.size for leaf in leaves):
        raise TypeError(
            f"{name} must return an array or a pytree of arrays, with at least one number, got "
            f"{describe(shapes)}"
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers; return (z.real, z.imag) for a complex z")
    return shapes


def check_scalar_output(name: str, fn: Callable[..., PyTree], *args: PyTree) -> None:
    shapes = output_shape(name, fn, *args)
    if getattr(shapes, "shape", None) != ():
        raise ValueError(
            f"{name} must return a scalar for one point, got {describe(shapes)}; "
            "if these are independent terms, sum them"
        )


def describe(tree: PyTree) -> str:
    """A pytree's dtypes and shapes, such as `{'x': float32[3]}`."""
    shapes = jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)
    return str(shapes).replace("]'", "]").replace(": '", ": ")


def check_same_shapes(name: str, got: PyTree, expected: PyTree) -> None:
    """Raise unless what `name` returned has the structure and shapes of `expected`."""

    def layout(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if layout(got) != layout(expected):
        raise ValueError(f"{name} must give the shapes {describe(expected)}, got {describe(got)}")
