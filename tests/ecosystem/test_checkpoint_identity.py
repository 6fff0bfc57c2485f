"""Another function is refused, though it agrees wherever the chains are. The same one never is."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.tree_util import Partial

import jaxmc
from jaxmc import checkpoint, mcmc
from jaxmc import distributions as dist
from jaxmc._core.jaxpr.primitives import elementwise
from jaxmc.checkpoint import CheckpointError, _system
from jaxmc.checkpoint._codec import decode, encode
from jaxmc.checkpoint._identity import Identity
from jaxmc.checkpoint._probes import probes

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")  # the runs are short
KEY = jax.random.key(0)
OPTIONS = {"kernel": mcmc.RandomWalk(1.5), "num_warmup": 0, "num_draws": 50}
DATA = np.random.default_rng(0).normal(size=100_000).astype(np.float32)
DESIGN = np.stack([1e6 * DATA[:999], 1e5 * DATA[-999:], DATA[:999] > -1], 1, dtype=np.float32)
SYSTEMS = {
    "here": lambda system: system,
    "device": lambda system: system | {"arithmetic": "another"},
    "upgrade": lambda system: system | {"software": system["software"] | {"jax": "0.9"}},
}


def normal(x):
    return -jnp.sum(x**2) / 2


def likelihood(data):
    return lambda x: normal(x[0] - data)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def on_host(fn):
    result = jax.ShapeDtypeStruct((), bool)
    return lambda x: jax.pure_callback(fn, result, x, vmap_method="sequential")


def beside_a_large_term(y):
    return lambda x: -1.4e6 - ((y - x[1]) ** 2).sum() / 2


def fragile(x):
    if np.abs(x).max() > 4.5:
        raise ValueError("outside the table")
    return x[0] > 0


def looping(factor):
    return lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.maximum(y, factor * y - 50), x)


def through_a_reference(level):
    def exceeds(x):
        cell = jax.new_ref(x[0])
        cell[...] -= level
        return cell[...] > 0

    return exceeds


@pytest.fixture(scope="module")
def state():
    return mcmc.sample(KEY, normal, jnp.zeros(2), **OPTIONS).state


def compare(state, old, new, system="here", kernels=(None, None)):
    saved, arrays = Identity({"f": old}, kernels[0]).fingerprint(state), []
    text = json.dumps(encode(saved | {"system": SYSTEMS[system](saved["system"])}, arrays))
    Identity({"f": new}, kernels[1]).check("run", decode(json.loads(text), arrays), state)


Y = np.float32([0.2, 0.5, 0.8])
OTHERS = {
    "threshold": (lambda x: x[0] > 4.0, lambda x: x[0] > 4.001),
    "far threshold": (lambda x: x[0] > 1e4, lambda x: x[0] > 2e4),
    "coordinate": (lambda x: x[0] > 5, lambda x: x[1] > 5),
    "any or all": (lambda x: jnp.any(x > 5), lambda x: jnp.all(x > 5)),
    "narrow gap": (lambda x: x[0] > 5, lambda x: (x[0] > 5) & (jnp.abs(x[0] - 6) > 1e-4)),
    "payoff": (lambda x: jax.nn.relu(x[0] - 5), lambda x: jax.nn.relu(x[0] - 5) ** 2),
    "truncation": (normal, lambda x: jnp.where(x[0] < 6, normal(x), -jnp.inf)),
    "small beside large": (lambda x: x * np.array([1e9, 1]), lambda x: x * np.array([1e9, 2])),
    "names": (lambda x: {"a": x}, lambda x: {"b": x}),
    "signs of the data": (beside_a_large_term(Y), beside_a_large_term(-Y)),
    "one of many data": (likelihood(DATA), likelihood(changed(DATA, 777, DATA[777] + 0.01))),
    "order of the data": (likelihood(DATA), likelihood(np.roll(DATA, 64))),
    "a dummy beside incomes": (likelihood(DESIGN), likelihood(changed(DESIGN, (0, 2), 0))),
    "swapped": (lambda x: (x[0] > 5) & (x[1] > 6), lambda x: (x[0] > 6) & (x[1] > 5)),
    "beside an offset": (lambda x: x + 1e6 - 1e6, lambda x: x + 1e6 - (1e6 + 1)),
    "in a loop": (looping(3.0), looping(4.0)),
    "seed": (
        lambda x: x + jax.random.normal(KEY),
        lambda x: x + jax.random.normal(jax.random.key(1)),
    ),
    "in a reference": (through_a_reference(4.0), through_a_reference(4.5)),
    "on the host": (on_host(lambda x: x[0] > 4), on_host(lambda x: x[0] > 4.5)),
}
SAME = {
    "jit": (lambda x: x[0] > 4, jax.jit(lambda x: x[0] > 4)),
    "argument": (lambda x: x[0] > 4, Partial(lambda c, x: x[0] > c, jnp.float32(4))),
    "data on the device": (likelihood(DATA.astype(float)), likelihood(jnp.asarray(DATA))),
    "unused": (lambda x: (x > 4, x + 1)[0], lambda x: (x > 4, x + 2)[0]),
    "order of lines": (lambda x: (x + 3, x * 5), lambda x: (x * 5, x + 3)[::-1]),
    "precision": (lambda x: x @ x, lambda x: jnp.matmul(x, x, precision="default")),
    "random": 2 * (lambda x: x + jax.random.normal(KEY),),
    "complex": 2 * (lambda x: jnp.exp(1j * x) * np.complex64([1, 2j]),),
    "failing at a probe": 2 * (on_host(fragile),),
    "a box that has to learn its shapes": (
        jaxmc.black_box(np.sin),
        jaxmc.black_box(lambda x: np.sin(x)),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_function_is_refused(state, name):
    for system in SYSTEMS:
        with pytest.raises(CheckpointError, match="another model or run: f "):
            compare(state, *OTHERS[name], system)


@pytest.mark.parametrize("name", SAME)
def test_the_same_function_is_accepted(state, name):
    for system in SYSTEMS:
        compare(state, *SAME[name], system)


def test_a_black_box_of_other_data_is_refused(state):
    with pytest.raises(CheckpointError, match="other values at"):
        compare(state, *(jaxmc.black_box(beside_a_large_term(y)) for y in (Y, -Y)))


def test_only_another_device_may_round_the_data_differently(state):
    ulps = np.random.default_rng(1).integers(-4, 5, DATA.shape)
    data = 3 + DATA, 3 + DATA + (ulps * np.spacing(3 + DATA)).astype(np.float32)
    counts = np.float32([9000, 11000])

    def model(y):
        scaled, log_rate = (y - y.mean()) / y.std(), np.log(1e4 + y.max())
        return lambda x: (
            normal(scaled - x[0]),
            counts * (x + log_rate) - jnp.exp(x + log_rate) - special.gammaln(counts + 1),
        )

    compare(state, *map(model, data), "device")
    with pytest.raises(CheckpointError, match="other constants or data"):
        compare(state, *map(model, data))


def test_only_other_software_may_trace_differently(state):
    rewritten = lambda x: -0.5 * jnp.sum(jnp.square(x[0] - DATA))  # noqa: E731
    compare(state, likelihood(DATA), rewritten, "upgrade")
    with pytest.raises(CheckpointError, match="has other operations"):
        compare(state, likelihood(DATA), rewritten, "device")
    with pytest.raises(CheckpointError, match="other values"):
        compare(state, likelihood(DATA), lambda x: rewritten(x[::-1]), "upgrade")
    with pytest.raises(CheckpointError, match="other constants or data"):
        compare(state, beside_a_large_term(Y), lambda x: beside_a_large_term(-Y)(x + 0), "upgrade")
    with pytest.raises(CheckpointError, match="go on with jax 0.9"):
        compare(state, lambda x: x[0] > 4, lambda x: ~(x[0] <= 4), "upgrade")


def test_the_names_of_private_primitives_do_not_count(state):
    def through(name):
        primitive = elementwise(name, lambda x: x)
        return lambda x: primitive.bind(x[0]) > 4

    compare(state, through("old_name"), through("new_name"), "upgrade")


def test_a_changed_closure_is_another_function(state):
    levels = [5.0]
    functions = {"f": lambda x: x[0] > levels[0]}
    saved = Identity(functions).fingerprint(state)
    levels[0] = 6.0
    with pytest.raises(CheckpointError, match="another model"):
        Identity(functions).check("run", saved, state)


class Walk(mcmc.Kernel):
    def __init__(self, move):
        self.move = move

    def step(self, key, target, state, tuning, clock):
        return self.evaluate(target, self.move(state.position)), tuning, {}


def blocks(update):
    return mcmc.Gibbs({"a": mcmc.RandomWalk(), "b": update})


def given_a(scale):
    return lambda p: dist.Normal(p["a"], scale)


KERNELS = {
    "conditional": lambda c: blocks(given_a(c)),
    "over-relaxed": lambda c: blocks(mcmc.Overrelaxed(given_a(c))),
    "tempered": lambda c: mcmc.ParallelTempering(blocks(given_a(c))),
    "proposal": lambda c: blocks(mcmc.MetropolisHastings(lambda k, x: c * jax.random.normal(k))),
    "own kernel": lambda c: blocks(Walk(lambda x: x + c)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_functions_in_a_kernel_are_compared(state, name):
    position = dict(zip("ab", state.current.position, strict=True))
    transform = type(state.transform)(None, position, {"a": True, "b": False})
    state = dataclasses.replace(state, current=mcmc.State(position), transform=transform)
    f, make = lambda p: p["a"], KERNELS[name]
    compare(state, f, f, kernels=(make(1.0), make(1.0)))
    with pytest.raises(CheckpointError, match="kernel holds another function"):
        compare(state, f, f, "device", kernels=(make(1.0), make(1.1)))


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


def test_a_run_knows_its_conditional_and_goes_on_with_another_device(tmp_path, monkeypatch):
    def run(scale, start):
        init, kernel = {"a": start, "b": start}, blocks(given_a(scale))
        density = lambda p: normal(p["a"]) + normal(p["b"] - p["a"])  # noqa: E731
        options = OPTIONS | {"kernel": kernel, "directory": tmp_path}
        return checkpoint.sample(KEY, density, init, **options)

    start = np.log(np.float32(3))
    first = run(1.0, start)
    with pytest.raises(CheckpointError, match="kernel holds another function"):
        run(2.0, start)
    with pytest.raises(CheckpointError, match="init differs"):
        run(1.0, start + np.spacing(start))
    monkeypatch.setattr(_system, "_arithmetic", lambda: "another")
    np.testing.assert_array_equal(run(1.0, start + np.spacing(start)).draws["b"], first.draws["b"])
    with pytest.raises(CheckpointError, match="init differs"):
        run(1.0, start + np.float32(0.01))
