"""Reads jaxmc's objects out of the text of a `PyTreeDef`.

Format 1 flattened them along with a user's type that held them, and kept only that text.
"""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from jaxmc.checkpoint._codec import encode
from jaxmc.checkpoint._schema import FIELDS

_STATIC = {"mcmc.ChainState": ("kernel_name", "thin"), "batch_sums": ("rows",)}
# The children of other classes were in the order of `FIELDS`. A later release only added some.
_CHILDREN = {
    "mcmc.ChainState": "key step num_warmup current tuning midway counts counted energy restarted "
    "status transform kernel stream restarted_mass lag stalls"
}


def fill_in(template: str, text: str) -> list[str] | None:
    """Find what `text` has in the place of each `*` of `template`: a leaf or a custom node."""
    first, *pieces = template.split("*")
    if not text.startswith(first):
        return None
    found, text = [], text.removeprefix(first)
    for piece in pieces:
        end = _node_length(text)
        if not text.startswith(piece, end):
            return None
        found.append(text[:end])
        text = text[end + len(piece) :]
    return found


def _node_length(text: str) -> int:
    depth = 0
    for length, letter in enumerate(text if text.startswith("CustomNode(") else "", 1):
        depth += (letter == "(") - (letter == ")")
        if letter == ")" and not depth:
            return length
    return 1


def read(
    text: str, leaves: Iterator[Any], names: dict[str, str], known: Callable[[int], Any]
) -> Any:
    """Encode the tree that `text` shows, with the fields that its classes had.

    Args:
        text: Of one of jaxmc's objects. A number in it stands for what `known(number)` encodes.
        leaves: Encoded already.
        names: The stored name of each class in the text.
        known: It takes its own share of the `leaves`.
    """

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int(number)):
                return known(number)
            case ast.Constant(value):
                return None if value is None else next(leaves)
            case ast.List(items) | ast.Tuple(items):
                return {type(node).__name__.lower(): [visit(x) for x in items]}
            case ast.Dict(keys, items):
                pairs = zip(keys, items, strict=True)
                return {"dict": [[_static(key), visit(x)] for key, x in pairs]}
            case ast.Call(_, [ast.Subscript(ast.Name(cls), extra), ast.List(children)]):
                name = names[extra.id if isinstance(extra, ast.Name) else cls]
                order, static = _layout(name, extra)
                fields = dict(zip(order, map(visit, children), strict=False))
                return {"class": name, "fields": fields | static}
        raise ValueError(f"unexpected {ast.unparse(node):.80}")

    return visit(ast.parse(text.replace("*", "..."), mode="eval").body)


def _layout(name: str, extra: ast.expr) -> tuple[list[str], dict[str, Any]]:
    """Return the names of a class's children, and its static fields."""
    values: Any = getattr(extra, "elts", [])
    if len(values) == 2 and isinstance(values[0], ast.Tuple):  # a `Node` shows the names of both
        pairs = (pair.elts for pair in values[1].elts)
        return ast.literal_eval(values[0]), {key.value: _static(x) for key, x in pairs}
    static = dict(zip(_STATIC.get(name, ()), map(_static, values), strict=True))
    order = _CHILDREN[name].split() if name in _CHILDREN else FIELDS[name]
    return [x for x in order if x not in static], static


def _static(node: Any) -> Any:
    return encode(ast.literal_eval(node), [])
