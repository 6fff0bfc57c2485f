"""What a fit does not find, lines into the tails do."""

import jax
import numpy as np
import pytest

from calibration.generated.methods import METHODS
from calibration.generated.parts import cast
from calibration.generated.problems import draw_problem

SECOND_REGIONS = [("probability", seed) for seed in (2936, 6433)]
SLIVERS_AT_A_WALL = [("integrate", seed) for seed in (534, 2271, 4785)]


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
@pytest.mark.parametrize(("method", "seed"), SECOND_REGIONS + SLIVERS_AT_A_WALL)
def test_the_error_bar_holds_a_region_that_the_fit_lost(method, seed):
    problem, (_, run, answer) = draw_problem(seed), METHODS[method]
    estimate = run(problem.family, jax.random.key(seed), cast(problem.parameters, np.float32))
    assert abs(estimate.value - answer(problem, 1e-7).value) < 4 * estimate.stderr
