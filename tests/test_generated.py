"""A quick part of `python -m calibration.generated`, and checks of its exact answers."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

from calibration.generated import shapes
from calibration.generated.frames import Density
from calibration.generated.methods import Answer
from calibration.generated.problems import FAMILIES, draw_problem, family_of
from calibration.generated.report import Run, Summary, run_all

TARGETS = ("wrong", "coverage", "false alarms")


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("family", "methods"),
    [
        ("pole", ["plain", "qmc"]),
        pytest.param("digital", ["qmc", "tolerance"], marks=pytest.mark.slow),
        pytest.param("losses", ["plain", "quantile", "importance"], marks=pytest.mark.slow),
        ("lasso", ["mcmc", "rejection", "weighted"]),
        pytest.param("lasso", ["annealing"], marks=pytest.mark.slow),
        ("mixture", ["mcmc"]),
    ],
)
def test_generated_problems_meet_the_targets(family, methods):
    runs = list(run_all(range(600), methods, [family]))
    failures = "\n".join(str(run) for run in runs if run.is_wrong or run.is_false_alarm)
    assert not Summary.of(runs).missed_targets(allowing_for_chance=TARGETS), failures


@pytest.mark.parametrize(
    ("term", "law"),
    [
        (shapes.Normal(), stats.norm()),
        (shapes.Student(2.5), stats.t(2.5)),
        (shapes.Gamma(0.25), stats.gamma(0.25)),
        (shapes.Beta(0.3, 1.2), stats.beta(0.3, 1.2)),
    ],
)
def test_quadrature_matches_closed_forms(term, law):
    marginal = shapes.marginal((term,))
    assert marginal.mean(np.square) == pytest.approx(law.moment(2), rel=1e-9)
    for mass in (0.9, 0.3, 1e-7):
        point = law.isf(mass)
        assert marginal.point_with_mass_above(mass) == pytest.approx(point, rel=1e-8)
        beyond = marginal.split([point]).mean(lambda z, point=point: z > point)
        assert beyond == pytest.approx(mass, rel=1e-6)


def _first_problem(family):
    return draw_problem(next(seed for seed in range(1000) if family_of(seed) is family))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_model_is_the_law_of_the_exact_answer(family):
    """The density of x, carried to z by its Jacobian, is the product of the marginals."""
    problem = _first_problem(family)
    model, marginals = problem.parameters.model, problem.marginals
    with jax.enable_x64():
        model = jax.tree.map(jax.numpy.asarray, model)
        if not isinstance(model, Density):
            draws = jax.jit(lambda key: model.distribution().sample(key, (4000,)))
            z = jax.jit(jax.vmap(model.latent))(draws(jax.random.key(0)))
            for column, marginal in zip(np.asarray(z).T, marginals, strict=False):
                assert stats.kstest(marginal.survival(column), "uniform").pvalue > 1e-4
            return
        x = problem.parameters.guess.start
        vector, unravel = ravel_pytree(x)
        jacobian = jax.jit(jax.jacfwd(lambda v: model.latent(unravel(v))))(vector)
        z, log_kernel = np.asarray(jax.jit(model.latent)(x)), float(jax.jit(model.log_kernel)(x))
    found = log_kernel - problem.parameters.model.log_kernel_integral(marginals, family.size)
    shaped = [m.log_density(z[i]) - np.log(m.normalizer) for i, m in enumerate(marginals)]
    expected = sum(shaped) + stats.norm.logpdf(z[len(shaped) :]).sum()
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-6)


def _runs(errors, status=0):
    answer = Answer(0.0, 0.0, True, "")
    return [
        Run(i, "", "", "", answer, x, 1.0, status, {}, "float32", 0, 0)
        for i, x in enumerate(errors)
    ]


def test_each_target_can_be_missed():
    honest = special.ndtri(np.linspace(0.0005, 0.9995, 1000))
    assert Summary.of(_runs(honest)).missed_targets() == []
    assert Summary.of(_runs(honest)).width == pytest.approx(1, abs=0.01)
    assert Summary.of(_runs([*honest, 6, 6, np.nan])).missed_targets() == ["wrong"]
    assert Summary.of(_runs(1.2 * honest)).missed_targets() == ["coverage"]
    assert Summary.of(_runs(honest) + _runs([9] * 40, 1)).missed_targets() == ["false alarms"]
