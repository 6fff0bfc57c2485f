"""Names the operation that keeps a derivative from being right, its line, and a rewrite."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
from jax.extend import source_info_util

from jaxmc._core.gradients.continuity.findings import Site
from jaxmc._core.jaxpr.choices import is_sampler
from jaxmc._core.jaxpr.structure import bodies, label, opened, operation, walk

_PACKAGES = tuple(str(x) + os.sep for x in (Path(jax.__file__).parent, Path(__file__).parents[3]))

_INTO_P = "or move the parameter into the distribution"
_OURS = "draw it with jaxmc.distributions.{}.sample(key), whose score is taken"
_RANKS = "count ranks by comparisons, as in jnp.sum(x[:, None] > x, 1), or use argmax or max"
_CALLBACK = (
    "a black box has no derivative. Pass gradient='finite_difference' to jaxmc.black_box, or a "
    f"function that returns its gradient, {_INTO_P}"
)
# The user's name for an operation, and its rewrite.
_KNOWN = {
    "while": (
        "a while_loop",
        "write it as a lax.scan of the most turns that it needs, and hold the state with jnp.where "
        "once it is done. If it solves an equation, wrap it in lax.custom_root",
    ),
    **{name: (name, _RANKS) for name in ("sort", "argsort", "top_k")},
    **dict.fromkeys(("pure_callback", "io_callback"), ("a callback", _CALLBACK)),
    **dict.fromkeys(
        ("eq", "ne"), ("a test of equality", "write w == 0 as w <= 0, and x == x.max() by argmax")
    ),
    "searchsorted": ("searchsorted", "write it as jnp.sum(x > edges)"),
    "_interp": ("interp", f"write it as a sum of jnp.maximum terms, {_INTO_P}"),
}
# The samplers of jax.random that hide their choices in a loop.
_HIDING = {
    "poisson": "Poisson(rate)",
    "binomial": "Binomial(count, probs)",
    "multinomial": "Binomial(count, probs)",
}
_SAMPLER = (
    "a distribution's sampler",
    "draw from Bernoulli, Categorical, Poisson or Binomial of jaxmc.distributions, or a Mixture, "
    "with a key that comes from distributions.Key(); or compare with jax.random.uniform(key)",
)
_HELD = (
    "a step that stop_gradient gives a derivative of its own",
    "drop the straight-through estimator or the score that is written by hand, since the right "
    "term is added for you. To keep yours, pass what the step compares through stop_gradient too",
)
_SINGULAR = (
    "a branch that ends or bends at its own threshold",
    "make each branch smooth past it, as in (x > a) + sqrt(maximum(x - a, 0)) for "
    "where(x > a, 1 + sqrt(x - a), 0)",
)
_OTHER = f"write it as a comparison between smooth branches, {_INTO_P}"


def blame(jaxpr: Any, sites: Iterable[Site]) -> tuple[str, str]:
    """Describe the first of `sites` in `jaxpr`, with its line. Also return a rewrite."""
    by_origin = {site.origin: site for site in sites}
    path = _path(jaxpr, set(by_origin))
    culprit = next((x for x in path if not _is_users_call(x)), path[-1])
    site = by_origin[id(path[-1])]
    name, rewrite = _KNOWN.get(label(culprit), (label(culprit).lstrip("_"), _OTHER))
    if hiding := [x.function_name for x in _frames(culprit) if _is_hiding(x)]:
        name, rewrite = f"jax.random.{hiding[-1]}", _OURS.format(_HIDING[hiding[-1]])
    elif site.is_held:
        name, rewrite = _HELD
    elif any(map(is_sampler, path)):
        name, rewrite = _SAMPLER
    elif site.is_singular and label(culprit) not in _KNOWN:
        name, rewrite = _SINGULAR
    lines = map(_line, reversed(path[: path.index(culprit) + 1]))
    return name + next(filter(None, lines), ""), rewrite


def suspects(jaxpr: Any, ids: frozenset[int]) -> str:
    """List the first few operations that hold equations with these `ids`, with their lines."""
    found = walk(jaxpr, _is_users_call)
    held = (x for x in found if not _is_users_call(x) and not ids.isdisjoint(map(id, walk(x))))
    return ", or ".join(list(dict.fromkeys(label(x).lstrip("_") + _line(x) for x in held))[:3])


def _path(body: Any, ids: set[int]) -> list[Any]:
    """List the equations that lead to the first with one of these `ids`, from the outside in."""
    for equation in body.eqns:
        if id(equation) in ids:
            return [equation]
        for inner in bodies(equation):
            if path := _path(inner, ids):
                return [equation, *path]
    return []


def _is_users_call(equation: Any) -> bool:
    """Tell whether the user wrote what this holds. A library's function is named as a whole."""
    if operation(equation) in ("scan", "cond", "remat"):
        return True
    if operation(equation) == "while" or not (inner := bodies(equation)):
        return False
    return not (opened(inner[0]).debug_info.func_filename or "").startswith(_PACKAGES)


def _frames(equation: Any) -> list[Any]:
    """List the calls that made an equation, from the inside out."""
    return list(getattr(equation.source_info.traceback, "frames", ()))


def _is_hiding(frame: Any) -> bool:
    return frame.function_name in _HIDING and frame.file_name.startswith(_PACKAGES)


def _line(equation: Any) -> str:
    frames = source_info_util.summarize(equation.source_info, 100).splitlines()
    own = [x for x in frames if not x.startswith(_PACKAGES)]
    return f" at {own[-1]}" if own else ""
