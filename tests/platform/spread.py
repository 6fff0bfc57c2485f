"""Run as a program on several devices: holds each named method against its run on one device."""

import math
import re
import sys

import jax
import numpy as np

from tests.platform.methods import with_gradient

_REDUCTION = re.compile(r" = (.*?) (all-reduce|reduce-scatter)(-start)?\(")
_MOVEMENT = re.compile(r" = (.*?) (all-gather|all-to-all|collective-\w+)(-start)?\(")
_SMALL = 512  # numbers; far fewer than the draws of one chunk
# A fit clusters its recent draws on every device. The loop that then estimates is the one of
# "importance.expectation/adaptive".
FITS = {"importance.expectation/fitted", "importance.integrate", "importance.probability"}
FITS |= {"importance.fit_proposal", "importance.fit_proposal/parametric"}


def in_loops(text):
    """The lines of a compiled program that run inside a loop."""
    blocks = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    pending, seen = re.findall(r"(?:body|condition)=(%[\w.-]+)", text), set()
    while pending:
        if (name := pending.pop()) in blocks and name not in seen:
            seen.add(name)
            pending += re.findall(r"%[\w.-]+", blocks[name])
    assert seen
    return [line for name in seen for line in blocks[name].splitlines()]


def exchanged(lines, pattern):
    """The size of each array that the matching collectives produce."""
    types = " ".join(match[1] for match in map(pattern.search, lines) if match)
    shapes = re.findall(r"\w\[([\d,]*)\]", types)
    return [math.prod(int(n) for n in shape.split(",") if n) for shape in shapes]


def summary(result):
    """Numbers that two runs must agree in, and their standard errors."""
    if hasattr(result, "stderr"):
        return result.value, result.stderr
    if hasattr(result, "energy"):
        return result.energy, 1e-3
    if hasattr(result, "proposal"):
        return np.log(result.history[-1]), 0.25
    draws = np.reshape(result.draws, (-1, 3))
    logs = getattr(result, "log_weights", np.zeros(len(draws)))
    weights = np.exp(logs - np.max(logs))
    return np.average(draws, 0, weights), 2 * np.linalg.norm(weights) / weights.sum()


def check(name, mesh):
    arguments = jax.random.key(0), 0.5
    program = jax.jit(with_gradient(name, mesh=mesh)).lower(*arguments).compile()
    text = program.as_text()
    assert f"num_partitions={mesh.size}" in text
    assert _REDUCTION.search(text) or _MOVEMENT.search(text), "every device does all the work"
    lines = [] if name == "importance.sample" else in_loops(text)
    reduced, moved = exchanged(lines, _REDUCTION), exchanged(lines, _MOVEMENT)
    print(name, "reduces", max(reduced, default=0), "and moves", max(moved, default=0))

    result, gradient = program(*arguments)
    alone, expected_gradient = jax.jit(with_gradient(name))(*arguments)
    assert result.status == alone.status, (result, alone)
    (value, error), (expected, other_error) = summary(result), summary(alone)
    error = np.hypot(error, other_error) + np.spacing(np.abs(expected))
    assert np.all(np.abs(value - expected) <= 4 * error), (value, expected, error)
    if gradient is not None:
        # In these problems a gradient's error is at most 2.5 times that of the value.
        assert abs(gradient - expected_gradient) <= 10 * error + 1e-4, (gradient, expected_gradient)
    assert name in FITS or max(reduced + moved, default=0) <= _SMALL
    is_apart = name.startswith(("mcmc", "mrf")) and name != "mcmc.DifferentialEvolution"
    assert not (is_apart and max(moved, default=0) >= 64), "chains move"


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(name, jax.make_mesh((jax.device_count() // 2, 2), ("rows", "columns")))
