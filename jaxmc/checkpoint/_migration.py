"""What an earlier release stored, in today's form."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import reports
from jaxmc.mcmc._loop.state import ChainState

_FIELD_KERNELS = "BlockGibbs", "SwendsenWang", "ParallelTempering"


def migrated(value: PyTree) -> PyTree:
    """Widen the spins of a chain state. Up to 0.2 they were int8, in which `s @ s` overflows."""
    state = getattr(value, "state", value)
    if not isinstance(state, ChainState) or state.kernel_name not in _FIELD_KERNELS:
        return value
    if not reports(state.counts, "wrong_target"):  # the tempered kernel is not a field's
        return value

    def widen(x: Any) -> Any:
        return x.astype(np.int32) if x.dtype == np.int8 else x

    places = {name: getattr(state, name) for name in ("current", "midway", "tuning")}
    new = dataclasses.replace(state, **jax.tree.map(widen, places))
    return new if value is state else dataclasses.replace(value, state=new)
