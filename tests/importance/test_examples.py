import math

import numpy as np
import pytest

from examples import fitted_proposal, reliable_design, variational_autoencoder
from tests.helpers import assert_estimates

pytestmark = pytest.mark.usefixtures("leaves_a_picture")


@pytest.mark.slow
def test_fitted_proposal(tmp_path):
    errors = fitted_proposal.main(small=True, path=tmp_path / "plot.png")
    assert errors["fitted proposal"][-1] < min(0.005, errors["plain Monte Carlo"][-1] / 10)
    assert (tmp_path / "plot.png").stat().st_size > 10_000


@pytest.mark.slow
def test_reliable_design():
    found, best = reliable_design.main(small=True)
    np.testing.assert_allclose(found, best, rtol=0.01)
    log_limit = math.log(reliable_design.LIMIT)
    assert reliable_design.exact_log_failure(found) == pytest.approx(log_limit, abs=0.05)


@pytest.mark.slow
def test_flow_proposal():
    from examples import flow_proposal

    fit, estimate = flow_proposal.main(small=True)
    assert fit.history[-1] < fit.history[0] / 3
    assert_estimates(estimate, 0.5, 0.012)


@pytest.mark.slow
def test_variational_autoencoder():
    untrained, rough, bound, true = variational_autoencoder.main(small=True).values()
    assert untrained < true - 1 and rough < bound
    assert true - 0.1 < bound < true + 0.01
