import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import constraints
from jaxmc.constraints._centred import Centred, Rooted
from jaxmc.constraints._transform import Transform

# Each with the size of its real vector, and the coordinates that its density is taken over.
SETS = {
    "real": (constraints.real, 3, lambda x: x),
    "positive": (constraints.positive, 3, lambda x: x),
    "greater_than": (constraints.greater_than(np.array([-1, 0, 5])), 3, lambda x: x),
    "less_than": (constraints.less_than(2), 3, lambda x: x),
    "interval": (constraints.interval(-1.0, 3.0), 3, lambda x: x),
    "simplex": (constraints.simplex, 3, lambda x: x[:-1]),
    "ordered": (constraints.ordered, 3, lambda x: x),
    "cov_cholesky": (constraints.cov_cholesky, 6, lambda x: x[np.tril_indices(3)]),
    "corr_cholesky": (constraints.corr_cholesky, 6, lambda x: x[np.tril_indices(4, -1)]),
}
BOUNDED = ["positive", "greater_than", "less_than", "interval"]
SETS |= {
    f"centred {name}": (Centred(SETS[name][0], np.float32(0)), *SETS[name][1:]) for name in BOUNDED
}
SETS["rooted"] = Rooted(jnp.array([-1e3, -5.0, 0.1, 7.0])), 4, lambda x: x
SETS["long rooted"] = Rooted(jnp.linspace(-1e3, 1.0, 13)), 13, lambda x: x


@pytest.mark.parametrize("name", SETS)
def test_inverse_and_jacobian_match_autodiff(name):
    constraint, size, coordinates = SETS[name]

    @jax.jit
    def measure(z):
        x, log_jacobian = constraint.constrain(z[0])
        matrix = jax.jacfwd(lambda z: coordinates(constraint.constrain(z)[0]))(z[0])
        batched = constraint.constrain(z)[1] - constraint.constrain(z[1])[1]
        return constraint.contains(x), constraint.unconstrain(x), log_jacobian, batched, matrix

    z = np.random.default_rng(0).normal(size=(2, size)).astype(np.float32)
    inside, back, log_jacobian, batched, matrix = measure(z)
    assert inside
    np.testing.assert_allclose(back, z[0], atol=1e-5)
    np.testing.assert_allclose([log_jacobian, batched], np.linalg.slogdet(matrix)[1], atol=1e-5)


@pytest.mark.parametrize("name", [*BOUNDED, *(f"centred {x}" for x in BOUNDED), "simplex"])
def test_far_points_never_land_on_a_bound(name):
    constraint = SETS[name][0]
    inside = jax.jit(lambda z: constraint.contains(constraint.constrain(z)[0]))
    assert inside(np.array([-200.0, 50.0, -30.0]))


def test_constraints_reach_nested_parts_and_whole_subtrees():
    position = {"a": {"b": jnp.ones(2), "c": jnp.ones(())}, "d": (jnp.ones(()), jnp.ones(()))}
    spec = {"a": {"c": constraints.positive}, "d": constraints.positive}
    free = Transform(spec, position, [True] * 4).unconstrain(position)
    assert [float(x.sum()) for x in jax.tree.leaves(free)] == [2, 0, 0, 0]


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ({"sigam": constraints.positive}, ValueError, "'sigam'.*'sigma'"),
        ({"sigma": "positive"}, TypeError, "such as constraints.positive"),
        ({"sigma": constraints.interval}, TypeError, "such as constraints.positive"),
        ({"sigma": constraints.simplex}, ValueError, "constrains a vector"),
        ({"sigma": constraints.greater_than(np.zeros(2))}, ValueError, "do not fit"),
    ],
)
def test_misuse_is_named(spec, error, message):
    with pytest.raises(error, match=message):
        Transform(spec, {"sigma": jnp.ones(())}, [True])


@pytest.mark.parametrize("bounds", [(1.0, 0.0), (0.0, np.inf), (np.nan, 1.0)])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="finite|low < high"):
        constraints.interval(*bounds)
