"""An interval that holds a tiny part of its tail."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import distributions as dist


@pytest.mark.parametrize(("loc", "scale"), [(5892.8, 782.0), (0.0, 2000.0), (0.3, 0.01)])
def test_the_density_and_its_slope_keep_their_digits(loc, scale):
    def ours(scale):
        return dist.Truncated(dist.Cauchy(loc, scale), 0.0, 1.0).log_prob(0.25)

    def exact(scale):
        law = stats.cauchy(loc, scale)
        return law.logpdf(0.25) - np.log(law.cdf(1) - law.cdf(0))

    value, slope = jax.value_and_grad(ours)(scale)
    assert value == pytest.approx(exact(scale), abs=1e-5)
    assert slope * scale == pytest.approx(
        (exact(1.001 * scale) - exact(0.999 * scale)) / 0.002, abs=1e-4
    )
