"""Timing and tables shared by the benchmarks."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Spread(float):
    """The median of some figures, or another centre of them, which prints with their range."""

    def __new__(cls, figures: Sequence[float], centre: Callable[..., float] = np.median):
        self = super().__new__(cls, centre(figures))
        self.figures = np.asarray(figures, float)
        return self

    def __str__(self) -> str:
        return f"{digits(self)} ({digits(self.figures.min())}–{digits(self.figures.max())})"

    def over(self, other: "Spread") -> "Spread":
        """The ratios, turn by turn."""
        return Spread(self.figures / other.figures)


class Timing(NamedTuple):
    first: float  # seconds of the first call
    run: Spread  # seconds of the later ones
    result: Any  # of the last call

    @property
    def compile(self) -> float:
        return max(self.first - self.run, 0.0)


class Headline(NamedTuple):
    """A row of the README's table. A suite's `run` may return one."""

    job: str
    peer: str
    measure: str
    ratio: Spread
    first_answer: float
    peers_first_answer: float


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def in_fresh_process(module: str, *args: str) -> Any:
    """Run `module` with no persistent cache, and read the JSON that it prints."""
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", module, *args]
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def compare(*calls: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time the calls in turns, so that a slow spell of the machine falls on all of them."""
    turns = []
    for _ in range(1 + repeats):
        seconds, results = zip(*map(timed, calls), strict=True)
        turns.append(seconds)
    return [
        Timing(first, Spread(later), result)
        for (first, *later), result in zip(zip(*turns, strict=True), results, strict=True)
    ]


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def digits(x: float) -> str:
    """Three of them."""
    rounded = float(f"{x:.3g}")
    return f"{rounded:,.0f}" if rounded >= 10_000 else f"{rounded:g}"


def print_row(row: Sequence[Any]) -> None:
    cells = (x if isinstance(x, Spread) or not isinstance(x, float) else digits(x) for x in row)
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print_row(row)
    print()
