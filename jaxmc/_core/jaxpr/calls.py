"""A primitive that calls a jaxpr as `jit` does, but has a batching rule of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import batching, mlir
from jax.interpreters import partial_eval as pe


def call_primitive(name: str, batch: Callable[..., Any]) -> core.Primitive:
    """Make one whose parameter is `call_jaxpr`. `structure.py` must know its name as a call."""
    primitive = getattr(core, "create_call_primitive", _TransientCall)(name)
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive


class _TransientCall(core.Primitive):
    """For JAX 0.10, which lends no rules. Any transformation but `vmap` sees only its body."""

    multiple_results = skip_canonicalization = True

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.def_abstract_eval(lambda *_, call_jaxpr: call_jaxpr.out_avals)
        lower = functools.partial(mlir.core_call_lowering, name=name)
        mlir.register_lowering(self, lower, cacheable=False)
        pe.dce_rules[self] = pe.dce_jaxpr_closed_call_rule

    def bind_with_trace(self, trace: Any, args: Any, avals: Any, params: Any, /) -> Any:
        if type(trace).__name__ in ("BatchTrace", "DynamicJaxprTrace"):
            return super().bind_with_trace(trace, args, avals, params)
        with core.set_current_trace(trace):
            body = params["call_jaxpr"]
            return jax.core.eval_jaxpr(body.jaxpr, body.consts, *args)
