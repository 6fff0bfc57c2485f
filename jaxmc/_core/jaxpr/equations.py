"""What a jaxpr's equations and variables are, as far as continuity goes."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import ad
from jax.scipy import special

from jaxmc._core.jaxpr.signature import OWN_PREFIX


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CALLS = _names("jit pjit closed_call checkpoint remat remat2 shard_map")
KINKS = _names("max min abs clamp reduce_max reduce_min cummax cummin sort")
REARRANGEMENTS = _names("broadcast_in_dim convert_element_type reshape squeeze transpose")
# Continuous on the whole real line, and on the complex plane where they take complex numbers.
_ENTIRE = (KINKS | REARRANGEMENTS) | _names("""
    add add_any sub mul neg square exp exp2 expm1 sin cos sinh cosh erf erfc bessel_i0e bessel_i1e
    real imag conj complex dot_general conv_general_dilated fft reduce_sum reduce_prod cumsum
    cumprod cumlogsumexp reduce_window_sum reduce_window_max reduce_window_min slice dynamic_slice
    dynamic_update_slice gather scatter scatter-add scatter_add scatter-mul scatter_mul concatenate
    stack unstack split tile pad rev copy stop_gradient reduce_precision nextafter device_put name
    optimization_barrier sharding_constraint reshard pvary psum psum_invariant all_gather
    jaxmc_score jaxmc_product jaxmc_tripwire jaxmc_toggle_varying jaxmc_dormant jaxmc_estimate
    random_gamma""")
# Continuous on the real line. In the complex plane they have poles or cuts.
_REAL = _names("tanh logistic atan asinh cbrt")
# Continuous on a domain with an edge, past which they are NaN.
PARTIAL = _names("""sqrt log log1p asin acos acosh atanh erf_inv lgamma igamma igammac cholesky
    regularized_incomplete_beta""")
SIGMOIDS = _names("logistic tanh erf erfc")
_STEPS = _names("floor ceil round sign rem")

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


def walk(jaxpr: Any) -> Iterator[Any]:
    """The equations, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in jaxprs_in_params(equation.params):
            yield from walk(body)


def contains(equation: Any, test: Callable[[str], bool]) -> bool:
    """Whether the name of this primitive, or of one inside it, passes `test`."""
    inner = (x for body in jaxprs_in_params(equation.params) for x in walk(body))
    return test(equation.primitive.name) or any(test(x.primitive.name) for x in inner)


def offsets(jaxpr: Any) -> list[float]:
    """The sizes of the numbers that are added, subtracted or compared with."""
    sums = (x for x in walk(jaxpr) if x.primitive.name in ("add", "sub", "lt", "le", "gt", "ge"))
    literals = (v.val for x in sums for v in x.invars if isinstance(v, Literal))
    return [float(np.abs(value).max()) for value in literals]


def is_risky(equation: Any) -> bool:
    """Whether this may never end, or raise, at a point where it was not meant to run."""
    return contains(equation, lambda name: name == "while" or name.endswith(("callback", "print")))


def label(equation: Any) -> str:
    """The name of the function that is called, or else of the primitive."""
    if equation.primitive.name == "custom_jvp_call":
        return str(next(iter(jaxprs_in_params(equation.params))).debug_info.func_name)
    return str(equation.params["name"] if "jit" in equation.primitive.name else equation.primitive)


def is_continuous(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))


def holds_bits(variable: Any) -> bool:
    """Tell whether this is a key, or has the type of a key's raw data."""
    dtype = getattr(variable, "aval", variable).dtype
    return bool(jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype in (np.uint32, np.uint64))


def makes_float(equation: Any) -> bool:
    """Tell whether this casts an integer to a float."""
    is_cast = equation.primitive.name == "convert_element_type"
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
    if equation.primitive.name == "convert_element_type":
        return is_continuous(equation.outvars[0]) or not is_continuous(equation.invars[0])
    return equation.primitive.name == "broadcast_in_dim" and not equation.invars[0].aval.shape


def never_jumps(equation: Any) -> bool:
    """Whether the floats that this primitive returns are continuous wherever they are defined."""
    name = equation.primitive.name
    return name in _ENTIRE or (name in _REAL | PARTIAL and not is_complex(equation))


def is_step(equation: Any, index: int) -> bool:
    """Whether this output is a step function of the floats that go in, or has no derivative."""
    name = equation.primitive.name
    if not is_continuous(equation.outvars[index]):
        return name != "lu"  # pivots change the route of a solve, and not its result
    if name == "sort":
        return bool(index >= equation.params["num_keys"])
    is_opaque = name.endswith("callback") or equation.primitive not in ad.primitive_jvps
    return name in _STEPS or (is_opaque and not never_jumps(equation))


def has_slope(equation: Any, variable: Any) -> bool:
    """Tell whether this output of a step may change between its jumps, as a remainder does."""
    return is_continuous(variable) and equation.primitive.name not in _STEPS - {"rem"}


def is_interpolation(equation: Any) -> bool:
    """Whether this is `jnp.interp` without `left`, `right` or `period`."""
    return label(equation) == "_interp" and len(equation.invars) == 3


def is_solver(equation: Any) -> bool:
    """Whether this call is meant to be continuous, although what it holds is not."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return contains(equation, lambda name: name == "while")
    if label(equation).startswith(OWN_PREFIX):
        return contains(equation, lambda name: name == "jaxmc_estimate")
    return equation.primitive.name in CALLS and label(equation) in _SOLVERS


def seamless(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function of the library's as smooth, although it switches formulas for accuracy."""

    def jaxmc_seamless(*args: Any) -> Any:
        return fn(*args)

    return jax.jit(jaxmc_seamless)


def as_sampler(draw: Callable[[], Any], choices: Sequence[Any]) -> Any:
    """Call `draw`, marked as continuous in all parameters but those of its discrete `choices`.

    A sampler's own loops and branches would tell neither.
    """

    def jaxmc_sampler(_: Any) -> Any:
        return draw()

    return jax.jit(jaxmc_sampler)(sum((jnp.sum(x) for x in choices), 0.0))


def is_sampler(equation: Any) -> bool:
    return label(equation) == "jaxmc_sampler"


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
    kept = [i for i, x in enumerate(equations) if x.primitive.name not in REARRANGEMENTS]
    return kept, [label(equations[i]) for i in kept]


@functools.cache
def _special_outlines(marker: str) -> list[list[str]]:
    example = jax.ShapeDtypeStruct((2,), jnp.float32)
    return [_inner_outline(jax.make_jaxpr(fn)(example)) for fn in _SPECIAL[marker]]


def _inner_outline(jaxpr: Any) -> list[str]:
    """The labels of a function's equations, under the `jit` that some versions of JAX add."""
    indices, labels = _outline(jaxpr.eqns)
    first = jaxpr.eqns[indices[0]]
    if len(indices) == 1 and first.primitive.name in CALLS:
        return _inner_outline(first.params["jaxpr"])
    return labels


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" in params:
        constants, carried = params["ft_in"].unpack()[:2]
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]
