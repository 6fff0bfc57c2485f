"""Targets and proposals as the estimators see them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import checks
from jaxmc._core.complex_parts import has_parts
from jaxmc._core.densities import floored
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import detached
from jaxmc._core.trees import PyTree, as_float, is_float
from jaxmc.distributions import Normal, Product
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol
from jaxmc.importance._proposal.adaptive import Adaptive

Function = Callable[[PyTree], PyTree]

_MATCHING_DRAWS = 4096


def check_target(target: Any, proposal: Any, log: bool = False) -> None:
    checks.check_option("log", log, (False, True))
    if proposal is not None:
        checks.check_distribution("proposal", proposal)
    if checks.is_distribution(target):
        return
    if isinstance(target, type) or not callable(target):
        raise TypeError(
            f"target must be a distribution or a log density function, got {target!r:.80}; check "
            "the order of the arguments"
        )
    if proposal is None:
        raise TypeError(
            "a log density does not tell the shape of a draw, so it needs a proposal; fit one with "
            "fit_proposal(key, f, log_density, importance.Adaptive(rough_guess))"
        )
    if log:
        raise ValueError("log=True needs a target that is a distribution, not a log density")


def base(p: Any) -> Any:
    return p.reference if isinstance(p, Adaptive) else p


def example_point(p: Any) -> PyTree:
    """The shapes of one draw."""
    return protocol.example_draw(base(p))


def log_density(target: Any, point: PyTree) -> Callable[[PyTree], Array]:
    """The target's scalar log density at points shaped like `point`, with guarded derivatives."""
    return followed_density(target, point, follows=False)[0]


def followed_density(
    target: Any, point: PyTree, follows: bool
) -> tuple[Callable[[PyTree], Array], Followed]:
    """`log_density`, for an estimate that adds the boundary terms of the second result."""

    def follow(fn: Callable[[PyTree], Array]) -> Followed:
        return Followed("target", fn, point, Kind.LOG_DENSITY, follows=follows)

    if not checks.is_distribution(target):
        checks.check_scalar_output("target", target, point)
        guarded = follow(lambda x: as_float(target(x)))
        return lambda x: floored(guarded(x)), guarded
    if protocol.can_draw(target):
        checks.check_same_shapes("the proposal", point, example_point(target))
    guarded = follow(lambda x: protocol.log_prob(target, x))
    if protocol.is_foreign(target):  # a formula may be NaN past its support; `faults` sees others
        return lambda x: floored(_nan_as_zero(guarded(x))), guarded
    return guarded, guarded


def plain_density(target: Any) -> Callable[[PyTree], Array]:
    """The target's log density as it is written."""
    return partial(protocol.log_prob, target) if checks.is_distribution(target) else target


def plain_log_density(p: Any) -> Callable[[PyTree], Array]:
    """That of a distribution, for a verdict. With no guard, it warns of no derivative."""
    return lambda x: floored(_nan_as_zero(protocol.log_prob(p, x)))


def _nan_as_zero(log_density: Array) -> Array:
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


def log_weight(log_target: Callable[[PyTree], Array], proposal: Any, x: PyTree) -> Array:
    """Of a draw `x` of `proposal`. A foreign one may round a rare draw out of its own support."""
    log_q = protocol.log_prob(proposal, x)
    ratio = as_float(log_target(x) - log_q)
    return jnp.where(log_q == -jnp.inf, -jnp.inf, ratio) if protocol.is_foreign(proposal) else ratio


def integrand(f: Function, point: PyTree, log: bool, overflows: bool = False) -> Followed:
    """`f` with float outputs and guarded derivatives. Steps are not followed in a log."""

    def floats(x: PyTree) -> PyTree:
        return jax.tree.map(as_float, f(x))

    return Followed("f", floats, point, overflows=overflows, follows=not log)


def as_read(f: Function, log: bool) -> Function:
    """`f`, with -inf in place of the stand-ins for it if `f` gives a log."""
    return (lambda x: jax.tree.map(lambda y: floored(as_float(y)), f(x))) if log else f


def doubtful_ratio(target: Any, proposal: Any) -> Callable[[PyTree], Array] | None:
    """The log of target / proposal, if the target may not count mass that the proposal rounds."""
    if isinstance(target, Distribution) or not protocol.piles_up(proposal):
        return None
    log_target = log_density(target, example_point(proposal))
    return lambda x: log_target(x) - protocol.log_prob(base(proposal), x)


def faults(target: Any, proposal: Any = None, *, normalized: bool = True) -> Array:
    """What the two pass on to a result, to which their masses matter if it is `normalized`."""
    status = jnp.int32(0)
    for p in (base(target), base(proposal)):
        found = agreement.faults(p)
        status |= protocol.faults(p) | (found.any if normalized else found.shape)
    return status


class Outputs(NamedTuple):
    like: PyTree  # their shapes
    varies: np.ndarray  # [outputs]: whether each depends on the point at all
    jumps: bool  # whether any may be discontinuous


def read_outputs(f: Function, point: PyTree, log: bool = False) -> Outputs:
    like = checks.output_shape("f", f, point)
    if log and has_parts(like):
        raise TypeError("log=True needs a real f; for a complex one return jnp.exp of it")
    found = find_jumps(lambda x: jax.tree.map(jnp.asarray, f(x)), point)
    varies = np.repeat(found.varies, [leaf.size for leaf in jax.tree.leaves(like)])
    return Outputs(like, varies, any(found.outputs))


def reference_for(key: Array, p: Any) -> Any:
    """`p` if it is a known map of normals, or else normals with its means and deviations."""
    if protocol.standard_size(p) is not None:
        return p
    point = example_point(p)
    if not all(map(is_float, jax.tree.leaves(point))):
        raise TypeError(
            f"no proposal can be fitted to a discrete {type(p).__name__}: build it from "
            "jaxmc.distributions, or pass a proposal"
        )
    draws = detached(lambda: protocol.draw(p, key, _MATCHING_DRAWS))

    def match(x: Array) -> Normal:  # by quantiles, since the moments may not exist
        low, middle, high = jnp.quantile(x, jnp.array([0.16, 0.5, 0.84]), axis=0)
        return Normal(middle, (high - low) / 2)

    normals = jax.tree.map(match, draws)
    return normals if isinstance(normals, Normal) else Product(normals)
