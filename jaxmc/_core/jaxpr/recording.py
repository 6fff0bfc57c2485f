"""Makes a jaxpr of the user's code fit to be kept, and to be differentiated later."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax.extend import linear_util
from jax.extend.core import Literal

from jaxmc._core.jaxpr.custom_rules import has_backward_rule
from jaxmc._core.jaxpr.structure import is_jaxpr, opened, operation, parameters, with_parameters
from jaxmc._core.strictness import full_precision

T = TypeVar("T")


def copied(value: Any) -> Any:
    """Copy a NumPy array. JAX narrows one of 64 bits once, and reuses that for as long as it lives.

    So whatever kept the array would hide a later change of it from every trace.
    """
    return value.copy() if isinstance(value, np.ndarray) else value


def recorded(value: Any) -> Any:
    """Give a jaxpr, or a parameter that may hold some, `copied` literals and precise rules."""
    if type(value) is tuple:
        return tuple(map(recorded, value))
    if not is_jaxpr(value):
        return value
    if opened(value) is not value:
        return value.replace(jaxpr=recorded(opened(value)))
    return value.replace(eqns=list(map(_equation, value.eqns)), outvars=_copies(value.outvars))


def _equation(equation: Any) -> Any:
    name, params = operation(equation), parameters(equation)
    # JAX keeps the jaxprs of a `jit`, and knows them by identity.
    if equation.primitive.name != "jit" or has_backward_rule(equation):
        params = {key: recorded(x) for key, x in params.items()}
    if name == "custom_vjp_call":
        params = params | {"bwd": _precise(params["bwd"])}
    return with_parameters(equation, params).replace(invars=_copies(equation.invars))


def _copies(variables: list[Any]) -> list[Any]:
    return [Literal(copied(v.val), v.aval) if isinstance(v, Literal) else v for v in variables]


def _precise(rule: Any) -> Any:
    """Keep the precision of products in a backward rule, which is traced after the call returns."""
    if isinstance(rule, linear_util.WrappedFun):
        return linear_util.transformation2(_call_precisely)(rule)
    return functools.wraps(rule)(functools.partial(_call_precisely, rule))


def _call_precisely(rule: Callable[..., T], *args: Any) -> T:
    with full_precision():
        return rule(*args)
