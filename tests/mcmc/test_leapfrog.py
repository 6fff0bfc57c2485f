import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.mcmc._kernels.leapfrog import Dynamics, leapfrog
from jaxmc.mcmc._warmup.metric import Metric

METRIC = Metric(np.array([[0.5], [2.0]]), np.array([[1.0, 0.0], [0.6, 0.8]]))
QUARTIC = Dynamics(lambda x: (-jnp.sum(x**4, 0) / 4, -(x**3)), METRIC)
START = np.array([0.7, -0.4, 0.3, 1.1])  # the position, then the momentum


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def trajectory(phase, size, steps, dynamics=QUARTIC):
    x, momentum = jnp.reshape(phase, (2, -1, 1))
    start = dynamics.at_rest(x, *dynamics.value_and_gradient(x))._replace(momentum=momentum)
    end = leapfrog(dynamics, start, size, steps)
    return jnp.concatenate([end.x, end.momentum]).ravel(), end.energy_error(start)[0]


def test_it_is_reversible():
    there = trajectory(START, 0.1, 10)[0]
    assert np.linalg.norm(there - START) > 1
    np.testing.assert_allclose(trajectory(there, -0.1, 10)[0], START, atol=1e-12)


def test_it_keeps_volumes():
    jacobian = jax.jacfwd(lambda phase: trajectory(phase, 0.1, 10)[0])(START)
    np.testing.assert_allclose(np.linalg.det(jacobian), 1, atol=1e-12)


def test_its_energy_error_is_of_second_order():
    coarse, fine = (trajectory(START, 1 / steps, steps)[1] for steps in (100, 200))
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.01)


def test_an_oscillator_turns_a_quarter_in_a_quarter_period():
    oscillator = Dynamics(lambda x: (-jnp.sum(x**2, 0) / 18, -x / 9), Metric(np.array([[3.0]])))
    end = trajectory(np.array([3.0, 0.0]), np.pi / 2000, 1000, oscillator)[0]
    np.testing.assert_allclose(end, [0, -1], atol=1e-5)


def test_many_steps_at_once_are_single_steps_in_turn():
    phase = START
    for _ in range(5):
        phase = trajectory(phase, 0.1, 1)[0]
    np.testing.assert_allclose(trajectory(START, 0.1, jnp.int32(5))[0], phase, atol=1e-12)
