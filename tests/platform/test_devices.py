import json
import socket

import jax
import numpy as np
import pytest

from tests.platform.methods import METHODS
from tests.platform.processes import finish, run, started

WITHOUT_MESH = {
    "quantile",
    "sample",
    "rejection.find_log_bound",
    "rejection.fit_proposal",
    "importance.events",
    "importance.lower_bound",
    "importance.probability/frugal",
}
QUICK = ["expectation", "mcmc.RandomWalk"]


@pytest.mark.heavy
def test_eight_devices_agree_with_one_and_exchange_little():
    assert run("-m", "tests.platform.spread", *QUICK, devices=8).count("reduces") == len(QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(METHODS) - WITHOUT_MESH - set(QUICK)))
def test_every_method_on_eight_devices(name):
    assert name in run("-m", "tests.platform.spread", name, devices=8)


@pytest.mark.platform
def test_two_processes_agree_with_one(tmp_path):
    from tests.platform.two_hosts import results

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def host(index):
        return started("-m", "tests.platform.two_hosts", index, port, tmp_path / "two", devices=2)

    with host(0) as first, host(1) as second:
        printed = [finish(process)[0] for process in (first, second)]
    a, b = (json.loads(out.partition("results ")[2].splitlines()[0]) for out in printed)
    assert a == b
    alone = results(None, tmp_path / "one")
    np.testing.assert_allclose(a["last draws"], alone["last draws"], atol=1e-4)
    for name in ("expectation", "mcmc.RandomWalk"):  # chunks, and so draws, differ with the mesh
        for value, stderr, gradient in (a[name], alone[name]):
            assert abs(value - 1.5) < 4 * stderr < 0.25 and abs(gradient - 3) < 10 * stderr


def test_a_list_of_devices_is_not_a_mesh():
    with pytest.raises(TypeError, match="jax.make_mesh"):
        METHODS["mcmc.sample"](jax.random.key(0), 0.5, 1, jax.devices())
