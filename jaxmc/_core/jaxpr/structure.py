"""Which equations hold other jaxprs, and how they pass their operands to them.

The names and parameters of these differ between versions of JAX. Under `jax_custom_jvp3`,
`jax_custom_vjp3` and `jax_remat3` some become *high* primitives, which are objects behind one name.
No other module knows of that.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

# Each of these runs its one body on its operands.
CALLS = frozenset({"jit", "remat", "shard_map"})
CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})
CONTROL_FLOW = CALLS | {"cond", "scan", "while"}

PROBLEM = "jaxmc_problem"  # the call around a whole method, for `vmap` to find

_ALIASES = {
    **dict.fromkeys(("call", "closed_call", "eval_jaxpr", PROBLEM), "jit"),
    **dict.fromkeys(("checkpoint", "remat2", "RematTraced"), "remat"),
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "CheckpointName": "name",
}
_UNFINISHED_FLAGS = ["jax_scan3"]
if jax.__version_info__ < (0, 12):
    _UNFINISHED_FLAGS += ["jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"]


def refuse_unfinished_flags() -> None:
    """Raise under a flag whose operations JAX cannot batch yet, or hides when it does."""
    for flag in _UNFINISHED_FLAGS:
        if getattr(jax.config, flag, False):
            raise ValueError(
                f"jaxmc cannot run under {flag} in JAX {jax.__version__}: "
                f"call jax.config.update('{flag}', False)"
            )


def high_primitive(equation: Any) -> Any:
    """Return the object behind a high primitive, or None."""
    return equation.params["_prim"] if equation.primitive.name == "call_hi_primitive" else None


def canonical(name: str) -> str:
    return _ALIASES.get(name, name)


def operation(equation: Any) -> str:
    """Name what an equation does, alike in all versions of JAX and under all its flags."""
    if (high := high_primitive(equation)) is None:
        return canonical(equation.primitive.name)
    # One that does not hand just its operands to its body stays unknown.
    is_call = all(
        len(body.invars) == len(equation.invars) for body in map(opened, bodies(equation))
    )
    return canonical(type(high).__name__) if is_call else type(high).__name__


def parameters(equation: Any) -> dict[str, Any]:
    high = high_primitive(equation)
    return equation.params if high is None else high.params


def with_parameters(equation: Any, new: dict[str, Any]) -> Any:
    if (high := copy.copy(high_primitive(equation))) is None:
        return equation.replace(params=new)
    vars(high).update(new, params=new)
    return equation.replace(params={"_prim": high})


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(body: Any) -> Any:
    """Drop the constants that some versions of JAX wrap a jaxpr with."""
    return getattr(body, "jaxpr", body)


def constants(body: Any) -> list[Any]:
    return list(getattr(body, "consts", ()))


def bodies(equation: Any) -> list[Any]:
    """List the jaxprs that an equation holds. A `while` has its test first."""
    if equation.primitive.name == "while":
        return [equation.params["cond_jaxpr"], equation.params["body_jaxpr"]]
    values = (
        x for v in parameters(equation).values() for x in (v if isinstance(v, tuple) else [v])
    )
    values = (x.jaxpr if isinstance(x, jax.stages.Traced) else x for x in values)
    return list(filter(is_jaxpr, values))


def walk(root: Any, enters: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """Yield the equations of a jaxpr, or one equation, and those inside each that it `enters`."""
    for equation in root.eqns if is_jaxpr(root) else [root]:
        yield equation
        for body in bodies(equation) if enters(equation) else ():
            yield from walk(body, enters)


def reachable(jaxpr: Any, enters: Callable[[Any], bool]) -> list[Any]:
    """List the equations of a `walk`, less those that one which it does not enter holds too."""
    found = list(walk(jaxpr, enters))
    hidden = {id(y) for x in found if not enters(x) for body in bodies(x) for y in walk(body)}
    return [x for x in found if id(x) not in hidden]


def operations(root: Any) -> set[str]:
    """Name all that a jaxpr or an equation does, at any depth."""
    return set(map(operation, walk(root)))


def has_callback(root: Any) -> bool:
    return any(x.endswith("callback") for x in operations(root))


def label(equation: Any) -> str:
    """Give the name of the function that is called, or else of the operation."""
    name, params = operation(equation), parameters(equation)
    if name == "custom_jvp_call":
        traced = params.get("traced")
        return str(traced.fun_name if traced else opened(bodies(equation)[0]).debug_info.func_name)
    return str(params.get("name", name)) if name == "jit" else name


def repeats(equation: Any) -> int:
    """Tell how often a body runs, unless that depends on values."""
    return int(equation.params["length"]) if operation(equation) == "scan" else 1


class Loop(NamedTuple):
    """The parts of the operands of a `scan` or a `while`. Its outputs begin with the carry."""

    test_constants: list[Any]
    constants: list[Any]
    carry: list[Any]
    rows: list[Any]


def split_loop(equation: Any, operands: list[Any]) -> Loop:
    params = equation.params
    if operation(equation) == "while":
        first = params["cond_nconsts"]
        second, third = first + params["body_nconsts"], len(operands)
    elif "ft_in" in params:
        fixed, carried = map(len, params["ft_in"].unpack()[:2])
        first, second, third = 0, fixed, fixed + carried
    else:
        first, second, third = 0, params["num_consts"], params["num_consts"] + params["num_carry"]
    return Loop(operands[:first], operands[first:second], operands[second:third], operands[third:])


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    typed = {"manual_axis_type": aval.mat, "sharding": aval.sharding} if aval.mat.varying else {}
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, **typed)
