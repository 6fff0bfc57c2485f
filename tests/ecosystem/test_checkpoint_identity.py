"""Another function is refused, though it agrees wherever the chains are. The same one never is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import checkpoint, mcmc
from jaxmc.checkpoint import CheckpointError, _identity
from jaxmc.checkpoint._probes import probes

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")  # the runs are short
KEY = jax.random.key(0)
OPTIONS = {"kernel": mcmc.RandomWalk(1.5), "num_warmup": 0, "num_draws": 50}
DATA = np.random.default_rng(0).normal(size=100).astype(np.float32)


def normal(x):
    return -jnp.sum(x**2) / 2


def on_host(fn):
    result = jax.ShapeDtypeStruct((), bool)
    return lambda x: jax.pure_callback(fn, result, x, vmap_method="sequential")


def fragile(x):
    if np.abs(x).max() > 4.5:
        raise ValueError("outside the table")
    return x[0] > 0


@pytest.fixture(scope="module")
def state():
    return mcmc.sample(KEY, normal, jnp.zeros(2), **OPTIONS).state


def compare(state, old, new, **changes):
    saved = _identity.fingerprints({"log_density": normal, "f": old}, state) | changes
    _identity.check_fingerprints("run", {"f": new}, state, saved)


OTHERS = {
    "threshold": (lambda x: x[0] > 4.0, lambda x: x[0] > 4.00001),
    "far threshold": (lambda x: x[0] > 1e4, lambda x: x[0] > 2e4),
    "coordinate": (lambda x: x[0] > 5, lambda x: x[1] > 5),
    "any or all": (lambda x: jnp.any(x > 5), lambda x: jnp.all(x > 5)),
    "narrow gap": (lambda x: x[0] > 5, lambda x: (x[0] > 5) & (jnp.abs(x[0] - 6) > 1e-4)),
    "payoff": (lambda x: jax.nn.relu(x[0] - 5), lambda x: jax.nn.relu(x[0] - 5) ** 2),
    "truncation": (normal, lambda x: jnp.where(x[0] < 8, normal(x), -jnp.inf)),
    "small beside large": (lambda x: x * np.array([1e9, 1]), lambda x: x * np.array([1e9, 2])),
    "names": (lambda x: {"a": x}, lambda x: {"b": x}),
    "on the host": (on_host(lambda x: x[0] > 4), on_host(lambda x: x[0] > 4.5)),
}
SAME = {
    "jit": (lambda x: x[0] > 4, jax.jit(lambda x: x[0] > 4)),
    "argument": (lambda x: x[0] > 4, Partial(lambda c, x: x[0] > c, jnp.float32(4))),
    "rewritten": (normal, lambda x: -0.5 * x @ x),
    "data in another order": (lambda x: normal(x[0] - DATA), lambda x: normal(x[0] - DATA[::-1])),
    "unused": (lambda x: (x > 4, x + 1)[0], lambda x: (x > 4, x + 2)[0]),
    "random": 2 * (lambda x: x + jax.random.normal(KEY),),
    "failing at a probe": 2 * (on_host(fragile),),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_function_is_refused(state, name):
    with pytest.raises(CheckpointError, match="another model or run: f "):
        compare(state, *OTHERS[name])


@pytest.mark.parametrize("name", SAME)
def test_the_same_function_is_accepted(state, name):
    compare(state, *SAME[name])


def test_another_jax_may_trace_and_round_differently(state):
    elsewhere = {"system": "another"}
    compare(state, lambda x: x[0] > 4, lambda x: ~(x[0] <= 4), **elsewhere)
    compare(state, normal, lambda x: jnp.log(jnp.exp(normal(x))), **elsewhere)
    with pytest.raises(CheckpointError, match="other values near"):
        compare(state, lambda x: x[0] > 4, lambda x: ~(x[0] <= 5), **elsewhere)


def test_a_changed_closure_is_another_function(state):
    levels = [5.0]
    functions = {"log_density": normal, "f": lambda x: x[0] > levels[0]}
    saved = _identity.fingerprints(functions, state)
    levels[0] = 6.0
    with pytest.raises(CheckpointError, match="another model"):
        _identity.check_fingerprints("run", functions, state, saved)


def test_rare_events_of_spins_are_told_apart(state):
    spins = np.random.default_rng(0).choice(np.int8([-1, 1]), (40, 32))
    state = dataclasses.replace(state, current=state.current._replace(position=spins))
    with pytest.raises(CheckpointError, match="other values near"):
        compare(state, lambda s: s.min() == 1, lambda s: s.max() == -1)


def test_the_probes_of_stored_checkpoints_stay_where_they_are():
    points = probes({"n": np.int32([1, 2, 5]), "x": np.float32([[0, 1, 2], [1, 5, 3]])}, 3, 16.0)
    np.testing.assert_allclose(
        points["x"], [[1.214, 7.49231, 2.0], [-0.122251, 17.9846, 3.0]], rtol=1e-5
    )
    assert points["n"].tolist() == [12, 5, 2]


@pytest.mark.parametrize(
    "name", ["f", *(pytest.param(x, marks=pytest.mark.slow) for x in ("store", "log_density"))]
)
def test_a_directory_with_another_tail_is_refused(tmp_path, name):
    def run(level):
        functions = {"log_density": normal, name: lambda x: x > level}
        if name == "log_density":
            functions[name] = lambda x: jnp.where(x < level, normal(x), -jnp.inf)
        method = checkpoint.expectation if name == "f" else checkpoint.sample
        return method(KEY, init=0.0, directory=tmp_path, **functions, **OPTIONS)

    assert run(4.0).state.step == run(4.0).state.step == 50
    with pytest.raises(CheckpointError, match=f"another model or run: {name} has other"):
        run(4.5)
