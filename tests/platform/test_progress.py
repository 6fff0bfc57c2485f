import re
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import distributions as dist
from jaxmc import importance, mcmc
from jaxmc.importance._fitting.budget import stages_for_fit
from tests.helpers import keys
from tests.platform.processes import finish, run, started

OPTIONS = {"kernel": mcmc.RandomWalk(2.0), "num_warmup": 100, "num_draws": 450}


def normal(x):
    return -(x**2) / 2


def finished_bars(capsys):
    """The label and length of each bar that reached its end."""
    lines = [line.rpartition("\r")[2] for line in capsys.readouterr().err.split("\n")]
    found = (re.match(r"([\w-]+): 100%.* (\d+)/\2 ", line) for line in lines)
    return [(match[1], int(match[2])) for match in found if match]


def test_bars_change_no_draw_and_serve_a_whole_batch(capsys):
    def draws(progress):
        def one(key):
            return mcmc.sample(key, normal, 0.0, progress=progress, **OPTIONS).draws

        return np.asarray(jax.vmap(one)(keys(3)))

    quiet = draws(False)
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(draws(True), quiet)
    assert finished_bars(capsys) == [("warm-up", 100), ("sampling", 450)]


@pytest.mark.platform
def test_bars_change_no_draw_of_the_default_kernel():
    a, b = (mcmc.sample(jax.random.key(0), normal, 0.0, progress=on) for on in (False, True))
    np.testing.assert_array_equal(a.draws, b.draws)


@pytest.mark.platform
def test_one_bar_for_a_batch_of_resumed_runs(capsys):
    states = jax.vmap(lambda key: mcmc.sample(key, normal, 0.0, **OPTIONS).state)(keys(3))
    jax.vmap(lambda state: mcmc.resume(state, normal, progress=True).draws)(states)
    assert finished_bars(capsys) == [("sampling", 1000)]


@pytest.mark.platform
def test_bars_change_no_gradient(capsys):
    def moment(scale, progress):
        arguments = jax.random.key(0), jnp.square, lambda x: normal(x / scale), 0.0
        return mcmc.expectation(*arguments, progress=progress, **OPTIONS).value

    quiet, shown = (jax.jit(jax.grad(moment), static_argnums=1)(1.0, on) for on in (False, True))
    assert quiet == shown
    assert finished_bars(capsys) == [("warm-up", 100), ("sampling", 450)]


@pytest.mark.platform
@pytest.mark.parametrize("start", [None, dist.Normal(0.0, 1.0)], ids=["adaptive", "parametric"])
def test_fitting_shows_a_bar_and_gives_the_same_proposal(capsys, start):
    arguments = jax.random.key(0), lambda x: x > 3, dist.Normal(0.0, 1.0), start
    quiet, shown = (importance.fit_proposal(*arguments, progress=on) for on in (False, True))
    assert finished_bars(capsys) == [("fitting", stages_for_fit(30_000).number)]
    jax.tree.map(np.testing.assert_array_equal, quiet.proposal, shown.proposal)


def test_missing_tqdm_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(ImportError, match=r"jaxmc\[progress\]"):
        mcmc.sample(jax.random.key(0), lambda x: normal(x), 0.0, progress=True, **OPTIONS)
    assert signal.getsignal(signal.SIGINT) is handler


ENDLESS = """
import signal, jax, jax.numpy as jnp
from jaxmc import mcmc

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
mesh = jax.make_mesh((2,), ("devices",)) if jax.device_count() > 1 else None
for attempt in range(2):
    try:
        mcmc.sample(jax.random.key(0), jnp.cos, 0.0, kernel=mcmc.RandomWalk(), num_draws=1,
                    num_warmup=2_000_000_000, mesh=mesh, progress=True)
    except KeyboardInterrupt:
        print("stopped")
jax.effects_barrier()
print(jnp.arange(4).sum())
"""


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.platform)])
def test_ctrl_c_stops_a_run_and_leaves_the_process_usable(devices):
    with started("-c", ENDLESS, devices=devices) as process:
        for _ in range(2):
            # A new bar starts at 0, and the next update shows that the loop is under way.
            shown = ""
            while not re.search(r" 0/2000000000.* [1-9]\d*/2000000000", shown, re.DOTALL):
                shown += (line := process.stderr.readline())
                assert line, shown
            process.send_signal(signal.SIGINT)
            sent = time.monotonic()
            assert process.stdout.readline() == "stopped\n"
            assert time.monotonic() - sent < 30  # of hours; it is milliseconds on an idle machine
        assert process.stdout.readline() == "6\n"
        assert "Traceback" not in finish(process)[1]


NOTEBOOK = """
import sys, types

class ZMQInteractiveShell:  # what tqdm looks for to detect a notebook
    config = {"IPKernelApp": {}}

class Widget:
    def __init__(self, desc, total, initial):
        self.desc, self.total, self.n = desc, total, initial
    def update(self, steps):
        self.n += steps
    def close(self):
        print(self.desc, self.n)

import jax, jax.numpy as jnp
from jaxmc._core.runtime.progress import tick

sys.modules["ipykernel.zmqshell"] = types.SimpleNamespace()
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=ZMQInteractiveShell)
sys.modules["tqdm.notebook"] = types.SimpleNamespace(
    IProgress=object, WARN_NOIPYW="", tqdm=Widget, trange=None
)
jax.lax.fori_loop(1, 1001, lambda i, _: tick("sampling", i, 1000), None)
jax.effects_barrier()
"""


@pytest.mark.platform
def test_a_notebook_gets_the_widget():
    assert set(run("-c", NOTEBOOK).splitlines()) == {"sampling 1000"}
