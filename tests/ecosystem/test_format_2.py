"""The names of format 2 are its own, cover all that can be stored, and never change."""

import dataclasses
import inspect
import json
import shutil
import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc import checkpoint, constraints, importance, mcmc
from jaxmc import distributions as dist
from jaxmc._core.trees import Node
from jaxmc.checkpoint import CheckpointError, _schema
from jaxmc.checkpoint._codec import encode, foreign_objects
from jaxmc.checkpoint._identity import describe_setting
from tests.ecosystem import format_2, format_2_long, user_types
from tests.helpers import assert_estimates, assert_mean

RUNS = format_2.runs() | {"long": (format_2_long.RUN, 1.0)}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format_2")
    for path in Path(__file__).parent.glob("format_2*.tar.xz"):
        with tarfile.open(path) as file:
            file.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def objects():
    return format_2.objects()


def test_the_names_are_those_of_the_samples(archive):
    """If this fails, undo the change to the table, or write format 3 and its migration."""
    found = {}

    def note(item):
        if "class" in item:
            found[item["class"]] = {*item["fields"], *_schema.OPTIONAL.get(item["class"], ())}
        return item

    for manifest in archive.rglob("manifest.json"):
        assert json.loads(manifest.read_text(), object_hook=note)["format_version"] == 2
    assert found == {name: set(fields) for name, fields in _schema.FIELDS.items()}


def test_every_public_class_has_a_name():
    modules = [jaxmc, *filter(inspect.ismodule, (getattr(jaxmc, x) for x in jaxmc.__all__))]
    classes = filter(inspect.isclass, (getattr(x, name) for x in modules for name in x.__all__))
    data = {x for x in classes if issubclass(x, Node | tuple) or dataclasses.is_dataclass(x)}
    assert data - set(_schema.NAMES) == {constraints.Constraint, mcmc.Kernel, mcmc.Target}


def test_every_declared_field_has_a_name():
    for cls, name in _schema.NAMES.items():
        if not issubclass(cls, Node):
            fields = {"monitors" if x[0] == "*" else x for x in _schema.FIELDS[name].values()}
            assert set(inspect.signature(cls).parameters) == fields


@pytest.mark.parametrize("name", [x for x in RUNS if x != "warm-up"])
def test_all_of_a_new_state_has_a_name(name):
    method = mcmc.expectation if "f" in RUNS[name][0] else mcmc.sample
    result = jax.eval_shape(lambda: method(**RUNS[name][0]))
    assert not list(foreign_objects(result))  # it raises at a class or a field with no name


def test_objects_are_stored_as_they_were(archive, objects):
    for name, value in [("objects", objects), ("distributions", format_2.distributions())]:
        old = checkpoint.load(archive / name, like=objects if name == "objects" else None)
        old = old if name == "objects" else old[0]
        assert jax.tree.structure(old) == jax.tree.structure(value)
        assert encode(old, []) == encode(value, [])


def test_a_stored_result_has_its_proposal_and_its_events(archive):
    old = checkpoint.load(archive / "fitted")
    assert_estimates(old["area"], 2, 0.01)
    x = (proposal := old["area"].proposal).sample(jax.random.key(0), 10_000)
    assert_mean(np.sin(x) / np.exp(proposal.log_prob(x)), 2, 0.02)
    assert_mean(old["events"].draws, np.pi / 2, 0.1)


def test_a_stored_flow_keeps_its_density(archive):
    proposal, x, log_prob = checkpoint.load(archive / "flow")
    np.testing.assert_allclose(proposal.log_prob(x), log_prob, atol=1e-3)


def test_what_has_no_name_is_refused(tmp_path):
    p = dist.Normal(0.0, 1.0)
    p._cache = 1.0
    with pytest.raises(CheckpointError, match="Normal cannot be saved.*_cache"):
        checkpoint.save(tmp_path, p)
    with pytest.raises(CheckpointError, match="Kernel cannot be saved"):
        checkpoint.save(tmp_path, mcmc.Kernel())


def test_a_class_and_its_fields_can_be_renamed(archive, monkeypatch):
    """Also inside the user's types, and in what a run is known by."""

    def user_value(p):
        return user_types.Prior(p, Partial(type(p).log_prob, p))

    class Renamed(Node):
        __module__ = "jaxmc.elsewhere"

        def __init__(self, loc, scale):
            self._z, self._a = loc, scale  # in the other order

        def log_prob(self, x):
            raise NotImplementedError

    old = dist.Normal(1.0, 2.0)
    arrays = []
    before = encode(user_value(old), arrays), describe_setting(user_value(old))
    name = _schema.NAMES[dist.Normal]
    monkeypatch.setitem(_schema.NAMES, Renamed, name)
    monkeypatch.setitem(_schema._TABLE, name, (Renamed, "loc=_z scale=_a"))
    monkeypatch.setitem(_schema.FIELDS, name, {"loc": "_z", "scale": "_a"})
    new = user_value(Renamed(old.loc, old.scale))
    assert (encode(new, []), describe_setting(new)) == before
    reference = checkpoint.load(archive / "results")["fit"].proposal.reference
    assert (type(reference), reference._z, reference._a) == (Renamed, 0.0, 2.0)


def test_distributions_keep_their_densities(archive):
    p, x, log_prob = checkpoint.load(archive / "distributions")
    np.testing.assert_allclose(jax.jit(p.log_prob)(x), log_prob, rtol=1e-4)


def test_results_open_and_a_proposal_still_fits(archive):
    results = checkpoint.load(archive / "results")
    assert_estimates(results["estimate"], 4.0, max_stderr=0.1)
    q = results["fit"].proposal
    tail = importance.expectation(format_2.KEY, lambda x: x > 8, q.reference, q, num_samples=4096)
    assert_estimates(tail, 3.16712e-5, max_stderr=3e-7)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens(archive, name):
    old = checkpoint.load(archive / name, log_density=RUNS[name][0]["log_density"])
    steps = {"map": 1400, "bounds": 1008, "warm-up": 100}
    assert getattr(old, "state", old).step == steps.get(name, 408)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on(archive, tmp_path, name):
    shutil.copytree(archive / name, tmp_path, dirs_exist_ok=True)
    arguments, mean = RUNS[name]
    options = arguments | {"directory": tmp_path, "num_draws": 4000, "every": 4000}
    if "f" in arguments:
        assert_estimates(checkpoint.expectation(**options), mean, max_stderr=0.05)
    else:
        chains = checkpoint.sample(**options)
        chains.check()
        for leaf in jax.tree.leaves(chains.draws):
            assert_mean(leaf.mean(1), mean, max_stderr=0.05)
