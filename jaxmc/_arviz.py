"""The bridge to ArviZ."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.checks import check_callable, output_shape
from jaxmc._core.extras import require
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import check_memory, size_in_bytes
from jaxmc._core.trees import PyTree, named_leaves, take

_POINTWISE = "log_likelihood."
_STATISTICS = {
    "acceptance": "acceptance_rate",
    "diverged": "diverging",
    "log_density": "lp",
    "num_steps": "n_steps",
}


def to_arviz(
    draws: PyTree, info: dict[str, Array], log_likelihood: Callable[[PyTree], PyTree] | None
) -> Any:
    """Give leaves [chain, draw, ...] as an `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x)."""
    arviz = require("arviz", "arviz", "to_arviz")
    xarray = require("xarray", "arviz", "to_arviz")

    # Built here, as ArviZ's converters warn when the chains outnumber the draws.
    def dataset(arrays: dict[str, Any]) -> Any:
        variables = {}
        coordinates: dict[str, np.ndarray] = {}
        for name, array in arrays.items():
            if name in ("chain", "draw"):
                raise ValueError(f"ArviZ keeps the name {name!r} for an axis; rename it in store=")
            axes = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(array.ndim - 2))]
            variables[name] = axes, np.asarray(array)
            coordinates |= dict(zip(axes, map(np.arange, array.shape), strict=True))
        attributes = {"inference_library": "jaxmc", "sample_dims": ["chain", "draw"]}
        return xarray.Dataset(variables, coordinates, attributes)

    groups = {"posterior": dataset(named_leaves(draws))}
    if log_likelihood is not None:
        check_callable("log_likelihood", log_likelihood)
        info = info | pointwise_info(log_likelihood, draws)
    if statistics := {name: x for name, x in info.items() if not name.startswith(_POINTWISE)}:
        groups["sample_stats"] = dataset(_statistics(statistics))
    if terms := {
        name.removeprefix(_POINTWISE): info[name] for name in info if name not in statistics
    }:
        groups["log_likelihood"] = dataset(terms)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def pointwise_info(log_likelihood: Callable[[PyTree], PyTree], draws: PyTree) -> dict[str, Array]:
    """Compute the log likelihood of each observation, as entries of the chains' `info`."""
    terms = named_leaves(_pointwise(log_likelihood, draws), "y")
    return {_POINTWISE + name: x for name, x in terms.items()}


@compiled
def _pointwise(log_likelihood: Callable[[PyTree], PyTree], draws: PyTree) -> PyTree:
    shapes = output_shape("log_likelihood", log_likelihood, take(draws, (0, 0)))
    if sum(x.size for x in jax.tree.leaves(shapes)) == 1:
        raise ValueError("log_likelihood must return a term for each observation, not their sum")
    count = math.prod(jax.tree.leaves(draws)[0].shape[:2])
    check_memory("the log likelihoods", 2 * count * size_in_bytes(shapes), "thin the draws")
    return jax.lax.map(jax.vmap(log_likelihood), draws)


def _statistics(info: dict[str, Array]) -> dict[str, Any]:
    """`info` under ArviZ's names. The blocks of a Gibbs sweep keep their prefixes."""
    renamed: dict[str, Any] = {}
    for path, array in info.items():
        block, dot, name = path.rpartition(".")
        renamed[block + dot + _STATISTICS.get(name, name)] = np.asarray(array)
    # Plots mark divergences by this one name.
    if blocks := [x for name, x in renamed.items() if name.rpartition(".")[2] == "diverging"]:
        renamed["diverging"] = np.any([x.reshape(*x.shape[:2], -1).any(-1) for x in blocks], axis=0)
    return renamed
