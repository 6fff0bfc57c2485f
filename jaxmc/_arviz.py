"""The bridge to ArviZ."""

from typing import Any

import numpy as np
from jax import Array

from jaxmc._core.extras import require

_STATISTICS = {
    "acceptance": "acceptance_rate",
    "diverged": "diverging",
    "log_density": "lp",
    "num_steps": "n_steps",
}


def to_arviz(draws: dict[str, Array], info: dict[str, Array], terms: dict[str, Array]) -> Any:
    """Named arrays [chain, draw, ...] as an `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x)."""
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

    groups = {"posterior": dataset(draws)}
    if info:
        groups["sample_stats"] = dataset(_statistics(info))
    if terms:
        groups["log_likelihood"] = dataset(terms)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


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
