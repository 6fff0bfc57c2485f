"""Runs a problem with many seeds and judges the outcome.

An area is a module `calibration/<area>.py` with two lists: `SOUND`, of `Sound` rows, and `BROKEN`,
of `Broken` rows.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmc

SEEDS = 1000


@dataclasses.dataclass(frozen=True)
class Sound:
    """A problem with an exact answer. `run(key, parameter)` returns an `Estimate`."""

    method: str
    problem: str
    run: Callable[[jax.Array, Any], jaxmc.Estimate]
    parameter: Any
    value: Any
    gradient: Any = None  # in the parameter; None leaves it out
    batch: int | None = None  # seeds at a time under vmap; None runs them in turn
    max_seeds: float = math.inf


@dataclasses.dataclass(frozen=True)
class Broken:
    """A problem built to fail. `run(key)` returns any result with a `status`."""

    method: str
    problem: str
    run: Callable[[jax.Array], Any]
    batch: int | None = None


class Accuracy(NamedTuple):
    """The worst over the outputs."""

    coverage: float  # of value ± 1.96 stderr
    bias: float  # the mean error, in standard errors of that mean


class Outcome(NamedTuple):
    flagged: float
    value: Accuracy | None
    gradient: Accuracy | None
    passed: bool


def measure(row: Sound | Broken, seeds: int = SEEDS) -> Outcome:
    """Run and judge a row. With fewer than 1000 seeds the limits allow for the extra noise."""
    seeds = int(min(seeds, row.max_seeds)) if isinstance(row, Sound) else seeds

    def slack(rate: float) -> float:
        noise = math.sqrt(rate * (1 - rate))
        return 3.5 * noise * max(0.0, seeds**-0.5 - SEEDS**-0.5)

    def run(key: jax.Array) -> tuple[jax.Array, list[Any]]:
        if isinstance(row, Broken):
            return row.run(key).status, []
        if row.gradient is None:
            estimate = row.run(key, row.parameter)
            return estimate.status, [(estimate.value, estimate.stderr)]
        slope = jaxmc.gradient(with_value_in_details(row.run), argnums=1)(key, row.parameter)
        return slope.status, [slope.details["value"], (slope.value, slope.stderr)]

    keys = jax.random.split(jax.random.key(0), seeds)
    status, results = jax.jit(lambda keys: jax.lax.map(run, keys, batch_size=row.batch))(keys)
    flagged = float(np.mean(np.asarray(status) != 0))
    if isinstance(row, Broken):
        return Outcome(flagged, None, None, flagged >= 0.95 - slack(0.95))
    exact = row.value, row.gradient
    found = [_accuracy(*result, answer) for result, answer in zip(results, exact, strict=False)]
    passed = flagged <= 0.02 + slack(0.02) and all(
        abs(x.coverage - 0.95) <= 0.0301 + slack(0.95) and abs(x.bias) <= 4 for x in found
    )
    return Outcome(flagged, found[0], found[1] if found[1:] else None, passed)


def with_value_in_details(run: Callable[..., jaxmc.Estimate]) -> Callable[..., jaxmc.Estimate]:
    """A gradient keeps the details of its estimate, so one run gives both."""

    def marked(*args: Any) -> jaxmc.Estimate:
        estimate = run(*args)
        entry = {"value": (estimate.value, estimate.stderr)}
        return dataclasses.replace(estimate, details=estimate.details | entry)

    return marked


def _accuracy(value: Any, stderr: Any, exact: Any) -> Accuracy:
    value, stderr = (
        np.hstack(
            [
                np.float64(1) * np.reshape(np.asarray(leaf), (len(leaf), -1))
                for leaf in jax.tree.leaves(x)
            ]
        )
        for x in (value, stderr)
    )
    errors = value - np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(exact)])
    coverage = np.mean(np.abs(errors) <= 1.96 * stderr, axis=0)
    errors = np.hstack([errors.real, errors.imag]) if np.iscomplexobj(errors) else errors
    bias = errors.mean(0) / errors.std(0, ddof=1) * math.sqrt(len(errors))
    return Accuracy(coverage[np.argmax(np.abs(coverage - 0.95))], bias[np.argmax(np.abs(bias))])
