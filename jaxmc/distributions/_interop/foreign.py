"""What NumPyro and Distrax declare or document: supports, and the valid sets of parameters.

Neither is imported unless one of its objects is at hand. Other classes declare nothing, and are
judged by their draws alone; see `_checks.agreement`.
"""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import is_distribution
from jaxmc._core.trees import PyTree, as_float, is_float, matmul
from jaxmc.distributions._base import is_positive

Test = Callable[[Array], Array]
Move = Callable[[Array, Array], Array]


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | int)


def _is_whole(x: Array) -> Array:
    return jnp.isclose(x, jnp.round(as_float(x)))  # a bijector's inverse may have rounded it


def _sums_to(x: Array, total: Any) -> Array:
    return jnp.all(x >= 0, -1) & jnp.isclose(x.sum(-1), total, rtol=1e-4)


# Distrax declares no supports. These are the classes whose formulas run on past theirs.
_DISTRAX_SUPPORTS: dict[str, Callable[[Any, Array], Array]] = {
    "Bernoulli": lambda p, x: _is_whole(x) & (abs(x - 0.5) < 1),
    "Beta": lambda p, x: (x >= 0) & (x <= 1),
    "Categorical": lambda p, x: _is_whole(x),
    "Dirichlet": lambda p, x: _sums_to(x, 1),
    "Gamma": lambda p, x: x >= 0,
    "Multinomial": lambda p, x: _is_whole(x).all(-1) & _sums_to(x, p.total_count),
    "OneHotCategorical": lambda p, x: _is_whole(x).all(-1) & _sums_to(x, 1),
    "VonMises": lambda p, x: abs(x) <= jnp.pi,
}
_DISTRAX_POSITIVE = ("alpha", "beta", "concentration", "rate", "scale")
# Arguments that repeat another, which is the one to fit.
_REPEATS = {"probs": "logits", "covariance_matrix": "scale_tril", "precision_matrix": "scale_tril"}
# Classes that take a user's map or mask, or whose log_prob is no density.
_OPEN = ("Transformed", "Masked", "Clipped")
_EVERYWHERE = (
    "Cauchy",
    "Gumbel",
    "Laplace",
    "Logistic",
    "MultivariateNormal",
    "Normal",
    "StudentT",
)
_ATTRIBUTES = {"base_distribution": "base_dist"}


def _classes(p: Any, library: str) -> list[str]:
    return [c.__name__ for c in type(p).__mro__ if c.__module__.startswith(f"{library}.")]


def _attribute_values(p: Any) -> list[Any]:
    return [x for v in vars(p).values() for x in (v if type(v) in (list, tuple) else [v])]


def is_known(p: Any) -> bool:
    return is_distribution(p) and bool(_classes(p, "numpyro") or _classes(p, "distrax"))


def is_builtin(p: Any) -> bool:
    """Tell whether `p` is all one of those libraries' own work, which is taken to be consistent."""
    if not type(p).__module__.startswith(("numpyro.", "distrax.")):
        return False
    parts = filter(is_distribution, _attribute_values(p))
    return not type(p).__name__.startswith(_OPEN) and all(map(is_builtin, parts))


def has_full_support(p: Any) -> bool:
    """Tell whether the class of `p` has a positive density at all real numbers."""
    return is_builtin(p) and type(p).__name__.startswith(_EVERYWHERE)


def piles_up(p: Any) -> bool:
    """Tell whether `p` holds a family whose small shapes put mass past the last float."""
    if not is_known(p):
        return False
    names = {*_classes(p, "numpyro"), *_classes(p, "distrax")}
    return bool(names & {"Beta", "Dirichlet", "Gamma"}) or any(map(piles_up, _attribute_values(p)))


def confined_density(fn: Any) -> Any:
    """Return `fn`, made -inf outside the support if it is such a distribution's `log_prob`."""
    if inspect.ismethod(fn) and fn.__name__ == "log_prob" and is_known(fn.__self__):
        return jax.tree_util.Partial(_confined_log_prob, fn.__self__)
    return fn


def _confined_log_prob(p: Any, x: PyTree) -> Array:
    return confined(p).log_prob(x)


def declares_sets(p: Any) -> bool:
    """Tell whether `invalid` knows all the rules for the parameters of `p`."""
    return bool(_classes(p, "numpyro")) and bool(p.arg_constraints)


def _map_parts(fn: Callable[[Any], Any], value: Any) -> Any:
    """Apply `fn` to an attribute that is a distribution, or to those in a list."""
    if type(value) in (list, tuple):
        return type(value)(_map_parts(fn, item) for item in value)
    return fn(value) if is_known(value) else value


def _support(p: Any) -> Test | None:
    if _classes(p, "numpyro"):
        from numpyro.distributions import constraints

        each = getattr(p.support, "base_constraint", p.support)
        is_open = each is None or each is constraints.real or constraints.is_dependent(each)
        return None if is_open else p.support
    rules = (
        _DISTRAX_SUPPORTS[name] for name in _classes(p, "distrax") if name in _DISTRAX_SUPPORTS
    )
    return next((functools.partial(rule, p) for rule in rules), None)


def confined(p: Any) -> Any:
    """Return a copy of `p` whose `log_prob` is -inf outside the support, as are those of its parts.

    A transformed distribution or a mixture knows its support only through theirs.
    """
    if not is_known(p):
        return p
    new = copy.copy(p)
    vars(new).update({name: _map_parts(confined, value) for name, value in vars(p).items()})
    if (support := _support(p)) is not None:
        unconfined = copy.copy(new).log_prob

        def log_prob(value: Array, *args: Any, **kwargs: Any) -> Array:
            terms, inside = unconfined(value, *args, **kwargs), jnp.asarray(support(value))
            return jnp.where(inside.all(range(jnp.ndim(terms), inside.ndim)), terms, -jnp.inf)

        new.log_prob = log_prob
    return new


def _rules(p: Any) -> dict[str, Test]:
    """Return the valid set of each parameter that `p` holds."""
    if _classes(p, "numpyro"):
        from numpyro.distributions import constraints

        return {
            name: rule
            for name, rule in p.arg_constraints.items()
            if vars(p).get(name) is not None and not constraints.is_dependent(rule)
        }
    rules = dict.fromkeys(_DISTRAX_POSITIVE, is_positive) | {"probs": lambda x: (x >= 0) & (x <= 1)}
    return {name: rule for name, rule in rules.items() if _is_array(vars(p).get(f"_{name}"))}


def invalid(p: Any) -> Array:
    """Tell whether a parameter of `p`, or of a part of it, is outside its declared set."""
    found = [jnp.asarray(False)]
    if is_known(p):
        found += [~jnp.all(rule(getattr(p, name))) for name, rule in _rules(p).items()]
        _map_parts(lambda part: found.append(invalid(part)), list(vars(p).values()))
    return functools.reduce(jnp.logical_or, found)


def _move_root(root: Array, free: Array) -> Array:
    return matmul(root, jnp.tril(free, -1) + jnp.eye(root.shape[-1]) * jnp.exp(free))


def _move_covariance(covariance: Array, free: Array) -> Array:
    root = _move_root(jnp.linalg.cholesky(covariance), free)
    return matmul(root, root.mT)


def _move(p: Any, name: str) -> Move | None:
    """Build the map by which an offset moves this parameter within its set, if that is known."""
    if name == "loc":
        return lambda loc, free: loc + _scale(p) * free
    if name in ("logits", "log_scale"):
        return jnp.add
    if name in ("scale_tril", "scale_tri"):
        return _move_root if getattr(p, "is_lower", True) else None
    if name == "covariance_matrix":
        return _move_covariance
    if not _classes(p, "numpyro"):
        is_factor = name in (*_DISTRAX_POSITIVE, "scale_diag")
        return (lambda x, free: x * jnp.exp(free)) if is_factor else None
    from numpyro.distributions import biject_to, constraints

    rule = p.arg_constraints.get(name, constraints.dependent)
    if constraints.is_dependent(rule) or rule.is_discrete:
        return None
    if rule is constraints.simplex:
        return lambda x, free: jax.nn.softmax(jnp.log(x) + free)
    if getattr(rule, "base_constraint", rule).event_dim:
        return None
    return lambda x, free: biject_to(rule)(biject_to(rule).inv(x) + free)


def _scale(p: Any) -> Any:
    """Return the spread of each coordinate, as the unit of `loc`."""
    for name in ("scale_tril", "scale_tri"):
        if hasattr(p, name):
            return jnp.abs(getattr(p, name)).max(-1)
    return next(filter(_is_array, (getattr(p, x, None) for x in ("scale_diag", "scale"))), 1.0)


def _arguments(p: Any) -> dict[str, Any] | None:
    """Recover the arguments that would construct `p`, or None if `p` does not tell."""
    wanted, arguments = inspect.signature(type(p).__init__).parameters, {}
    for name, parameter in list(wanted.items())[1:]:
        attribute = _ATTRIBUTES.get(name, name)
        if name == "validate_args":
            arguments[name] = False
        elif _REPEATS.get(name) in wanted:
            continue
        elif hasattr(p, attribute):
            arguments[name] = getattr(p, attribute)
        elif parameter.default is not None:
            return None
    return arguments


def unconstrain(p: Any) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """Do as `protocol.unconstrain` does. Parameters whose sets are unknown stay fixed.

    The constructor makes each new distribution, since these objects hold values derived from their
    parameters, which have to move with them.
    """
    if (arguments := _arguments(p)) is None:
        return {}, lambda _: p
    start, builders = {}, {}
    for name, value in arguments.items():
        if is_known(value):
            start[name], builders[name] = unconstrain(value)
        elif isinstance(value, list | tuple) and value and all(map(is_known, value)):
            start[name], each = map(list, zip(*map(unconstrain, value), strict=True))
            builders[name] = functools.partial(_build_each, each)
        elif _is_array(value) and (move := _move(p, name)):
            start[name] = jnp.zeros_like(move(as_float(value), jnp.zeros_like(as_float(value))))
            builders[name] = functools.partial(move, as_float(value))

    def build(free: PyTree) -> Any:
        return type(p)(**arguments | {name: builders[name](x) for name, x in free.items()})

    def bounds(free: PyTree) -> Array:
        ends = jax.tree.leaves(getattr(build(free), "support", None))
        return sum((jnp.sum(end) for end in ends if is_float(end)), jnp.zeros(()))

    if not jax.tree.leaves(start):
        return {}, lambda _: p
    # Some Distrax bijectors hide their arrays in bound methods, which cannot leave a program.
    if _classes(p, "distrax") and operator.ne(
        *(jax.tree.structure(build(start)) for _ in range(2))
    ):
        return {}, lambda _: p
    slopes = jax.grad(bounds)(start)
    return start, lambda free: build(jax.tree.map(lambda x, s: x * (s == 0), free, slopes))


def _build_each(builders: list[Callable[[PyTree], Any]], free: list[PyTree]) -> list[Any]:
    return [build(x) for build, x in zip(builders, free, strict=True)]
