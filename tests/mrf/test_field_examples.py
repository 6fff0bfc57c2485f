import numpy as np
import pytest

from examples import image_denoising, ising_transition, learned_couplings

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("leaves_a_picture")]


def test_the_cold_lattice_follows_onsager():
    np.testing.assert_allclose(ising_transition.onsager(1 / 0.6), [-1.909086, 0.973609], atol=1e-6)
    temperatures, (cold, _, hot) = ising_transition.main(small=True)
    assert np.all(np.abs(cold.value - ising_transition.onsager(temperatures[0])) < 4 * cold.stderr)
    assert hot.value[1] < 0.3


def test_denoising_mends_most_pixels():
    before, after = image_denoising.main(small=True)
    assert after < before / 3


def test_couplings_are_learned_to_the_noise_of_the_data():
    assert learned_couplings.main(small=True) < 2.5 / np.sqrt(6400)
