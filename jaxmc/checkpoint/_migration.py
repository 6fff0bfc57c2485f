"""Reading format 1. Only this file and `_treedefs.py` know of it.

The migration rewrites the stored data, and uses no code of the samplers. So the numbers in it are
those of format 2, and do not follow the library.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._core.trees import Node, PyTree, partition
from jaxmc.checkpoint import _treedefs as treedefs
from jaxmc.checkpoint._codec import (
    Arrays,
    decode,
    encode,
    flatten_foreign,
    foreign_objects,
    is_data,
    is_ours,
    is_stored,
)
from jaxmc.checkpoint._files import Save, digest
from jaxmc.checkpoint._identity import describe_setting
from jaxmc.checkpoint._schema import FIELDS, NAMES, to_fields

# Format 1 had the names of the code. Those of the other classes are the same in format 2.
_CLASSES = {
    "_core.Estimate": "Estimate",
    "_core.Moments": "moments",
    "_core.Sums": "weighted_sums",
    "constraints.Centred": "centred_bounds",
    "constraints.Circle": "circle",
    "constraints.CorrCholesky": "corr_cholesky",
    "constraints.CovCholesky": "cov_cholesky",
    "constraints.HalfLine": "half_line",
    "constraints.Interval": "interval",
    "constraints.Ordered": "ordered",
    "constraints.Real": "real",
    "constraints.Rooted": "rooted_ordered",
    "constraints.Simplex": "simplex",
    "constraints.Transform": "transform",
    "constraints.Turn": "shifted_circle",
    "distributions.Factor": "matrix_root",
    "importance.AxisMap": "axis_map",
    "importance.Blend": "proposal_mixture",
    "importance.Components": "proposal_components",
    "mcmc.Archive": "evolution_tuning",
    "mcmc.Conditional": "conditional",
    "mcmc.Controls": "control_variates",
    "mcmc.EnergyTrace": "energy_sums",
    "mcmc.Ladder": "tempering_tuning",
    "mcmc.Lag": "lag_weights",
    "mcmc.Map": "reparameterization",
    "mcmc.Metric": "metric",
    "mcmc.Stalls": "stall_sums",
    "mcmc.StepSize": "step_size",
    "mcmc.Stream": "batch_sums",
    "mcmc.Tuning": "hamiltonian_tuning",
    "mcmc.WalkTuning": "random_walk_tuning",
    "mcmc.Window": "adaptation_window",
    "mrf.Blocks": "colour_blocks",
    "mrf.UniformStates": "uniform_states",
}
_OLD_CLASSES = {new: old for old, new in _CLASSES.items()}
_BY_CLASS = {_OLD_CLASSES.get(name, name).rpartition(".")[2]: name for name in FIELDS}
_FIELDS = {"_blend": "mixture", "heights": "log_densities"}  # others only lose an underscore
_PRIVATE_IN_SETTINGS = "blocks", "clamped", "observed"
_FIELD_KERNELS = "BlockGibbs", "SwendsenWang", "ParallelTempering"
_MANY_CHAINS = 100


def upgrade(save: Save, like: PyTree, settings: Any = None) -> tuple[dict[str, Any], Arrays]:
    """Return a save's content and arrays in today's format. A run passes its own `settings`."""
    version, old, arrays = save
    if version == 2:
        return old, arrays
    convert = _Converter(arrays, like).convert
    if "tree" not in old:  # the draws of a stretch
        tallies = dict.fromkeys(FIELDS["tallies"]) | dict(old["fields"]["state"]["dict"])
        fields = old["fields"] | {"state": {"class": "tallies", "fields": tallies}}
        return {"draws": convert(old | {"fields": fields})}, arrays
    entries = dict(old["tree"]["dict"])
    new = {"tree": convert(entries.pop("value"))}
    new["fingerprint"] = encode(_fingerprint(old, entries, arrays), arrays)
    if "settings" in old:
        new["parts"] = old.get("parts", list(range(old["num_parts"])))
        # A digest cannot be converted, but it shows which of the given settings are the run's.
        new["settings"] = {
            name: describe_setting(x)
            for name, x in (settings or {}).items()
            if old["settings"].get(name) == _old_digest(x)
        }
    return new, arrays


def _fingerprint(old: dict[str, Any], entries: dict[str, Any], arrays: Arrays) -> Any:
    """Gather what a save knew of its functions: their values, and from 0.2 on those at probes."""
    values = {name: decode(x, arrays) for name, x in entries.items()}
    marks, probes = values.pop("marks", {}), values.pop("probes", None)
    device, programs = values.pop("system", "cpu"), old.get("programs", {})
    if values["log_density"] is None:
        return None
    functions = {
        name: {
            "program": programs.get(name),
            "at_chains": at_chains,
            "at_probes": marks.get(name, {}).get("probed"),
            # On an accelerator, the operands of products were rounded.
            "tolerance": (64, 1e-3 if device.endswith("cpu") else 0.05),
        }
        for name, at_chains in values.items()
    }
    system = old.get("system", {"software": {"jaxmc": "0.2"}, "arithmetic": None})
    return {"system": system, "probes": probes, "functions": functions, "kernel": None}


class _Converter:
    """Rewrites encoded trees, and adds to `arrays` what format 2 has more."""

    def __init__(self, arrays: Arrays, like: PyTree) -> None:
        self.arrays = arrays
        self.examples = {_old_description(x): x for x in foreign_objects(like)}

    def convert(self, item: Any) -> Any:
        match item:
            case {"class": name, "fields": old}:
                name = _CLASSES.get(name, name)
                fields = {_FIELDS.get(k, k.lstrip("_")): self.convert(x) for k, x in old.items()}
                if name == "mcmc.ChainState":
                    self._complete_state(fields)
                # A field that a class has gained is None in a run that does without it.
                return {"class": name, "fields": dict.fromkeys(FIELDS.get(name, ())) | fields}
            case {"foreign": description, "leaves": {"list": leaves}}:
                return self._convert_foreign(description, leaves) or item
            case dict():
                return {key: self.convert(x) for key, x in item.items()}
            case list():
                return [self.convert(x) for x in item]
        return item

    def _convert_foreign(self, description: str, leaves: list[Any]) -> Any:
        """Convert a user's object. Format 1 flattened jaxmc's objects along with it."""
        if description in self.examples:
            return self._refill(self.examples[description], iter(leaves))
        for own_description, example in self.examples.items():
            parts, structure = jax.tree.flatten(example, is_leaf=is_ours)
            texts = treedefs.fill_in(_cleaned(f"{type(example).__name__} {structure}"), description)
            functions = {x.rpartition(")")[2] for x in (description, own_description)}
            if texts and len(functions) == 1:
                with contextlib.suppress(KeyError, SyntaxError, ValueError):  # of another type
                    rest = iter(leaves)
                    pairs = zip(parts, texts, strict=True)
                    new = [self._read(x, text, rest) for x, text in pairs if is_stored(x)]
                    return {"foreign": flatten_foreign(example)[0], "leaves": {"list": new}}
        return None

    def _read(self, example: Any, text: str, leaves: Iterator[Any]) -> Any:
        """Convert a leaf, or an object of jaxmc's that may have had other fields than `example`."""
        if text == _old_structure(example):
            return self._refill(example, leaves)
        known = sorted(foreign_objects(example), key=lambda x: -len(_old_structure(x)))
        for number, x in enumerate(known):
            text = text.replace(_old_structure(x), str(number))
        names = _BY_CLASS | {type(example).__name__: NAMES[type(example)]}
        return self.convert(
            treedefs.read(text, leaves, names, lambda i: self._refill(known[i], leaves))
        )

    def _refill(self, example: Any, leaves: Iterator[Any]) -> Any:
        """Encode an object with the structure of `example`, and the next of the `leaves`."""
        old, unflatten = partition(example, is_data)
        return encode(unflatten([decode(next(leaves), self.arrays) for _ in old]), self.arrays)

    def _complete_state(self, state: dict[str, Any]) -> None:
        """Add the records that a state did not keep. Under `vmap`, `step` has a shape."""
        step, num_warmup = self._array(state["step"]), self._array(state["num_warmup"])
        position = list(map(self._array, _leaves(state["current"]["fields"]["position"])))
        free, chains = state["transform"]["fields"]["free"]["tuple"], position[0].shape[-1]
        counts = [name.rpartition(".")[2] for name, _ in state["counts"]["dict"]]

        def fill(field: str, value: Any) -> None:
            state[field] = state.get(field) or value

        def new(value: Any, dtype: Any, *shape: int) -> Any:
            self.arrays.append(np.full((*step.shape, *shape), value, dtype))
            return dict.fromkeys(state["step"], len(self.arrays) - 1)  # on the host if `step` is

        if "evaluations" not in counts:
            least = np.minimum(step.astype(np.int64) * chains, 2**31 - 1)
            state["counts"]["dict"].append(["evaluations", new(least, np.int32)])
        unknown = np.where(self._array(state["restarted"]) > 0, np.nan, 0)
        fill("restarted_mass", new(unknown, np.float32))
        if chains >= _MANY_CHAINS:
            lag = {"log_weights": new(0, np.float32, chains), "has_moved": new(False, bool)}
            fill("lag", {"class": "lag_weights", "fields": lag | {"recoveries": new(0, np.int32)}})
            fill("cut_off", new(0, np.int32) if any(free) else None)
        if not all(free):
            marks = (_has_moved(x, step > num_warmup) for x in position)
            pairs = zip(marks, free, strict=True)
            items = [None if f else new(x, bool, *x.shape[step.ndim :]) for x, f in pairs]
            fill("has_moved", {"list": items})
        if "wrong_target" in counts and state["kernel_name"] in _FIELD_KERNELS:
            # The spins of a random field were int8, in which `s @ s` overflows.
            for leaf in _leaves([state["current"], state["midway"], state["tuning"]]):
                if self._array(leaf).dtype == np.int8:
                    self._replace(leaf, self._array(leaf).astype(np.int32))

    def _array(self, leaf: dict[str, Any]) -> np.ndarray:
        return self.arrays[leaf["jax" if "jax" in leaf else "numpy"]]

    def _replace(self, leaf: dict[str, Any], array: np.ndarray) -> None:
        self.arrays[leaf["jax" if "jax" in leaf else "numpy"]] = array


def _leaves(item: Any) -> Iterator[dict[str, Any]]:
    """Yield the references to arrays in encoded data."""
    if isinstance(item, dict) and ("jax" in item or "numpy" in item):
        yield item
    elif isinstance(item, dict | list):
        for x in item.values() if isinstance(item, dict) else item:
            yield from _leaves(x)


def _has_moved(leaf: np.ndarray, has_drawn: np.ndarray) -> np.ndarray:
    """Presume moves in a run that has drawn, and in the constant upper triangle of a matrix."""
    shape = leaf.shape[has_drawn.ndim :]
    marks = np.broadcast_to(has_drawn.reshape(has_drawn.shape + (1,) * len(shape)), leaf.shape)
    if leaf.dtype.kind == "f" and len(shape) > 2 and shape[-3] == shape[-2]:
        return marks | ~np.tri(shape[-2], k=-1, dtype=bool)[..., None]
    return marks


def _old_digest(setting: PyTree) -> str:
    """Digest a setting as format 1 did."""
    arrays: Arrays = []

    def visit(value: Any) -> Any:
        if type(value) in (list, tuple):
            return {type(value).__name__: [visit(x) for x in value]}
        if type(value) is dict:
            return {"dict": [[visit(key), visit(value[key])] for key in sorted(value)]}
        if is_ours(value):
            name, new = to_fields(value)
            old = {"_" * (key in _PRIVATE_IN_SETTINGS) + key: x for key, x in new.items()}
            fields = {k: visit(old[k]) for k in (sorted(old) if isinstance(value, Node) else old)}
            return {"class": _OLD_CLASSES.get(name, name), "fields": fields}
        if is_data(value) or type(value) is complex:
            return encode(value, arrays)
        return {"foreign": _old_description(value), "leaves": visit(partition(value, is_data)[0])}

    return digest(visit(setting), arrays)


def _old_description(value: Any) -> str:
    leaves, structure = jax.tree.flatten(value)
    others = [getattr(x, "__name__", type(x).__name__) for x in leaves if not is_data(x)]
    return _cleaned(f"{type(value).__name__} {structure} {' '.join(others)}".strip())


def _old_structure(value: Any) -> str:
    return _cleaned(str(jax.tree.structure(value))).removeprefix("PyTreeDef(")[:-1]


def _cleaned(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+|[\w.]+\.<locals>\.", "", text)
