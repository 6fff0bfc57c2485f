"""Refuses a call that stores draws, by the compiler's own account of the memory that it needs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc._core.memory import check_memory, size_in_bytes
from jaxmc._core.trees import PyTree

# No call was seen to hold more arrays of its largest size at once: `Adaptive` draws hold about 20.
_MOST_ARRAYS = 32
IN_PARTS = "ask for fewer at a time, or use the matching `expectation`, which stores none"


def check_peak(
    what: str, program: Callable[[], PyTree], elements: int, remedy: str, mesh: Mesh | None = None
) -> None:
    """Raise unless `program`, whose largest array has about so many `elements`, fits in memory.

    It is compiled for this only if it comes near the limit.
    """
    try:
        return check_memory(
            what, _MOST_ARRAYS * elements * jnp.result_type(float).itemsize, "", mesh
        )
    except ValueError:
        pass
    traced, outputs = jax.make_jaxpr(program, return_shape=True)()
    check_memory(what, size_in_bytes(outputs), remedy, mesh)
    inputs = [jax.ShapeDtypeStruct(jnp.shape(x), jax.typeof(x).dtype) for x in traced.consts]
    run = jax.jit(lambda consts: jax.core.eval_jaxpr(traced.jaxpr, consts))
    if each := run.lower(inputs).compile().memory_analysis():
        peak = each.output_size_in_bytes + each.temp_size_in_bytes
        check_memory(what, peak * (mesh.size if mesh else 1), remedy, mesh)
