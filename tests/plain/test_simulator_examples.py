"""The examples that differentiate a simulator."""

import numpy as np
import pytest

from examples import barrier, epidemic, heston

pytestmark = pytest.mark.slow


def test_hestons_greeks_are_those_of_its_euler_scheme(leaves_a_picture):
    rows = heston.main(small=True)
    assert len(rows) == 5
    for value, stderr, scheme, error, exact in rows.values():
        assert abs(value - scheme) < 4 * np.hypot(stderr, error) < 0.4 * abs(exact)
        assert abs(scheme - exact) < 4 * error + 0.05 * abs(exact)  # the bias of 50 steps


def test_a_barriers_greeks_match_quadrature(leaves_a_picture):
    slopes, exact = barrier.main(small=True)
    assert np.all(slopes.ok)
    for name, x in exact.items():
        assert np.all(abs(slopes.value[name] - x) < 4 * slopes.stderr[name])
        assert np.all(slopes.stderr[name] < 0.15 * abs(x).max())


def test_an_epidemics_rates_are_recovered(leaves_a_picture):
    fitted = epidemic.main(small=True)
    for name, rate in epidemic.TRUE_RATES.items():
        assert abs(fitted[name] / rate - 1) < 0.15
