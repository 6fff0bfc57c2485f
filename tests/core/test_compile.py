import dataclasses
import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc._core.compile import compiled
from jaxmc._core.keys import fast_key
from jaxmc._core.trees import Node


@compiled
def apply(f, x):
    return f(x)


def test_new_data_does_not_compile_again():
    traces = 0

    def f(data, count, x):
        nonlocal traces
        traces += 1
        return count * data.sum() + x

    for i in range(5):
        assert apply(Partial(f, jnp.full(2, float(i)), i), float(i)) == 2 * i * i + i
    assert traces == 1


def test_method_of_a_pytree_does_not_compile_again():
    traces = []

    class Shift(Node):
        def __init__(self, by):
            self.by = by

        def move(self, x):
            traces.append(x)
            return x + self.by

    assert [apply(Shift(by).move, 1.0) for by in (1.0, 2.0)] == [2, 3]
    assert len(traces) == 1


def test_rebinding_a_captured_variable_is_seen():
    def inner(x):
        return x + shift + settings["offset"]

    def f(x):
        return inner(x)

    shift, settings = 1.0, {"offset": 0.0}
    assert apply(f, 0.0) == 1
    shift = 2.0
    assert apply(f, 0.0) == 2
    settings["offset"] = 1.0
    assert apply(f, 0.0) == 3


@dataclasses.dataclass(slots=True)
class Model:
    settings: SimpleNamespace
    traces: int = 0

    @property
    def shift(self):
        return self.settings.count + self.settings.data.sum() + self.settings.table["rows"][0]

    def move(self, x):
        self.traces += 1
        return x + self.shift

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
def test_a_change_in_place_is_seen_and_nothing_else_compiles_again(form):
    settings = SimpleNamespace(count=0, data=np.zeros((2, 3)).T, table={"rows": [0]}, unread=0)
    model = Model(settings)
    f = FORMS[form](model)
    assert apply(f, 0.0) == 0
    settings.unread = 1
    assert (apply(f, 0.0), model.traces) == (0, 1)
    settings.count = 1
    assert apply(f, 0.0) == 1
    settings.data[1, 1] = 1
    assert apply(f, 0.0) == 2
    settings.table["rows"][0] = 1
    assert apply(f, 0.0) == 3


def test_counting_traces_does_not_compile_again():
    log, counts = [], {"traces": 0}

    def f(x):
        log.append(x)
        counts["traces"] += 1
        return x

    assert [apply(f, x) for x in (1.0, 2.0)] == [1, 2]
    assert len(log) == counts["traces"] == 1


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
