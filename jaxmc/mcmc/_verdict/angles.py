"""The check that circular angles leave no mass on another turn."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import count_chains


def with_angles_checked(result: Any, log_density: Callable[[PyTree], Array]) -> Any:
    """Add that check to the verdict of `result`, which has the `state` of its chains."""
    transform, position = result.state.transform, result.state.current.position
    status, entry = transform.check_angles(log_density, position, jnp.zeros(count_chains(position)))
    return dataclasses.replace(
        result, status=result.status | status, details=result.details | entry
    )
