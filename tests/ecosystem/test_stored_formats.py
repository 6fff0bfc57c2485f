"""What a release stored in format 1 must open in every later one. Never write the samples again."""

import shutil
import tarfile
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import checkpoint, importance, mcmc, mrf
from jaxmc.checkpoint import _files
from jaxmc.checkpoint._codec import decode
from jaxmc.checkpoint._migration import upgrade
from tests.ecosystem import released, released_0_2, user_states, user_types
from tests.ecosystem.released import gamma
from tests.ecosystem.test_checkpoint_runs import crash_after
from tests.helpers import assert_estimates, assert_mean


@pytest.fixture(scope="module")
def stored():
    return checkpoint.load(Path(__file__).with_name("format_1"))


def test_an_estimate_by_hmc_goes_on(stored):
    old = stored["estimate"]
    new = mcmc.resume(old.state, gamma, f=jnp.sum, num_draws=500)
    assert_estimates(new, 4.0, max_stderr=0.05)
    assert new.num_evaluations > old.num_evaluations


def test_a_random_walk_goes_on(stored):
    assert_mean(mcmc.resume(stored["walk"], gamma).draws.mean(1), 2.0, max_stderr=0.05)


def test_a_fitted_proposal_still_fits(stored):
    q = stored["fit"].proposal
    tail = importance.expectation(
        jax.random.key(1), lambda x: x > 4, q.reference, q, num_samples=4096
    )
    assert_estimates(tail, stats.norm.sf(4), max_stderr=3e-7)


def test_distributions_keep_their_densities(stored):
    for p, x, log_prob in stored["distributions"]:
        np.testing.assert_allclose(p.log_prob(x), log_prob, rtol=1e-5)


RUNS = released.runs()
MEANS = {
    "Enumerate": 7 / 3,
    "Slice": 1.0,
    **dict.fromkeys(["HMC", "MALA", "NUTS", "RandomWalk", "MetropolisHastings"], 2.0),
    **dict.fromkeys(["Gibbs", "Overrelaxed", "OrderedOverrelaxed", "ParallelTempering"], 1.0),
    **dict.fromkeys(["BlockGibbs", "SwendsenWang"], np.tanh(0.5)),
    "warm-up": 2.0,
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    places = {"format_1": "", "format_1_user_types": "", "format_1_release_0_2": "0.2"}
    places["format_1_user_states"] = "trainers"
    for name, place in places.items():
        with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as file:
            file.extractall(folder / place, filter="data")
    return folder


def assert_draws(chains, name):
    chains.check()
    for leaf in jax.tree.leaves(chains.draws):
        assert_mean(leaf.mean(1), MEANS[name], max_stderr=0.05)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens(archive, name):
    state = checkpoint.load(archive / name, log_density=RUNS[name]["log_density"])
    assert state.step == (100 if name == "warm-up" else 408)


@pytest.mark.parametrize(
    "name", [x if x == "RandomWalk" else pytest.param(x, marks=pytest.mark.slow) for x in RUNS]
)
def test_a_run_goes_on_and_its_old_save_is_cleared(archive, tmp_path, name):
    shutil.copytree(archive / name, tmp_path, dirs_exist_ok=True)
    chains = checkpoint.sample(**RUNS[name], directory=tmp_path, num_draws=3008, every=3000)
    assert_draws(chains, name)
    assert len(list(tmp_path.glob("save-*"))) == 1


def test_a_crash_while_a_run_changes_its_format_loses_nothing(archive, tmp_path, monkeypatch):
    def run(name):
        options = {"directory": tmp_path / name, "num_draws": 6008, "every": 3000}
        return checkpoint.sample(**RUNS["RandomWalk"], **options)

    for name in ("whole", "broken"):
        shutil.copytree(archive / "RandomWalk", tmp_path / name)
    # After the draws of the first new stretch, and then after those of the second.
    for writes, version, step in [(1, 1, 408), (3, 2, 3408)]:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            crash_after(patch, writes)
            run("broken")
        assert _files.read(tmp_path / "broken").version == version
        assert checkpoint.load(tmp_path / "broken").step == step
    chains = run("broken")
    chex.assert_trees_all_equal(chains, run("whole"))
    old = _files.read(archive / "RandomWalk" / "draws-0")
    np.testing.assert_array_equal(
        chains.draws[:, :8], decode(old.content["fields"]["draws"], old.arrays)
    )


@pytest.mark.parametrize("change", [{"kernel": mcmc.RandomWalk(1.0)}, {"init": jnp.full(2, 2.0)}])
def test_another_run_is_refused(archive, change):
    with pytest.raises(checkpoint.CheckpointError, match=f"{next(iter(change))} differs"):
        checkpoint.sample(**RUNS["RandomWalk"] | change, directory=archive / "RandomWalk")


def test_a_state_gains_the_records_that_it_did_not_keep(archive):
    old = checkpoint.load(archive / "many")
    new = jax.eval_shape(lambda: mcmc.sample(**user_types.run())).state
    chex.assert_trees_all_equal_shapes_and_dtypes(old.restarted_mass, new.restarted_mass)
    for name in ("lag", "has_moved", "cut_off"):
        chex.assert_trees_all_equal_shapes_and_dtypes(*(x.monitors.get(name) for x in (old, new)))
    assert old.counts["evaluations"] == 100 * 128
    assert not any(x.any() for x in jax.tree.leaves(old.monitors["has_moved"]))  # yet to be shown
    assert checkpoint.load(archive / "Enumerate").monitors["has_moved"][0].all()


def test_an_object_inside_the_users_own_opens(archive):
    prior = checkpoint.load(archive / "prior", like=user_types.prior(0.0))
    chex.assert_trees_all_equal(prior, user_types.prior(3.0))


@pytest.fixture(scope="module")
def trainer():
    """Today's states have other fields than the stored ones."""
    return eqx.filter_eval_shape(user_states.trainer, 0)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_chains_inside_the_users_own_type_open(archive, trainer, release):
    old = checkpoint.load(archive / "trainers" / release, like=trainer)
    assert (old.epoch, old.activation) == (7, jax.nn.relu)
    assert_estimates(old.estimate, 2.0, max_stderr=0.05)
    assert old.states["blocks"].kernel_name == "Gibbs"
    chex.assert_shape(old.states["blocks"].current.position.a, (16,))


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_chains_inside_the_users_own_type_go_on(archive, trainer, release):
    old = checkpoint.load(archive / "trainers" / release, like=trainer)
    new = mcmc.resume(
        old.estimate.state, user_states.log_density, f=user_states.b_of, num_draws=4000
    )
    # The controls may be dropped, if their own tail outweighs what they gain.
    without_controls = old.estimate.stderr * old.estimate.details.get("gain", 1) ** 0.5
    assert_estimates(new, 2.0, max_stderr=without_controls)
    chains = mcmc.resume(old.states["blocks"], user_states.log_density, kernel=old.kernel)
    assert_mean(chains.draws.b.mean(1), 2.0, max_stderr=0.1)


@pytest.mark.slow
def test_many_chains_go_on_from_their_warmup_with_the_users_kernel(archive, tmp_path):
    shutil.copytree(archive / "many", tmp_path, dirs_exist_ok=True)
    with pytest.raises(checkpoint.CheckpointError, match="kernel differs"):
        checkpoint.sample(**user_types.run(1.0), directory=tmp_path)
    assert_draws(checkpoint.sample(**user_types.run(), directory=tmp_path), "Gibbs")


def test_an_estimate_with_snapshots_of_only_some_coordinates_goes_on(archive, monkeypatch):
    """Those of a leaf with over 2048, which would make too large a sample."""
    monkeypatch.setattr("jaxmc.mcmc._mixing._MAX_WATCHED", 1)
    save = _files.read(archive / "expectation")
    estimate = dict(save.content["tree"]["dict"])["value"]
    index = estimate["fields"]["state"]["fields"]["stream"]["fields"]["snapshots"]["numpy"]
    save.arrays[index] = save.arrays[index][:, :1]
    content, arrays = upgrade(save, None)
    old, whole = decode(content["tree"], arrays), checkpoint.load(archive / "expectation")
    new, expected = (mcmc.resume(x.state, gamma, f=released.exceeds) for x in (old, whole))
    assert_estimates(new, np.full(2, 3 * np.exp(-2)), max_stderr=0.02)
    np.testing.assert_allclose(new.value, expected.value, rtol=1e-5)
    np.testing.assert_allclose(new.stderr, expected.stderr, rtol=4 / np.sqrt(2 * 15))  # 16 chains


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_state_of_a_run_resumes(archive, name):
    arguments = {k: v for k, v in RUNS[name].items() if k in ("log_density", "kernel", "store")}
    assert_draws(mcmc.resume(checkpoint.load(archive / name), **arguments, num_draws=3000), name)


@pytest.mark.parametrize("name", ["BlockGibbs", "SwendsenWang"])
def test_narrow_spins_are_widened(archive, name):
    state = checkpoint.load(archive / name)
    assert state.current.position.dtype == state.midway.dtype == np.int32


def test_an_estimate_opens(archive):
    old = checkpoint.load(archive / "expectation", log_density=gamma)
    assert np.all(np.abs(old.value - 3 * np.exp(-2)) < 4 * old.stderr)


@pytest.mark.slow
def test_an_estimate_goes_on(archive, tmp_path):
    shutil.copytree(archive / "expectation", tmp_path, dirs_exist_ok=True)
    options = released.estimate() | {"directory": tmp_path, "num_draws": 4500, "every": 2000}
    with pytest.raises(checkpoint.CheckpointError, match="f has other values"):
        checkpoint.expectation(**options | {"f": jnp.square})
    assert_estimates(checkpoint.expectation(**options), np.full(2, 3 * np.exp(-2)), 0.01)


def test_a_field_keeps_its_energy(archive):
    assert checkpoint.load(archive / "field").energy(jnp.int8([1, 1, 1, -1, -1, -1])) == -1.5


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [mrf.BlockGibbs, mrf.SwendsenWang])
def test_a_field_is_sampled(archive, kernel):
    model = checkpoint.load(archive / "field")
    problem = released.agreement, model.log_density, model.random_state
    estimate = mcmc.expectation(jax.random.key(0), *problem, kernel=kernel(model))
    assert_estimates(estimate, np.tanh(0.5), 0.01)


def test_a_tabulated_density_keeps_its_law(archive):
    p = checkpoint.load(archive / "FromDensity", like=released.values()["FromDensity"])
    levels, exact = np.float32([0.01, 0.5, 0.99]), stats.gamma(2)
    np.testing.assert_allclose(p.quantile(levels), exact.ppf(levels), rtol=1e-3)
    np.testing.assert_allclose(p.log_prob(3.0), exact.logpdf(3.0), rtol=1e-3)


def test_an_old_save_is_replaced_but_not_the_users_file_in_it(archive, tmp_path):
    shutil.copytree(archive / "field", tmp_path, dirs_exist_ok=True)
    notes = tmp_path / "save-0" / "arrays" / "notes.txt"
    notes.write_text("mine")
    checkpoint.save(tmp_path, 1)
    assert set((tmp_path / "save-0").rglob("*")) == {notes, notes.parent}
    assert checkpoint.load(tmp_path) == 1


LATER_RUNS = released_0_2.runs()


@pytest.mark.parametrize("name", LATER_RUNS)
def test_a_later_estimate_opens(archive, name):
    old = checkpoint.load(archive / "0.2" / name)
    assert_estimates(old, LATER_RUNS[name][1], max_stderr=0.05)
    assert (old.state.stream.controls is None) == (name == "evolution")
    assert name != "map" or old.state.tuning.map.is_used


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER_RUNS)
def test_a_later_estimate_goes_on(archive, tmp_path, name):
    shutil.copytree(archive / "0.2" / name, tmp_path, dirs_exist_ok=True)
    (arguments, mean), old = LATER_RUNS[name], checkpoint.load(tmp_path)
    new = checkpoint.expectation(**arguments, directory=tmp_path, num_draws=4000)
    assert_estimates(new, mean, max_stderr=old.stderr)


def test_a_later_estimate_knows_its_density(archive):
    checkpoint.load(archive / "0.2" / "controls", log_density=gamma)
    with pytest.raises(checkpoint.CheckpointError, match="other values near"):
        checkpoint.load(
            archive / "0.2" / "controls", log_density=lambda x: gamma(x) - (x.sum() > 20)
        )


def test_later_distributions_keep_their_densities(archive):
    p, x, log_prob = checkpoint.load(archive / "0.2" / "distributions")
    np.testing.assert_allclose(jax.jit(p.log_prob)(x), log_prob, rtol=1e-4)
