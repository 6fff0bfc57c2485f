"""Fields under `mcmc` and `annealing`, against enumeration and the textbook."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Status, annealing, mcmc, mrf
from tests.helpers import assert_estimates
from tests.mrf.exact import MODELS, law

KEY = jax.random.key(0)


def rebuilt(model, parameters):
    options = {"num_states": model.num_states} if isinstance(model, mrf.Potts) else {}
    new = type(model)(model.graph, *parameters, **options)
    if model._clamped is None:
        return new
    return new.clamp(model._clamped, np.where(model._clamped, model._observed, 1))


def finite_differences(model, parameters, step=1e-2):
    flat, unflatten = jax.flatten_util.ravel_pytree(parameters)

    def log_z(shift):
        return law(rebuilt(model, unflatten(flat + shift)))[2]

    return np.array([(log_z(x) - log_z(-x)) / (2 * step) for x in step * np.eye(len(flat))])


@pytest.mark.parametrize(
    "name",
    ["frustrated", *(pytest.param(x, marks=pytest.mark.slow) for x in ("potts", "hard_core"))],
)
@pytest.mark.slow
def test_log_z_and_its_gradient_match_the_enumeration(name):
    model = MODELS[name]
    parameters = model.couplings, model.field, model.temperature

    def log_z(parameters):
        traced = rebuilt(model, parameters)
        kernel = mrf.BlockGibbs(traced)
        return annealing.log_normalizer(KEY, traced.log_density, traced.uniform, kernel=kernel)

    value, gradient = jax.jit(lambda x: (log_z(x), jaxmc.gradient(log_z)(x)))(parameters)
    assert_estimates(value, law(model)[2], 0.05)
    exact = finite_differences(model, parameters)
    found, errors = (jax.flatten_util.ravel_pytree(x)[0] for x in (gradient.value, gradient.stderr))
    assert errors.max() < 0.1
    assert np.all(np.abs(found - exact) <= 4 * errors + 1e-4)  # the last is for the differences


@pytest.mark.slow
def test_the_open_chain_has_its_energy_and_heat_capacity():
    def mean_energy(temperature):
        model = mrf.Ising(mrf.chain(50), -1.0, 0.0, temperature)
        return mcmc.expectation(
            KEY, model.energy, model.log_density, model.random_state, kernel=mrf.BlockGibbs(model)
        )

    value, slope = jax.jit(lambda t: (mean_energy(t), jaxmc.gradient(mean_energy)(t)))(1.0)
    assert_estimates(value, -37.31811, 0.1)
    assert_estimates(slope, 20.57874, 0.6)


@pytest.mark.parametrize("method", ["smc", pytest.param("ais", marks=pytest.mark.slow)])
def test_the_open_chain_has_its_log_z(method):
    model = mrf.Ising(mrf.chain(50), -1.0)
    options = {"kernel": mrf.BlockGibbs(model), "method": method}
    log_z = annealing.log_normalizer(KEY, model.log_density, model.uniform, **options)
    assert_estimates(log_z, 55.91262, 0.04)


@pytest.mark.parametrize(
    "kernel", [mrf.BlockGibbs, pytest.param(mrf.SwendsenWang, marks=pytest.mark.slow)]
)
def test_a_large_lattice_matches_onsager(kernel):
    @jax.jit
    def measure(coldness):
        model = mrf.Ising(mrf.lattice((24, 24), periodic=True), 1.0, 0.0, 1 / coldness)
        return mcmc.expectation(
            KEY,
            lambda s: (model.energy(s) / s.size, jnp.abs(s.mean())),
            model.log_density,
            jnp.ones((24, 24), jnp.int8),
            kernel=kernel(model),
            num_warmup=100,
            num_draws=400,
        )

    assert_estimates(measure(0.6), (-1.909086, 0.973609), 1e-3)
    hot = measure(0.3)
    assert abs(hot.value[0] + 0.704499) < 4 * hot.stderr[0] < 0.01


LONG = mrf.Ising(mrf.chain(200), 1.0)


def bonds(s):
    """Its mean is 199 tanh(1), which is more than int8 holds."""
    return s[:-1] @ s[1:]


@pytest.mark.parametrize(
    "init", [LONG.random_state, np.ones(200, np.int8)], ids=["random", "narrow start"]
)
def test_products_of_spins_do_not_overflow(init):
    found = mcmc.expectation(
        KEY, bonds, lambda s: 1.0 * bonds(s), init, kernel=mrf.BlockGibbs(LONG)
    )
    assert_estimates(found, 199 * np.tanh(1), 0.2)


LABELS = mrf.Potts(mrf.chain(4), 1.0, num_states=3).clamp([0], 2)
MANY_LABELS = mrf.Potts(mrf.chain(4), 1.0, num_states=200)


def tempered(model):
    return mcmc.ParallelTempering(mrf.BlockGibbs(model), num_temperatures=2, max_temperature=2.0)


@pytest.mark.parametrize(
    ("model", "kernel", "init", "dtype"),
    [
        (LABELS, mrf.SwendsenWang, LABELS.random_state, np.int32),
        (LONG, tempered, np.ones(200, np.int8), np.int32),
        (LONG, mrf.BlockGibbs, np.ones(200, np.uint8), np.int32),
        (MANY_LABELS, mrf.BlockGibbs, np.ones(4, np.int8), np.int32),
        (LABELS, mrf.BlockGibbs, np.ones(4, bool), np.int32),
        (LONG, mrf.BlockGibbs, np.ones(200, np.float32), np.float32),
    ],
)
def test_draws_have_a_type_that_holds_their_products(model, kernel, init, dtype):
    chains = jax.eval_shape(lambda: mcmc.sample(KEY, model.log_density, init, kernel=kernel(model)))
    assert chains.draws.dtype == dtype


@pytest.mark.parametrize("kernel", [mrf.BlockGibbs, tempered])
def test_chains_carry_spins_as_bytes(kernel):
    options = KEY, LONG.log_density, LONG.random_state
    chains = jax.eval_shape(lambda: mcmc.sample(*options, kernel=kernel(LONG)))
    assert chains.state.current.position.dtype == np.int8


def test_a_start_that_a_byte_would_wrap_to_a_spin_is_invalid():
    with pytest.raises(jaxmc.MonteCarloError, match="INVALID_START"):
        start, kernel = np.full(200, 257), mrf.BlockGibbs(LONG)
        mcmc.expectation(KEY, bonds, lambda s: LONG.log_density(s), start, kernel=kernel)


def test_annealed_spins_are_wide():
    options = KEY, LONG.log_density, LONG.uniform
    particles = jax.eval_shape(lambda: annealing.sample(*options, kernel=mrf.BlockGibbs(LONG)))
    assert particles.draws.dtype == LONG.random_state(KEY).dtype == np.int32


def test_a_density_that_is_not_the_models_is_invalid():
    model = MODELS["lattice"]

    def log_density(scale, tilt, ceiling, shift, s):
        value = scale * model.log_density(s) + tilt * s[0, 0] + shift
        return jnp.where(s.sum() <= ceiling, value, -jnp.inf)

    def run(*changes):
        density = jax.tree_util.Partial(log_density, *changes)
        start, kernel = -jnp.ones((2, 3), jnp.int8), mrf.BlockGibbs(model)
        return mcmc.expectation(KEY, jnp.mean, density, start, kernel=kernel)

    assert run(1.0, 0.0, 6.0, 1e4).ok
    for changes in [(1.01, 0.0, 6.0, 0.0), (1.0, 0.01, 6.0, 0.0), (1.0, 0.0, 4.0, 0.0)]:
        with pytest.raises(jaxmc.MonteCarloError, match="WRONG_TARGET"):
            run(*changes)


@pytest.mark.slow
def test_invalid_traced_parameters_are_flagged():
    @jax.jit
    def status(coupling, temperature):
        model = mrf.Potts(mrf.chain(4), coupling, 0.0, temperature, num_states=3)
        kernel = mrf.SwendsenWang(model)
        return mcmc.sample(KEY, model.log_density, model.random_state, kernel=kernel).status

    assert status(1.0, 1.0) == Status.OK
    assert status(-1.0, 1.0) & Status.WRONG_TARGET
    assert status(1.0, -1.0) & Status.INVALID_START


def test_a_field_is_annealed_only_from_its_uniform_law():
    model = mrf.Potts(mrf.chain(3), 1.0, num_states=2)
    reference = jaxmc.distributions.Bernoulli(jnp.full(3, 0.2))
    with pytest.raises(ValueError, match="model.uniform"):
        annealing.sample(KEY, model.log_density, reference, kernel=mrf.BlockGibbs(model))
    with pytest.raises(TypeError, match="BlockGibbs"):
        annealing.sample(KEY, model.log_density, model.uniform)
