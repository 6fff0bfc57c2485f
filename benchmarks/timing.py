"""Timing and tables shared by the benchmarks."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    compile: float  # seconds that the first call took beyond a later one
    run: float  # seconds, the fastest of the later calls
    result: Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def compare(*calls: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time the calls in turns, so that a slow spell of the machine falls on all of them."""
    first = [timed(call) for call in calls]
    runs = np.min([[timed(call)[0] for call in calls] for _ in range(repeats)], axis=0)
    return [
        Timing(max(seconds - run, 0.0), float(run), result)
        for (seconds, result), run in zip(first, runs, strict=True)
    ]


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else cell for cell in row)
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
