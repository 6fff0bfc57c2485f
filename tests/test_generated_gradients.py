"""A quick part of `python -m calibration.gradients`, and checks of its exact answers."""

import numpy as np
import pytest

from calibration.gradients.report import STRUCTURES, Summary, draw_problem, run_all


def test_exact_slopes_are_those_of_the_exact_values():
    for seed in range(10 * len(STRUCTURES)):
        problem = draw_problem(seed)
        step = 1e-5 * min(problem.scale, abs(problem.at) or np.inf)
        change = problem.exact(problem.at + step) - problem.exact(problem.at - step)
        rounding = 1e-14 * max(1, abs(problem.exact(problem.at))) / step
        np.testing.assert_allclose(
            problem.exact_slope() / problem.gain, change / (2 * step), 1e-4, rounding, err_msg=seed
        )


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_exact_values_are_those_of_the_estimates(structure):
    runs = list(run_all(range(30 * len(STRUCTURES)), [structure], "value"))
    assert all(run.is_within(5) for run in runs), "\n".join(map(str, runs))
    assert not Summary.of(runs).missed_targets(allowing_for_chance=True)
