import dataclasses
import functools
import gc
import weakref
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from jax.experimental.ode import odeint
from jax.tree_util import Partial

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc, rejection
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import Node
from tests.helpers import assert_estimates, compilations

KEY, UNIT = jax.random.key(0), dist.Normal(0.0, 1.0)
programs = []  # one entry for each time that `apply` is traced


@compiled
def apply(f, x):
    programs.append(None)
    return f(x)


def results_and_programs(calls):
    """What `apply(f, 1.0)` gives for each `f`, and how many programs all but the first needed."""
    calls = iter(calls)
    results = [apply(next(calls), 1.0)]
    before = len(programs)
    results += [apply(f, 1.0) for f in calls]
    return results, len(programs) - before


class Shift(Node):
    def __init__(self, by):
        self.by = by

    def __call__(self, x):
        return x + self.by


@pytest.mark.parametrize(
    "adding",
    [
        lambda i: Partial(lambda count, x: count + x, i),
        lambda i: Partial(lambda x, by: by + x, by=float(i)),
        lambda i: Shift(float(i)),
        lambda i: Shift(float(i)).__call__,
        lambda i: functools.partial(lambda data, x: jnp.mean(data) + x, np.full(3, i)),
        lambda i: functools.partial(lambda data, x: jnp.mean(data) + x, jnp.full(3, i)),
    ],
)
def test_new_data_does_not_compile_again(adding):
    assert results_and_programs(map(adding, range(3))) == ([1, 2, 3], 0)


def _with_rule(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return same


def _with_forward_rule(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda t, *_: slope * t)
    return same


def _solve(x):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, _: -x * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0).ys[0]


@pytest.mark.parametrize(
    "cell",
    [
        lambda: lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + UNIT.log_prob(x),
        lambda: jax.jit(lambda x: x + np.arange(3.0) @ jnp.ones(3)),
        lambda: lambda x: jax.lax.scan(lambda c, y: (c * y, None), x, jnp.ones(2))[0],
        lambda: lambda x: jax.pure_callback(lambda y: np.sin(y).astype(x.dtype), x, x),
        lambda: lambda x: jax.debug.callback(lambda _: None, x) or x,
        lambda: jax.custom_batching.sequential_vmap(lambda x: 2 * x),
        lambda: lambda x: odeint(lambda y, t: -x * y, 1.0, jnp.arange(2.0))[1],
        lambda: lambda x: jaxmc.expectation(KEY, lambda y: x * y, UNIT, num_samples=64).value,
        lambda: _with_rule(2.0),
        lambda: _solve,
    ],
)
def test_a_cell_that_is_run_again_does_not_compile_again(cell):
    (first, second), count = results_and_programs([cell(), cell()])
    assert first == second and count == 0


@pytest.mark.parametrize("with_rule", [_with_rule, _with_forward_rule])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_another_derivative_rule_is_another_program(with_rule, wrap):
    slopes = [jax.grad(functools.partial(apply, wrap(with_rule(s))))(1.0) for s in (2.0, 3.0)]
    assert slopes == [2, 3]


def _by_jvp(derivative):
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda xs, ts: (exp(*xs), derivative(*xs) * ts[0]))
    return exp


def _by_jvps(derivative):
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvps(lambda t, _, x: derivative(x) * t)
    return exp


def _by_vjp(derivative):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), x), lambda x, g: (derivative(x) * g,))
    return exp


def _nested(with_rule):
    """An exponential whose derivative of this order is off by `factor`, and no lower one."""

    def make(order, factor):
        return with_rule(make(order - 1, factor)) if order else lambda x: factor * jnp.exp(x)

    return make


def _with_static_order(order, factor):
    exp = jax.custom_jvp(lambda _, x: jnp.exp(x), nondiff_argnums=(0,))
    exp.defjvp(lambda n, xs, ts: (exp(n, *xs), exp(n + 1, *xs) * ts[0] * factor ** (n == order)))
    return functools.partial(exp, 1)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    "make",
    [
        *map(_nested, (_by_jvp, _by_jvps, _by_vjp, lambda f: jax.jit(_by_jvp(f)))),
        _with_static_order,
    ],
    ids=["jvp", "jvps", "vjp", "jit", "static"],
)
def test_another_rule_of_higher_order_is_another_program(make, order):
    def derivative(factor):
        f = functools.partial(apply, make(order, factor))
        return functools.reduce(lambda f, _: jax.grad(f), range(order), f)(0.0)

    first = derivative(2.0)
    before = len(programs)
    assert (first, derivative(2.0), len(programs), derivative(3.0)) == (2, 2, before, 3)


@pytest.mark.parametrize("with_rule", [_by_jvp, _by_jvps, _by_vjp])
def test_a_rule_that_calls_its_own_function_is_traced_once(with_rule):
    traces = []
    exp = with_rule(lambda x: traces.append(None) or exp(x))
    apply(exp, 0.0)
    assert len(traces) == 1


def test_another_callback_is_another_program():
    def logging_to(log):
        return lambda x: jax.debug.callback(lambda y: log.append(float(y)), x) or x

    logs = [], []
    for log in logs:
        apply(logging_to(log), 1.0)
    jax.effects_barrier()
    assert logs == ([1], [1])


def test_data_under_the_users_own_jit_is_part_of_the_program():
    def adding(data):
        return jax.jit(lambda x: x + jnp.sum(data))

    assert [apply(adding(jnp.full(2, i)), 0.0) for i in (1.0, 2.0)] == [2, 4]


@dataclasses.dataclass(slots=True)
class Model:
    settings: SimpleNamespace
    traces: int = 0

    def move(self, x):
        self.traces += 1
        terms, s = [], self.settings
        terms.append(s.count + jnp.sum(s.data) + s.table["rows"][0])
        return x + sum(terms) + s.frame["y"].to_numpy().mean()

    def __call__(self, x):
        return self.move(x)


FORMS = {
    "object": lambda model: model,
    "method": lambda model: model.move,
    "closure": lambda model: lambda x: model(x),
    "partial": lambda model: functools.partial(Model.move, model),
    "Partial": lambda model: Partial(Model.move, model),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_change_in_place_is_seen_at_the_cost_of_one_trace(form):
    settings = SimpleNamespace(count=0, data=np.zeros((2, 3)).T, table={"rows": [0]})
    settings.frame = pandas.DataFrame({"y": [0.0]})
    model = Model(settings)
    f = FORMS[form](model)
    assert (apply(f, 0.0), model.traces) == (0, 1)
    assert (apply(f, 0.0), model.traces) == (0, 2)
    settings.count = 1
    assert apply(f, 0.0) == 1
    settings.data[1, 1] = 1
    assert apply(f, 0.0) == 2
    settings.table["rows"][0] = 1
    assert apply(f, 0.0) == 3
    settings.frame["y"] = 1.0
    assert apply(f, 0.0) == 4


@pytest.mark.oldest
def test_a_change_in_a_flax_module_is_seen():
    from flax import nnx

    net, x = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), jnp.zeros(1)
    forms = net, net.__call__, lambda x: net(x), functools.partial(nnx.Linear.__call__, net)
    for bias in range(3):
        net.bias[...] = jnp.full(1, float(bias))
        assert [apply(f, x) for f in forms] == [bias] * len(forms)


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("as_argument", [False, True])
def test_a_float64_array_that_changes_in_place_is_not_remembered(shape, as_argument):
    def add(data, x):
        return data + jax.lax.fori_loop(0, 1, lambda _, y: y + jnp.mean(data + y), x)

    data = np.zeros(shape)
    f = (Partial if as_argument else functools.partial)(add, data)
    gc.disable()
    try:
        for value in range(3):
            data[...] = value
            assert np.all(apply(f, 0.0) == 2 * value)
    finally:
        gc.enable()


def test_a_dead_closure_is_not_kept():
    def use():
        data = np.ones(1000, np.float32)
        f = lambda x: jnp.mean(data * x)  # noqa: E731
        jaxmc.expectation(KEY, f, UNIT, num_samples=100)
        return weakref.ref(data), weakref.ref(f)

    references = [*use(), *use()]
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


class Shifted:
    def __init__(self, settings):
        self.settings = settings

    def sample(self, key, shape=()):
        return self.settings["shift"] + jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.settings["shift"])


def _by_distribution(settings):
    p = Shifted(settings)
    return lambda: jaxmc.expectation(KEY, lambda x: x, p, num_samples=4096)


def _by_chains(kernel, init=0.0, log_density=lambda x: 0.0):
    options = {"kernel": kernel, "num_warmup": 1, "num_draws": 128}
    return lambda: mcmc.expectation(KEY, lambda x: x, log_density, init, **options)


def _by_conditional(settings):
    kernel = mcmc.Gibbs({"a": lambda _: Shifted(settings)})
    return _by_chains(kernel, {"a": 0.0}, lambda x: Shifted(settings).log_prob(x["a"]))


def _by_proposal(settings):
    return _by_chains(mcmc.MetropolisHastings(lambda key, _: Shifted(settings).sample(key)))


def _by_kernel(settings):
    class Fresh(mcmc.Kernel):
        def step(self, key, target, state, tuning, clock):
            position = Shifted(settings).sample(key, state.position.shape)
            return self.evaluate(target, position), tuning, {}

    return _by_chains(Fresh())


@pytest.mark.parametrize("reading", [_by_distribution, _by_conditional, _by_proposal, _by_kernel])
def test_all_of_the_users_code_is_read_anew(reading):
    settings = {"shift": 0.0 if reading is _by_kernel else np.zeros(())}
    run = reading(settings)
    assert_estimates(run(), 0.0, 0.03)
    with compilations() as compiled_programs:
        run()
    assert not compiled_programs
    settings["shift"] += 5
    assert_estimates(run(), 5.0, 0.03)


@pytest.mark.slow
def test_an_optimizer_is_known_by_what_it_does():
    def fitted(rate):
        start, optimizer = dist.Cauchy(0.0, 3.0), optax.sgd(rate)
        fit = rejection.fit_proposal(KEY, UNIT.log_prob, start, optimizer=optimizer, num_steps=50)
        return fit.proposal.scale

    assert fitted(0.0) == 3
    with compilations() as compiled_programs:
        fitted(0.0)
    assert not compiled_programs
    assert fitted(0.05) < 2


def test_a_gradient_is_refused_every_time():
    def value(level):
        return jaxmc.expectation(
            KEY,
            lambda x: jnp.argsort(jnp.stack([x, level])),
            UNIT,
            num_samples=100,
            gradient="score",
        ).value

    for _ in range(2):
        with pytest.raises(ValueError, match="moves a step"):
            jax.grad(value)(1.0)


def test_a_gradient_in_a_closure_compiles_once():
    def value(scale):
        return jaxmc.expectation(KEY, lambda x: scale * x**2, UNIT, num_samples=100).value

    jax.grad(value)(1.0)
    with compilations() as compiled_programs:
        jax.grad(value)(2.0)
    assert not compiled_programs


def test_closure_over_a_tracer_does_not_leak():
    with jax.checking_leaks():
        assert jax.grad(lambda a: apply(lambda x: a * x, 3.0))(1.0) == 3


@pytest.mark.parametrize("impl", ["threefry2x32", "threefry4x32", "philox2x32", "rbg"])
def test_keys_of_any_kind_stay_distinct(impl):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=impl))(jnp.arange(8))
    draws = jax.vmap(lambda key: jax.random.uniform(fast_key(key)))(keys)
    assert len(set(draws.tolist())) == 8
    assert draws[3] == jax.random.uniform(fast_key(keys[3]))


def test_seed_in_place_of_a_key_is_refused():
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        fast_key(0)
