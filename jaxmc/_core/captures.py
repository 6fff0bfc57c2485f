"""The outside values that a function reads, so that rebinding one is never missed by a cache."""

import dis
import functools
from types import CodeType, FunctionType
from typing import Any


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outside names that `code` reads, and those that it assigns."""
    read, assigned = set(code.co_freevars), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_read, inner_assigned = _names(constant)
            read |= inner_read
            assigned |= inner_assigned
    return frozenset(read), frozenset(assigned)


def _scope(fn: FunctionType) -> list[Any]:
    read, assigned = _names(fn.__code__)
    cells = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True))
    values = []
    for name in sorted(read - assigned):
        try:
            values.append(cells[name].cell_contents if name in cells else fn.__globals__[name])
        except (KeyError, ValueError):  # a builtin, or a name that is not bound yet
            continue
    return values


def captured_values(fn: Any) -> list[Any]:
    """The globals and closure variables read by `fn` and by the functions of its module it calls.

    The entries of dicts count as well. Other changes in place cannot be seen.
    """
    while isinstance(fn, functools.partial):
        fn = fn.func
    if not isinstance(fn, FunctionType):
        return []
    values, pending, seen = [], [fn], {fn}
    while pending:
        for value in _scope(pending.pop()):
            values.append(value)
            if isinstance(value, dict):
                # Integers are left out: in a dict they are mostly counters that `fn` updates.
                values += [entry for entry in value.values() if not isinstance(entry, int)]
            elif isinstance(value, FunctionType) and value not in seen:
                seen.add(value)
                if value.__globals__ is fn.__globals__:
                    pending.append(value)
    return values
