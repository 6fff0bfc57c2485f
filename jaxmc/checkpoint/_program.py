"""An outline of what a function computes, free of names, addresses and the order of its lines."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxmc._core.hardware.devices import to_host
from jaxmc._core.trees import PyTree

# These depend on how a number was passed, as a Python float or as an array.
_INCIDENTAL = {"convert_element_type", "copy", "device_put"}


def outline(fn: Callable[[PyTree], PyTree], point: PyTree) -> dict[str, Any]:
    """The names of the outputs, the operations that lead to them, and the constants they read."""
    # JAX remembers the trace of a function object, though what that reads may have changed.
    program, outputs = jax.make_jaxpr(lambda x: fn(x), return_shape=True)(point)
    found = list(_visit(program))
    numbers = [number for x in found if not isinstance(x, str) for number in _summary(x)]
    return {
        "outputs": [jax.tree_util.keystr(key) for key, _ in jax.tree.leaves_with_path(outputs)],
        "operations": sorted({x for x in found if isinstance(x, str)} - _INCIDENTAL),
        "size": sum(isinstance(x, str) and x not in _INCIDENTAL for x in found),
        "constants": np.unique(np.array(numbers, np.float64)),
    }


def _visit(program: Any) -> Iterator[Any]:
    """The name of each operation and the value of each constant that the outputs depend on."""
    jaxpr = getattr(program, "jaxpr", program)
    needed: set[Any] = set()

    def read(atoms: Any) -> list[Any]:
        needed.update(x for x in atoms if not isinstance(x, Literal))
        return [x.val for x in atoms if isinstance(x, Literal)]

    yield from read(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars):
            continue
        yield from read(equation.invars)
        inner = [x for x in jax.tree.leaves(list(equation.params.values())) if hasattr(x, "eqns")]
        if len(inner) != 1:  # a call, as of a jitted function, is known by its body
            yield equation.primitive.name
        for body in inner:
            yield from _visit(body)
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    yield from (value for variable, value in constants if variable in needed)


def _summary(constant: Any) -> list[float]:
    """A number itself. For an array, sizes that neither rounding nor a new order changes much."""
    dtype = getattr(constant, "dtype", float)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    elif jnp.issubdtype(dtype, jax.dtypes.extended) or dtype == jax.dtypes.float0:
        return []
    values = np.asarray(to_host(constant[...] if isinstance(constant, jax.Ref) else constant))
    values = (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float64)
    values = values[np.isfinite(values)]
    if values.size < 2:
        return values.tolist()
    return [np.abs(values).max(), (np.abs(values) / values.size).sum()]
