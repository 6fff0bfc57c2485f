"""Whether the proposal's support cuts off mass of the density."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.order import is_differentiated
from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.control import when
from jaxmc._core.trees import PyTree
from jaxmc.distributions._checks.overhang import (
    CUT_OFF,
    TOLERANCE,
    Overhang,
    count_steps,
    find_overhang,
    may_overhang,
)
from jaxmc.distributions._interop import protocol
from jaxmc.rejection._envelope import level
from jaxmc.rejection._sampler import Sampler

Found = tuple[Array, dict[str, Array], Array | int]  # a status, its details, and evaluations made


def check_draws(sampler: Sampler, typical: PyTree, count: int) -> Found:
    """Judge `count` draws by the share of the mass that is cut off. It evaluates the density."""
    if not may_overhang(sampler.proposal):
        return jnp.int32(0), {}, 0
    is_cut = _overhang(sampler, typical).mass > TOLERANCE / count**0.5
    steps = count_steps(sampler.quota * sampler.devices, sampler.point)
    return *CUT_OFF(is_cut & ~_is_meant(sampler)), steps + sampler.num_typical


def check_mean(
    sampler: Sampler, typical: PyTree, f: Callable[[PyTree], Array], mean: Array, stderr: Array
) -> Found:
    """Judge the `mean` [outputs] of `f` by what the mass cut off would add. It evaluates `f`."""
    if not may_overhang(sampler.proposal):
        return jnp.int32(0), {}, 0
    found = _overhang(sampler, typical)
    is_any = found.mass > 0

    def is_biased() -> Array:
        rounding = jnp.finfo(mean.dtype).eps * jnp.abs(mean)
        return jnp.any(found.bias(f, mean) > TOLERANCE * stderr + rounding)

    is_cut = detached(lambda: when(is_any, is_biased, is_any))
    return *CUT_OFF(is_cut & ~_is_meant(sampler)), is_any * len(found.shares)


def _overhang(sampler: Sampler, typical: PyTree) -> Overhang:
    count = sampler.quota * sampler.devices
    return find_overhang(lambda x: level(sampler.log_density, x), sampler.proposal, typical, count)


def _is_meant(sampler: Sampler) -> Array:
    """Tell whether a bound of the proposal is differentiated, which makes it the target's own."""
    bounds = protocol.support_parameters(sampler.proposal, sampler.point)
    return is_differentiated(bounds)
