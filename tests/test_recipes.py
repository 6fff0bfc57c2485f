"""The examples that join jaxmc to other libraries. `make test-docs` runs them."""

import pytest

from tests.helpers import assert_estimates, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("leaves_a_picture")]


@pytest.mark.oldest
def test_variational_monte_carlo_nears_the_ground_state_from_above():
    from examples import variational_monte_carlo

    found, exact = variational_monte_carlo.main(small=True)
    assert found.ok and found.stderr < 1e-3
    assert -4 * found.stderr < found.value - exact < 0.003  # untrained, it is 0.18 above


def test_ode_posterior():
    from examples import ode_posterior

    chains, exact = ode_posterior.main(small=True)
    assert_mean(chains.draws.mean(1), exact, max_stderr=2e-3)


def test_numpyro_evidence():
    from examples import numpyro_evidence

    for estimate, exact in zip(*numpyro_evidence.main(small=True), strict=True):
        assert_estimates(estimate, exact, max_stderr=5e-3)
