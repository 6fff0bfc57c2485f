"""When two jaxprs are the same program."""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from jaxmc._core.jaxpr.custom_rules import expansion, has_rule, is_unknown_high, trace_rules
from jaxmc._core.jaxpr.equations import OWN_PREFIX, hashable
from jaxmc._core.jaxpr.structure import (
    bodies,
    constants,
    high_primitive,
    is_jaxpr,
    label,
    opened,
    operation,
    parameters,
    walk,
)

_ATOMS = (int, float, str, type(None), np.dtype)
_MAX_DEPTH = 12  # of the closures that are followed; a recursive function has no end
_MAX_ORDER = 4  # of the derivatives whose rules are compared; each rule may bring in a new one
# Paths of installed code, but for what `defjvps` and `custom_gradient` put around a user's rule.
_INSTALLED = re.compile(r"((site|dist)-packages|jaxmc.(_core|distributions))(?!.*custom_deriv)")
_known: weakref.WeakKeyDictionary[Any, dict[bool, "Signature"]] = weakref.WeakKeyDictionary()


class Signature:
    """Equal for jaxprs that compute the same, with the same custom rules.

    Attributes:
        size: The bytes of data that are part of the program, and that a cache of it would keep.
        has_tracer: Whether that data belongs to a transformation, and must not outlive it.
    """

    def __init__(self, jaxpr: Jaxpr, data: Any = (), with_rules: bool = True) -> None:
        self.size, self.has_tracer = 0, False
        numbers: dict[Any, Any] = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def names(variables: list[Any]) -> tuple[Any, ...]:
            return tuple(
                (v.aval, self._data(v.val)) if isinstance(v, Literal) else numbers[v]
                for v in variables
            )

        rows = [tuple(v.aval for v in numbers), tuple(map(self._data, data))]
        for equation in jaxpr.eqns:
            computed = self._operation(equation, with_rules)
            rows.append((equation.primitive, equation.ctx, names(equation.invars), computed))
            numbers.update((v, (len(rows), i)) for i, v in enumerate(equation.outvars))
        self._rows = (*rows, names(jaxpr.outvars))
        self._hash = hash(self._rows)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return type(other) is Signature and self._hash == other._hash and self._rows == other._rows

    def _operation(self, equation: Any, with_rules: bool) -> Any:
        if label(equation).startswith(OWN_PREFIX):
            return Identity(bodies(equation)[0])  # found by its own signatures
        if not has_rule(equation):
            options = tuple(
                (k, self._parameter(x, with_rules)) for k, x in parameters(equation).items()
            )
            return operation(equation), options
        # A rule is Python that has not run yet, so it is known by what it traces to.
        try:
            traced = [expansion(equation)] if is_unknown_high(equation) else bodies(equation)
        except Exception:  # it may need the axes of a `shard_map` around it
            return Identity(equation)
        traced += _trace_rules(equation) if with_rules else []
        return operation(equation), *(self._parameter(x, with_rules=False) for x in traced)

    def _parameter(self, value: Any, with_rules: bool) -> Any:
        if is_jaxpr(value):
            found = _known.setdefault(value, {})  # JAX reuses the jaxprs of its own functions
            inner = found.get(with_rules) or Signature(opened(value), constants(value), with_rules)
            if not inner.has_tracer:
                found[with_rules] = inner
            self.size += inner.size
            self.has_tracer |= inner.has_tracer
            return inner
        if isinstance(value, tuple | list):
            return tuple(self._parameter(x, with_rules) for x in value)
        if isinstance(value, np.ndarray | jax.Array):
            return self._data(value)
        if isinstance(value, _ATOMS):
            return value
        self.size += sum(x.nbytes for x in _parts(value) if isinstance(x, np.ndarray | jax.Array))
        return _Code(value)

    def _data(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            self.has_tracer = True
            return Identity(value)
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        if not (hasattr(value, "__array__") or isinstance(value, int | float | complex)):
            return Identity(value)
        array = np.asarray(jax.device_get(value))
        self.size += array.nbytes
        return hashlib.sha256(array.tobytes()).digest() if array.ndim else array.tobytes()


class Identity:
    """Makes any object a key, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


class _Code:
    """A parameter such as a callback, which each trace may wrap in a new closure.

    A callback reads its variables when it runs, so they are compared as they are now.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: Any) -> bool:
        if type(other) is not _Code:
            return False
        ours, theirs = list(_parts(self.value)), list(_parts(other.value))
        return len(ours) == len(theirs) and all(map(_is_same, ours, theirs))


def _parts(value: Any, depth: int = 0) -> Iterator[Any]:
    """The code and the objects that make up a function, or an immutable wrapper of one."""
    inner: Any
    if isinstance(value, FunctionType):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        if str(value.__module__).startswith("jax."):  # it keeps a callback's options in a dict
            cells = [tuple(x.items()) if isinstance(x, dict) else x for x in cells]
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).items()
        inner = [value.__code__, Identity(value.__globals__), *defaults, *cells]
    elif isinstance(value, MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.items()]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        is_frozen = value.__dataclass_params__.frozen  # type: ignore[attr-defined]
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        inner = fields if is_frozen else None
    else:
        inner = value if isinstance(value, tuple) else None
    if inner is None or depth == _MAX_DEPTH:
        yield jax.typeof(value) if isinstance(value, jax.core.Tracer) else value
        return
    yield from (type(value), len(inner))
    for part in inner:
        yield from _parts(part, depth + 1)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a name that is not bound yet
        return None


def _is_same(a: Any, b: Any) -> bool:
    """Equal and immutable, which is what being hashable stands for."""
    return a is b or (type(a) is type(b) and type(a).__hash__ is not None and (a == b) is True)


def _trace_rules(equation: Any) -> list[Any]:
    """Trace the rule of `equation`, and those that its higher derivatives call, order by order.

    Past the first order, the rules of installed packages are taken to stay as they are. Following
    them would cost a second at each call of an ODE solver.
    """
    rules: list[Any] = []
    calls, seen = [equation], {_rule_key(equation)}
    for _ in range(_MAX_ORDER):
        traced = [rule for x in calls for rule in trace_rules(x)]
        rules += traced
        calls = []
        for call in (x for rule in traced if is_jaxpr(rule) for x in walk(rule)):
            if has_rule(call) and not _is_installed(call) and (key := _rule_key(call)) not in seen:
                seen.add(key)
                calls.append(call)
    return rules


def _wrapped_rules(equation: Any) -> list[WrappedFun]:
    parameters = (getattr(x, "rule", x) for x in equation.params.values())
    return [x for x in parameters if isinstance(x, WrappedFun)]


def _source(rule: WrappedFun) -> str:
    return str(rule.debug_info.func_src_info)


def _is_installed(equation: Any) -> bool:
    sources = [_source(x) for x in _wrapped_rules(equation)]
    if (high := high_primitive(equation)) is not None:  # its rules are methods and closures
        parts = list(_parts((type(high).expand, *high.params.values())))
        sources = [x.co_filename for x in parts if isinstance(x, CodeType)]
        sources += ["" for x in parts if isinstance(x, FunctionType)]  # too deep to tell
    return bool(sources) and all(map(_INSTALLED.search, sources))


def _unwrapped(rule: WrappedFun) -> Any:
    """Find the Python function of a rule, inside the closures that each trace makes anew."""
    inner = (x for x in _parts(rule.f) if isinstance(x, WrappedFun))
    return next((_unwrapped(x) for x in inner if _source(x) == _source(rule)), rule.f)


def _rule_key(equation: Any) -> Any:
    """Make a key that is equal for two calls of one custom function, as when a rule recurs."""
    rules = [_unwrapped(x) for x in _wrapped_rules(equation)]
    # The last rule takes two arguments, after any static ones, which the equation does not show.
    if not rules or not isinstance(rules[-1], FunctionType) or rules[-1].__code__.co_argcount != 2:
        return hashable(high_primitive(equation) or object())
    return *map(Identity, rules), *(
        Signature(opened(x), with_rules=False) for x in bodies(equation)
    )
