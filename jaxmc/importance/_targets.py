"""Targets and proposals as the estimators see them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core import checks
from jaxmc._core.complex_parts import has_parts
from jaxmc._core.densities import floored
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.gradients.continuity.description import describe_function, largest_array
from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.compile import analysis, phase
from jaxmc._core.trees import PyTree, as_float, as_pytree, is_float, shapes_of
from jaxmc.distributions import Normal, Product
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol
from jaxmc.importance._proposal.adaptive import Adaptive

Function = Callable[[PyTree], PyTree]
LogDensity = Callable[[PyTree], Array]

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


def draw_over_base(proposal: Any, key: Array, n: int) -> tuple[PyTree, Array]:
    """Give draws [n, ...], and the log of their density over that of the proposal's `base`."""
    if isinstance(proposal, Adaptive):
        return proposal._draw(key, n)
    return protocol.draw(proposal, key, n), jnp.zeros(n)


@analysis
def example_point(p: Any) -> PyTree:
    """Find the shapes of one draw."""
    return shapes_of(protocol.example_draw(base(p)))


@analysis
def check_density(target: Any, point: PyTree) -> None:
    """Raise unless the target has a scalar density at points shaped like `point`."""
    if not checks.is_distribution(target):
        checks.check_scalar_output("target", target, point)
    elif protocol.can_draw(target):
        checks.check_same_shapes("the proposal", point, example_point(target))


def plain_density(target: Any) -> LogDensity:
    """Give the target's log density as it is written."""
    return Partial(_written, target)


def _written(target: Any, x: PyTree) -> Array:
    return protocol.log_prob(target, x) if checks.is_distribution(target) else as_float(target(x))


def log_density(target: Any) -> LogDensity:
    """Give the target's log density for weights and verdicts, with no guard on its derivatives."""
    return Partial(_cleaned, target, plain_density(target))


def guarded_density(
    target: Any, point: PyTree, follows: bool = False
) -> tuple[LogDensity, Followed]:
    """Guard the derivatives of `log_density`. The second result holds its boundary terms."""
    guarded = Followed("target", plain_density(target), point, Kind.LOG_DENSITY, follows=follows)
    return partial(_cleaned, target, guarded), guarded


def _cleaned(target: Any, written: LogDensity, x: PyTree) -> Array:
    level = written(x)
    if protocol.is_foreign(target):  # a formula may be NaN past its support; `faults` sees others
        level = jnp.where(jnp.isnan(level), -jnp.inf, level)
    elif checks.is_distribution(target):
        return level
    return floored(level)


def log_weight(target: Any, proposal: Any, x: PyTree) -> Array:
    return log_weight_of(proposal, x, log_density(target)(x))


def log_weight_of(proposal: Any, x: PyTree, log_target: Array) -> Array:
    """Weigh a draw `x` of `proposal`. A foreign one may round a rare draw out of its support."""
    log_q = protocol.log_prob(proposal, x)
    ratio = as_float(log_target - log_q)
    return jnp.where(log_q == -jnp.inf, -jnp.inf, ratio) if protocol.is_foreign(proposal) else ratio


def as_read(f: Function, log: bool) -> Function:
    """Give `f` float outputs, and -inf in place of the stand-ins for it if `f` gives a log."""
    return Partial(_floored_logs if log else _floats, as_pytree(f))


def _floats(f: Function, x: PyTree) -> PyTree:
    return jax.tree.map(as_float, f(x))


def _floored_logs(f: Function, x: PyTree) -> PyTree:
    return jax.tree.map(floored, _floats(f, x))


def doubtful_ratio(target: Any, proposal: Any) -> LogDensity | None:
    """Give the log weight, if the target may not count mass that the proposal rounds."""
    if isinstance(target, Distribution) or not protocol.piles_up(proposal):
        return None
    return Partial(log_weight, target, base(proposal))


@phase
def faults(target: Any, proposal: Any = None, normalized: bool = True) -> Array:
    """Find what the two pass on to a result, to which their masses matter if it is `normalized`."""
    status = jnp.int32(0)
    for p in (base(target), base(proposal)):
        found = agreement.faults(p)
        status |= protocol.faults(p) | (found.any if normalized else found.shape)
    return status


class Outputs(NamedTuple):
    """What the jaxpr of `f` shows."""

    like: PyTree  # their shapes
    leaf_varies: list[bool]
    jumps: bool  # whether any may be discontinuous
    is_safe: bool  # whether `f` may be run far from the draws
    footprint: int
    point_size: int

    @property
    def varies(self) -> np.ndarray:
        """Tell for each output whether it depends on the point at all."""
        return np.repeat(self.leaf_varies, [leaf.size for leaf in jax.tree.leaves(self.like)])

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.varies)


@analysis
def read_outputs(f: Function, point: PyTree, log: bool = False) -> Outputs:
    like = checks.output_shape("f", f, point)
    if log and has_parts(like):
        raise TypeError("log=True needs a real f; for a complex one return jnp.exp of it")
    found = describe_function(f, point)
    sizes = largest_array(f, point), sum(x.size for x in jax.tree.leaves(point))
    return Outputs(found.like, found.varies, any(found.jumps), found.is_safe, *sizes)


def reference_for(key: Array, p: Any) -> Any:
    """Give `p` if it is a known map of normals, or else normals with its means and deviations."""
    return p if protocol.standard_size(p) is not None else _matching_normals(key, p)


@phase
def _matching_normals(key: Array, p: Any) -> Any:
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
