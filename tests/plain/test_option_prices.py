import pytest

from examples.option_prices import main


@pytest.mark.slow
def test_prices_and_sensitivities_match_black_scholes(leaves_a_picture):
    rows = main(small=True)
    assert len(rows) == 8
    for *_, value, stderr, exact in rows:
        assert abs(value - exact) < 4 * stderr < 0.05 * max(abs(exact), 1)
