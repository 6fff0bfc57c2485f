"""Runs methods on the problems of a range of seeds, and holds the outcomes to the targets."""

import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxmc
from calibration.generated.methods import METHODS, Answer
from calibration.generated.parts import cast, describe
from calibration.generated.problems import FAMILIES, Problem, draw_problem, family_of

MAX_WRONG = 0.002  # of all runs: ok, and over 5 errors off
MIN_COVERAGE = 0.92  # of the ok runs
MAX_FALSE_ALARMS = 0.03  # of the benign runs
SIGNIFICANCE = 1e-3


class Run(NamedTuple):
    seed: int
    family: str
    method: str
    model: str
    answer: Answer
    value: float
    stderr: float
    status: int
    details: dict[str, Any]  # those that are one number
    precision: str
    seconds: float  # of CPU
    compile_seconds: float  # 0, but for the first run of a family and method

    @property
    def error(self) -> float:
        return abs(self.value - self.answer.value)

    def is_within(self, num_errors: float) -> bool:
        """Allow for two floats of rounding, which the problem's own functions may add."""
        rounding = 2 * float(np.finfo(self.precision).eps) * self.answer.magnitude
        return self.error <= num_errors * self.stderr + rounding

    @property
    def is_wrong(self) -> bool:
        return self.status == 0 and not self.is_within(5)

    @property
    def is_false_alarm(self) -> bool:
        return self.status != 0 and self.answer.is_benign

    @property
    def causes(self) -> list[str]:
        """The named checks that failed."""
        return [name for name, x in self.details.items() if x is True]

    def __str__(self) -> str:
        kind = "WRONG" if self.is_wrong else "FALSE ALARM" if self.is_false_alarm else "fine"
        option = " --float64" if self.precision == "float64" else ""
        return (
            f"{kind} {self.method}, {self.family}{' (benign)' * bool(self.answer.is_benign)}: "
            f"{self.value:.8g} ± {self.stderr:.2g} {jaxmc.Status(self.status).name}, "
            f"{''.join(f'{name}, ' for name in self.causes)}"
            f"exact {self.answer.value:.8g}; {self.model} {self.answer.description}\n"
            f"    python -m calibration.generated --first {self.seed} --count 1 "
            f"--methods {self.method}{option}"
        )


def _run_method(
    method: str, problems: list[Problem], precision: str, is_bare: bool
) -> Iterator[Run]:
    """Run problems of one family in turn. Under `vmap` each would pay for every branch."""
    family, dtype = problems[0].family, np.dtype(precision).type

    def call(seed: jax.Array, parameters: tuple) -> tuple[Any, ...]:
        estimate = METHODS[method].run(family, jax.random.key(seed), parameters)
        details = {name: x for name, x in estimate.details.items() if not np.ndim(x)}
        return estimate.value, estimate.stderr, estimate.status, details

    def bare(*arguments: Any) -> tuple[Any, ...]:
        with warnings.catch_warnings(action="ignore", category=jaxmc.MonteCarloWarning):
            try:
                return call(*jax.device_put(arguments))
            except jaxmc.MonteCarloError as error:
                status = jaxmc.Status[str(error).partition(":")[0]]
                return np.float32(np.nan), np.float32(np.nan), np.int32(status), {}

    compiled = bare if is_bare else None
    for problem in problems:
        arguments = np.uint32(problem.seed), cast(problem.parameters, dtype)
        with jax.enable_x64(precision == "float64"):
            start = time.process_time()
            compiled = compiled or jax.jit(call).lower(*arguments).compile()
            ready = time.process_time()
            outcome = jax.tree.map(lambda x: x.item(), compiled(*arguments))
            times = time.process_time() - ready, ready - start
        answer = METHODS[method].answer(problem, float(np.finfo(precision).eps))
        model = describe(problem.parameters.model)
        yield Run(problem.seed, family.name, method, model, answer, *outcome, precision, *times)


def run_all(
    seeds: Iterable[int],
    methods: Collection[str] = (),
    families: Collection[str] = (),
    precision: str = "float32",
    is_bare: bool = False,
) -> Iterator[Run]:
    """Run every method that applies to the problem of each seed, or only those that are named."""
    drawn = [(seed, family_of(seed)) for seed in seeds]
    for family in FAMILIES:
        wanted = [name for name in family.methods if name in (methods or METHODS)]
        if wanted and (not families or family.name in families):
            problems = [draw_problem(seed) for seed, own in drawn if own is family]
            for method in wanted if problems else ():
                yield from _run_method(method, problems, precision, is_bare)


class Share(NamedTuple):
    count: int
    total: int

    def exceeds(self, limit: float, allowing_for_chance: bool) -> bool:
        if allowing_for_chance:
            return stats.binom.sf(self.count - 1, self.total, limit) < SIGNIFICANCE
        return self.count > limit * self.total

    def __str__(self) -> str:
        return f"{self.count / self.total:.2%} ({self.count}/{self.total})" if self.total else ""


class Summary(NamedTuple):
    num_problems: int
    wrong: Share
    covered: Share
    false_alarms: Share
    width: float  # the median of stderr / |error| on benign runs, scaled so that an exact bar has 1
    seconds: float
    compile_seconds: float

    @classmethod
    def of(cls, runs: list[Run]) -> "Summary":
        passed = [run for run in runs if run.status == 0]
        benign = [run for run in runs if run.answer.is_benign]
        widths = [r.stderr / r.error for r in passed if r.answer.is_benign and r.error > 0]
        return cls(
            len({run.seed for run in runs}),
            Share(sum(run.is_wrong for run in runs), len(runs)),
            Share(sum(run.is_within(1.96) for run in passed), len(passed)),
            Share(sum(run.is_false_alarm for run in benign), len(benign)),
            stats.norm.ppf(0.75) * np.median(widths) if widths else np.nan,
            sum(run.seconds for run in runs),
            sum(run.compile_seconds for run in runs),
        )

    def missed_targets(self, allowing_for_chance: Collection[str] = ()) -> list[str]:
        uncovered = Share(self.covered.total - self.covered.count, self.covered.total)
        targets = {
            "wrong": (self.wrong, MAX_WRONG),
            "coverage": (uncovered, 1 - MIN_COVERAGE),
            "false alarms": (self.false_alarms, MAX_FALSE_ALARMS),
        }
        return [
            name
            for name, (share, limit) in targets.items()
            if share.exceeds(limit, allowing_for_chance=name in allowing_for_chance)
        ]
