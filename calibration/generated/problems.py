"""Lists the families of problems, and draws the problem of a seed."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from calibration.generated.frames import Bounded, Density, Guess, Hierarchy, Rotated, Scalar
from calibration.generated.inputs import Assorted, Normals, Uniform
from calibration.generated.parts import Array, Rng, log_uniform, rounded
from calibration.generated.payoffs import (
    Axis,
    Growth,
    Hinge,
    Linear,
    Margin,
    Moments,
    Payoff,
    Pole,
    Rising,
    Sigmoid,
    Square,
    Step,
)
from calibration.generated.quadrature import Marginal
from calibration.generated.shapes import (
    Beta,
    Component,
    Gamma,
    Kink,
    Normal,
    Skew,
    SoftWall,
    Student,
    Wall,
)


@dataclasses.dataclass(frozen=True)
class Family:
    """The static half of a problem. Each of its methods costs one compilation."""

    name: str
    share: int  # of the seeds, and less where runs are slow
    size: int
    draw_model: Callable[[Rng, int], Any]
    terms: tuple[tuple, ...]  # of `f`, for each shaped coordinate
    methods: tuple[str, ...]
    num_samples: int = 2**14
    scatters_starts: bool = False


def _density(frame: type, *terms: tuple) -> Callable[[Rng, int], Density]:
    return partial(Density.draw, frame=frame, terms=terms)


SMOOTH = (Linear, Square, Sigmoid)
GROWING = (*SMOOTH, Growth)
ROUGH = (Linear, Square, Step, Hinge)

FAMILIES = (
    Family("smooth", 8, 100, Normals.draw, (GROWING, SMOOTH), ("plain", "qmc", "antithetic"), 4096),
    Family(
        "digital", 14, 3, Normals.draw, ((Linear, Step), (Linear, Growth)), ("qmc", "tolerance")
    ),
    Family(
        "losses",
        14,
        8,
        Normals.draw,
        (ROUGH, ROUGH),
        ("plain", "qmc", "antithetic", "tolerance", "quantile", "importance", "probability"),
    ),
    Family(
        "pole", 18, 1, Uniform.draw, ((Linear, Pole, Step, Hinge),), ("plain", "qmc", "antithetic")
    ),
    Family(
        "assorted",
        6,
        6,
        Assorted.draw,
        (ROUGH, SMOOTH),
        ("plain", "antithetic", "tolerance", "quantile", "probability"),
        20_000,
    ),
    Family(
        "lasso",
        14,
        1,
        _density(Scalar, (Normal, Kink, SoftWall, Wall)),
        (ROUGH,),
        ("mcmc", "annealing", "rejection", "weighted", "integrate"),
    ),
    Family(
        "skewed",
        7,
        5,
        _density(Rotated, (Student, Skew), (Normal, Skew)),
        (SMOOTH, SMOOTH),
        ("mcmc", "chains", "log_normalizer"),
    ),
    Family(
        "mixture",
        7,
        2,
        _density(Rotated, (Normal, Component), (Normal,)),
        (SMOOTH, (Linear,)),
        ("mcmc", "chains", "annealing", "log_normalizer", "rejection", "weighted"),
        scatters_starts=True,
    ),
    Family(
        "bounded",
        7,
        2,
        _density(Bounded, (Gamma,), (Beta,)),
        (ROUGH, SMOOTH),
        ("mcmc", "log_normalizer", "integrate"),
    ),
    Family(
        "funnel", 4, 10, _density(Hierarchy, (Normal,), (Normal,)), (GROWING, SMOOTH), ("mcmc",)
    ),
    Family(
        "large",
        1,
        100,
        _density(Rotated, (Normal, Skew), (Normal, Kink)),
        ((Linear, Square, Hinge), SMOOTH),
        ("mcmc",),
    ),
)


class Parameters(NamedTuple):
    """The traced half of a problem. What no method of the family reads is None."""

    model: Any
    payoff: Payoff
    tolerance: Array
    guess: Guess | None
    rising: Rising | None
    margin: Margin | None

    def f(self, x: Any) -> Array:
        return self.payoff(self.model.latent(x))


@dataclasses.dataclass(frozen=True)
class Problem:
    seed: int
    family: Family
    parameters: Parameters  # float32 numbers, held as float64
    marginals: list[Marginal]
    moments: Moments  # of `f`


def family_of(seed: int) -> Family:
    slots = [family for family in FAMILIES for _ in range(family.share)]
    return slots[np.random.default_rng([seed, 0]).integers(len(slots))]


def draw_problem(seed: int) -> Problem:
    family = family_of(seed)

    def rng(stream: int) -> Rng:
        """Give each part its own numbers, so that a new one leaves the others as they were."""
        return np.random.default_rng([seed, stream])

    model = rounded(family.draw_model(rng(1), family.size))
    marginals = model.marginals()
    spacings = np.finfo(np.float32).eps * (1 + np.array(model.offsets()))
    axes = [Axis(*pair) for pair in zip(marginals, spacings, strict=True)]

    num_latent = len(axes) if isinstance(model, Assorted) else family.size
    payoff = Payoff.draw(rng(2), axes, family.terms, num_latent)
    parameters = Parameters(
        model,
        payoff,
        payoff.scale * log_uniform(rng(3), 0.005, 0.05),
        Guess.draw(rng(4), model.frame, marginals, family.size)
        if hasattr(model, "frame")
        else None,
        Rising.draw(rng(5), axes[0]) if "quantile" in family.methods else None,
        Margin.draw(rng(6), axes) if "probability" in family.methods else None,
    )
    parameters = rounded(parameters)
    return Problem(seed, family, parameters, marginals, parameters.payoff.moments(marginals))
