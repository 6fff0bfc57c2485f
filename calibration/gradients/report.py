"""Runs the gradient problems of a range of seeds, and holds the outcomes to the targets."""

import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxmc
from calibration.generated import report
from calibration.generated.methods import Answer
from calibration.generated.parts import cast, describe, rounded
from calibration.generated.report import Share
from calibration.gradients import functions, simulators
from calibration.gradients.problem import Problem

MAX_WITHHELD = 0.05  # of all runs: flagged or refused

STRUCTURES: dict[str, type[Problem]] = {
    "smooth": functions.Smooth,
    "call": functions.Call,
    "threshold": functions.Threshold,
    "argmax": functions.Argmax,
    "searchsorted": functions.Searchsorted,
    "digitize": functions.Digitize,
    "remainder": functions.Remainder,
    "signbit": functions.Signbit,
    "floor": functions.Floor,
    "wave": functions.Wave,
    "noisy_count": functions.NoisyCount,
    "narrow_component": functions.NarrowComponent,
    "product": functions.Product,
    "root": functions.Root,
    "tail_loss": functions.TailLoss,
    "stepped_density": functions.SteppedDensity,
    "failure": functions.Failure,
    "value_at_risk": functions.ValueAtRisk,
    "detector": simulators.Detector,
    "defaults": simulators.Defaults,
    "shopper": simulators.Shopper,
    "weather": simulators.Weather,
    "ratings": simulators.Ratings,
    "branching": simulators.Branching,
    "household": simulators.Household,
    "counter": simulators.Counter,
    "waiting": simulators.Waiting,
    "barrier": simulators.Barrier,
    "claims": simulators.Claims,
    "defects": simulators.Defects,
    "grades": simulators.Grades,
    "tiers": simulators.Tiers,
}
# Each gives a function of t that returns an estimate. "value" checks the exact answers themselves.
MODES: dict[str, Callable] = {
    "forward": lambda estimator: jaxmc.gradient(estimator, mode="forward"),
    "reverse": lambda estimator: jaxmc.gradient(estimator, mode="reverse"),
    "value": lambda estimator: estimator,
}
_NOTHING = np.nan, np.nan, int(jaxmc.Status.NONFINITE_GRADIENT)  # stands for an error at trace time


def structure_of(seed: int) -> str:
    return list(STRUCTURES)[seed % len(STRUCTURES)]


def draw_problem(seed: int) -> Problem:
    return rounded(STRUCTURES[structure_of(seed)].of(np.random.default_rng(seed)))


class Run(report.Run):
    """Its family is the structure, and its method the mode."""

    @property
    def is_refused(self) -> bool:
        return bool(np.isnan(self.value))

    def __str__(self) -> str:
        kinds = {"WRONG": self.is_wrong, "REFUSED": self.is_refused, "FLAGGED": self.status}
        kind = next((name for name, holds in kinds.items() if holds), "fine")
        status = self.answer.description or jaxmc.Status(self.status).name
        option = " --float64" if self.precision == "float64" else ""
        return (
            f"{kind} {self.family}: {self.value:.6g} ± {self.stderr:.2g} {status}, "
            f"exact {self.answer.value:.6g}; {self.model}\n"
            f"    python -m calibration.gradients --first {self.seed} --count 1 "
            f"--mode {self.method}{option}"
        )


def _run_structure(name: str, seeds: list[int], mode: str, precision: str) -> Iterator[Run]:
    def call(seed: jax.Array, problem: Problem) -> tuple[jax.Array, ...]:
        estimate = MODES[mode](lambda t: problem.estimate(jax.random.key(seed), t))(problem.at)
        return estimate.value, estimate.stderr, estimate.status

    compiled, refusal = None, ""
    for seed in seeds:
        problem = draw_problem(seed)
        arguments = np.uint32(seed), cast(problem, np.dtype(precision).type)
        with jax.enable_x64(precision == "float64"):
            start = time.process_time()
            if not (compiled or refusal):
                with warnings.catch_warnings(action="ignore", category=jaxmc.MonteCarloWarning):
                    try:
                        compiled = jax.jit(call).lower(*arguments).compile()
                    except (ValueError, TypeError, NotImplementedError) as error:
                        refusal = f"{error!r:.400}"
            ready = time.process_time()
            found = [x.item() for x in compiled(*arguments)] if compiled else _NOTHING
            times = time.process_time() - ready, ready - start
        exact = problem.exact_value() if mode == "value" else problem.exact_slope()
        numbers = ", ".join(f"{field}={describe(x)}" for field, x in vars(problem).items())
        answer = Answer(exact, abs(exact), True, refusal)
        yield Run(seed, name, mode, numbers, answer, *found, {}, precision, *times)


def run_all(
    seeds: Iterable[int],
    structures: Collection[str] = (),
    mode: str = "forward",
    precision: str = "float32",
) -> Iterator[Run]:
    """Run the problem of each seed, or only those of the structures that are named."""
    seeds = list(seeds)
    for name in structures or STRUCTURES:
        yield from _run_structure(
            name, [x for x in seeds if structure_of(x) == name], mode, precision
        )
        jax.clear_caches()  # or the programs of all structures pile up in memory


class Summary(NamedTuple):
    scores: report.Summary
    flagged: Share
    flagged_and_off: int  # over 5 errors, which plain `jax.grad` would return as they are
    refused: Share

    @classmethod
    def of(cls, runs: list[Run]) -> "Summary":
        flagged = [run for run in runs if run.status and not run.is_refused]
        return cls(
            report.Summary.of(runs),
            Share(len(flagged), len(runs)),
            sum(not run.is_within(5) for run in flagged),
            Share(sum(run.is_refused for run in runs), len(runs)),
        )

    def missed_targets(self, allowing_for_chance: bool) -> list[str]:
        missed = self.scores.missed_targets(("wrong", "coverage") * allowing_for_chance)
        is_withheld = self.scores.false_alarms.exceeds(MAX_WITHHELD, allowing_for_chance)
        return [x for x in missed if x != "false alarms"] + ["withheld"] * bool(is_withheld)
