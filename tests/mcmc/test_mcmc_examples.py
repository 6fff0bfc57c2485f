import numpy as np
import pytest

from examples import demo, energy_model, prior_sensitivity
from tests.helpers import assert_estimates, assert_mean


@pytest.mark.slow
def test_demo():
    (*estimates, batch), (*exact, answers) = demo.main(small=True)
    for estimate, answer, bound in zip(estimates, exact, [1.4e-9, 1e-8, 0.02, 0.01], strict=True):
        assert_estimates(estimate, answer, max_stderr=bound)
    z = (batch.value - answers) / batch.stderr
    assert_mean(np.stack([z, z**2], axis=1), [0, 1], max_stderr=0.2)


@pytest.mark.slow
def test_prior_sensitivity(leaves_a_picture):
    assert_estimates(*prior_sensitivity.main(small=True), max_stderr=0.04)


@pytest.mark.slow
def test_energy_model_matches_the_moments_of_its_data(leaves_a_picture):
    assert np.abs(energy_model.main(small=True)).max() < 1
