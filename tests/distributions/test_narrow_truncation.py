"""An interval that holds a tiny part of its tail."""

import numpy as np
import pytest
from scipy import stats

from jaxmc import distributions as dist


@pytest.mark.parametrize(("loc", "scale"), [(5892.8, 782.0), (0.0, 2000.0), (0.3, 0.01)])
def test_the_density_keeps_its_digits(loc, scale):
    law, ours = stats.cauchy(loc, scale), dist.Truncated(dist.Cauchy(loc, scale), 0.0, 1.0)
    exact = law.logpdf(0.25) - np.log(law.cdf(1) - law.cdf(0))
    assert ours.log_prob(0.25) == pytest.approx(exact, abs=1e-5)
