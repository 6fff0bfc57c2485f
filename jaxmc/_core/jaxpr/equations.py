"""What a jaxpr's equations and variables are, as far as continuity goes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.interpreters import ad
from jax.scipy import special

from jaxmc._core.jaxpr.structure import (
    CALLS,
    CUSTOM_CALLS,
    bodies,
    label,
    operation,
    operations,
    walk,
)

OWN_PREFIX = "jaxmc."  # of the names of the library's own programs


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


KINKS = _names("""max min abs clamp reduce_max reduce_min cummax cummin sort top_k
    reduce_window_max reduce_window_min scatter-max scatter-min""")
REARRANGEMENTS = _names("broadcast_in_dim convert_element_type reshape squeeze transpose")
# Continuous on the whole real line, and on the complex plane where they take complex numbers.
_ENTIRE = (KINKS | REARRANGEMENTS) | _names("""
    add add_any sub mul neg square one_minus_square fma fmuladd polynomial exp exp2 expm1 exp2m1 sin
    cos sinpi cospi sinh cosh erf erfc bessel_i0e bessel_i1e real imag conj complex dot_general
    conv_general_dilated fft reduce_sum reduce_prod cumsum cumprod cumlogsumexp reduce_window_sum
    slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub scatter-mul
    concatenate stack unstack split tile pad rev copy stage stop_gradient reduce_precision nextafter
    device_put name optimization_barrier sharding_constraint reshard pvary psum psum_invariant
    all_gather all_to_all ppermute random_gamma jaxmc_score jaxmc_product
    jaxmc_toggle_varying jaxmc_estimate""")
# Continuous on the real line. In the complex plane they have poles or cuts.
_REAL = _names("tanh logistic atan atanpi asinh cbrt")
# Continuous on a domain with an edge, past which they are NaN.
PARTIAL = _names("""sqrt log log1p log2p1 asin acos asinpi acospi acosh atanh erf_inv lgamma igamma
    igammac cholesky regularized_incomplete_beta""")
SIGMOIDS = _names("logistic tanh erf erfc")
_STEPS = _names("floor ceil round sign rem")
# Of any other operation, an output that is no float is a step, and a float is doubtful.

# Compiled functions that branch, or loop to a tolerance, on their way to a continuous result. A
# name proves nothing, so their steps are doubted rather than ignored.
_SOLVERS = _names("""hypot sinc gammasgn expm expm_frechet polar _sqrtm _lstsq diffeqsolve
    linear_solve root_find fixed_point least_squares minimise""")
# JAX's special functions that switch formulas, known by the equations they leave. Each is under an
# operation that it contains, so that only those that may be present are traced.
_SPECIAL: dict[str, list[Callable[[Any], Any]]] = {
    "erfc": [special.ndtr],
    "polyval": [special.ndtri],
    "lgamma": [lambda x: special.betaln(x, x), special.factorial],
    "is_finite": [lambda x: special.logsumexp(x, b=x)],
    "_xlogx": [special.entr, lambda x: special.rel_entr(x, x)],
    "_piecewise": [special.spence],
    "bessel_i0e": [special.i0],
    "bessel_i1e": [special.i1],
}


def offsets(jaxpr: Any) -> list[float]:
    """The sizes of the numbers that are added, subtracted or compared with."""
    sums = (x for x in walk(jaxpr) if operation(x) in ("add", "sub", "lt", "le", "gt", "ge"))
    literals = (v.val for x in sums for v in x.invars if isinstance(v, Literal))
    return [float(np.abs(value).max()) for value in literals]


def is_risky(root: Any) -> bool:
    """Tell whether a jaxpr or an equation may hang or raise where it was not meant to run."""
    return any(x == "while" or x.endswith(("callback", "print")) for x in operations(root))


def is_continuous(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))


def holds_bits(variable: Any) -> bool:
    """Tell whether this is a key, or has the type of a key's raw data."""
    dtype = getattr(variable, "aval", variable).dtype
    return bool(jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype in (np.uint32, np.uint64))


def is_reference(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def makes_float(equation: Any) -> bool:
    """Tell whether this casts an integer to a float."""
    is_cast = operation(equation) == "convert_element_type"
    return is_cast and is_continuous(equation.outvars[0]) and not is_continuous(equation.invars[0])


def is_complex(equation: Any) -> bool:
    return any(is_continuous(v) and v.aval.dtype.kind == "c" for v in equation.invars)


def is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def only_recasts(equation: Any) -> bool:
    """Whether the output holds the same numbers as the input, in another dtype or shape."""
    if operation(equation) == "convert_element_type":
        return is_continuous(equation.outvars[0]) or not is_continuous(equation.invars[0])
    return operation(equation) == "broadcast_in_dim" and not equation.invars[0].aval.shape


def never_jumps(equation: Any) -> bool:
    """Whether the floats that this primitive returns are continuous wherever they are defined."""
    name = operation(equation)
    return name in _ENTIRE or (name in _REAL | PARTIAL and not is_complex(equation))


def is_step(equation: Any, index: int) -> bool:
    """Whether this output is a step function of the floats that go in, or has no derivative."""
    name = operation(equation)
    if not is_continuous(equation.outvars[index]):
        return name != "lu"  # pivots change the route of a solve, and not its result
    if name == "sort":
        return bool(index >= equation.params["num_keys"])
    is_opaque = name.endswith("callback") or equation.primitive not in ad.primitive_jvps
    return name in _STEPS or (is_opaque and not never_jumps(equation))


def has_slope(equation: Any, variable: Any) -> bool:
    """Tell whether this output of a step may change between its jumps, as a remainder does."""
    return is_continuous(variable) and operation(equation) not in _STEPS - {"rem"}


def is_interpolation(equation: Any) -> bool:
    """Whether this is `jnp.interp` without `left`, `right` or `period`."""
    return label(equation) == "_interp" and len(equation.invars) == 3


def is_solver(equation: Any) -> bool:
    """Whether this call is meant to be continuous, although what it holds is not."""
    if operation(equation) in CUSTOM_CALLS:
        return "while" in operations(equation)
    if label(equation).startswith(OWN_PREFIX):
        return "jaxmc_estimate" in operations(equation)
    return operation(equation) in CALLS and label(equation) in _SOLVERS


def seamless(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function of the library's as smooth, although it switches formulas for accuracy."""

    def jaxmc_seamless(*args: Any) -> Any:
        return fn(*args)

    return jax.jit(jaxmc_seamless)


def is_search(equation: Any) -> bool:
    """Tell whether this is a `searchsorted` whose operands have axes that are known."""
    is_plain = label(equation) == "searchsorted" and len(equation.invars) == 2
    return operation(equation) == "SearchSorted" or (is_plain and equation.invars[0].aval.ndim == 1)


def special_equations(equations: Sequence[Any]) -> set[int]:
    """The indices of the equations that a `seamless` function, or a special one of JAX, leaves."""
    indices, labels = _outline(equations)
    found = {index for index, x in enumerate(equations) if label(x) == "jaxmc_seamless"}
    for marker in _SPECIAL.keys() & set(labels):
        for run in _special_outlines(marker):
            for start in range(len(labels) - len(run) + 1):
                if labels[start] == run[0] and labels[start : start + len(run)] == run:
                    found.update(indices[start : start + len(run)])
    return found


def _outline(equations: Sequence[Any]) -> tuple[list[int], list[str]]:
    """The equations that do not depend on shapes and dtypes: their indices and labels."""
    kept = [i for i, x in enumerate(equations) if operation(x) not in REARRANGEMENTS]
    return kept, [label(equations[i]) for i in kept]


@functools.cache
def _special_outlines(marker: str) -> list[list[str]]:
    example = jax.ShapeDtypeStruct((2,), jnp.float32)
    return [_inner_outline(jax.make_jaxpr(fn)(example)) for fn in _SPECIAL[marker]]


def _inner_outline(jaxpr: Any) -> list[str]:
    """The labels of a function's equations, under the `jit` that some versions of JAX add."""
    indices, labels = _outline(jaxpr.eqns)
    first = jaxpr.eqns[indices[0]]
    if len(indices) == 1 and operation(first) in CALLS:
        return _inner_outline(bodies(first)[0])
    return labels
