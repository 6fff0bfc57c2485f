"""Targets and proposals as the estimators see them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import checks
from jaxmc._core.gradients import detached, guard_jumps
from jaxmc._core.jumps import find_jumps
from jaxmc._core.trees import PyTree, as_float, is_float
from jaxmc.distributions import Normal, Product
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._base import Distribution
from jaxmc.importance._adaptive import Adaptive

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


def _base(p: Any) -> Any:
    return p.reference if isinstance(p, Adaptive) else p


def example_point(p: Any) -> PyTree:
    """The shapes of one draw."""
    return protocol.example_draw(_base(p))


def log_density(target: Any, point: PyTree) -> Callable[[PyTree], Array]:
    """The target's scalar log density at points shaped like `point`, with guarded derivatives."""
    if not checks.is_distribution(target):
        checks.check_scalar_output("target", target, point)
        return guard_jumps("target", lambda x: as_float(target(x)), point, is_density=True)
    if protocol.standard_size(target) is not None:
        checks.check_same_shapes("the proposal", point, example_point(target))
    return guard_jumps("target", lambda x: protocol.log_prob(target, x), point, is_density=True)


def doubtful_ratio(target: Any, proposal: Any) -> Callable[[PyTree], Array] | None:
    """The log of target / proposal, if the target may not count mass that the proposal rounds."""
    if isinstance(target, Distribution) or not protocol.piles_up(proposal):
        return None
    log_target = log_density(target, example_point(proposal))
    return lambda x: log_target(x) - protocol.log_prob(_base(proposal), x)


def faults(target: Any, proposal: Any = None) -> Array:
    return protocol.faults(_base(target)) | protocol.faults(_base(proposal))


class Outputs(NamedTuple):
    like: PyTree  # their shapes
    varies: np.ndarray  # [outputs]: whether each depends on the point at all
    jumps: bool  # whether any may be discontinuous
    kinks: bool = False  # whether any of their derivatives may be


def read_outputs(f: Function, point: PyTree) -> Outputs:
    like = checks.output_shape("f", f, point)
    found = find_jumps(lambda x: jax.tree.map(jnp.asarray, f(x)), point)
    varies = np.repeat(found.varies, [leaf.size for leaf in jax.tree.leaves(like)])
    return Outputs(like, varies, any(found.outputs), found.has_kink)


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
