import enum
import json
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxmc import checkpoint, importance, mrf
from jaxmc import distributions as dist
from jaxmc.checkpoint import CheckpointError


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert isinstance(x, jax.Array) == isinstance(y, jax.Array)
        np.testing.assert_array_equal(x, y, strict=True)


class Point(NamedTuple):
    x: jax.Array
    y: jax.Array


def test_every_kind_of_leaf_comes_back(tmp_path, precision):
    value = {
        "arrays": [jnp.arange(3.0), jnp.int8(3), jnp.array([True]), jnp.ones(2, jnp.bfloat16)],
        "empty": (jnp.zeros((0, 4)), None, {}),
        "host": np.array([[1e-300, np.nan], [2, 3]]).T,
        "plain": {1: 0.1, 2: float("-inf"), 3: "text", 4: True},
    }
    checkpoint.save(tmp_path, value)
    assert_same(checkpoint.load(tmp_path), value)


def test_odd_arrays_come_back(tmp_path):
    table = np.dtype([("flux", ">f8", (2,)), ("name", "S4"), ("flag", "i1")], align=True)
    dtypes = [">f4", ">i2", ">c16", np.longdouble, "M8[ns]", "m8[D]", "U3", "S2", table]
    value = [np.arange(6).astype(dtype).reshape(2, 3).T for dtype in dtypes]
    value += [np.array(1.5, ">f8"), np.zeros((0, 2), ">f4"), np.zeros(2, jax.dtypes.float0)]
    value += [jnp.ones(3, jnp.int4), jnp.ones(3, jnp.float8_e4m3fn), np.broadcast_to(1.0, (2, 2))]
    value += [{np.int64(3): 1 + 2j}]
    checkpoint.save(tmp_path, value)
    assert_same(checkpoint.load(tmp_path), value)


def test_a_masked_array_keeps_its_mask(tmp_path):
    checkpoint.save(tmp_path, np.ma.array([1, 2], ">f4", mask=[False, True], fill_value=-9))
    assert checkpoint.load(tmp_path).filled().tolist() == [1, -9]


class WithUnits(np.ndarray):
    pass


@pytest.mark.parametrize(
    "value",
    [
        np.array([{}, 1], object),
        np.zeros(2, [("a", object)]),
        np.ones(2).view(WithUnits),
        sparse.eye(2),
        {enum.Enum("Colour", "RED").RED: 1.0},
    ],
    ids=["objects", "a field of objects", "subclass", "sparse", "foreign key"],
)
def test_what_would_not_come_back_is_refused(tmp_path, value):
    checkpoint.save(tmp_path, "old")
    with pytest.raises(CheckpointError, match="cannot be saved|never loaded"):
        checkpoint.save(tmp_path, value)
    assert checkpoint.load(tmp_path) == "old"


def test_lambdas_keep_their_places(tmp_path):
    value = {"b": lambda: "b", "a": lambda: "a"}
    checkpoint.save(tmp_path, value)
    assert [fn() for fn in checkpoint.load(tmp_path, like=value).values()] == ["b", "a"]


def test_keys_come_back(tmp_path):
    keys = [jax.random.key(3, impl=impl) for impl in ("threefry2x32", "rbg", "philox4x32")]
    checkpoint.save(tmp_path, keys)
    assert all(a == b for a, b in zip(checkpoint.load(tmp_path), keys, strict=True))


def test_library_objects_need_no_example(tmp_path):
    value = [
        importance.Adaptive(dist.Product({"a": dist.Normal(0.0, 1.0), "b": dist.Gamma(2.0, 1.0)})),
        dist.Mixture([0.3, 0.7], [dist.Normal(0.0, 1.0), dist.Cauchy(1.0, 2.0)]),
        mrf.Ising(mrf.lattice((3, 3)), 1.0),
    ]
    checkpoint.save(tmp_path, value)
    assert_same(checkpoint.load(tmp_path), value)


def test_foreign_types_and_functions_come_from_like(tmp_path):
    def build(n):
        shifted = jax.tree_util.Partial(lambda a, x: a + x, jnp.float32(n))
        return [Point(jnp.full(2, n), jnp.float32(n)), shifted, lambda: 1, lambda: 2]

    checkpoint.save(tmp_path, build(5))
    with pytest.raises(CheckpointError, match="Point.*`like`"):
        checkpoint.load(tmp_path)
    point, shifted, one, two = checkpoint.load(tmp_path, like=build(0))
    assert_same(point, build(5)[0])
    assert (shifted(1), one(), two()) == (6, 1, 2)


def test_other_shapes_are_another_model(tmp_path):
    checkpoint.save(tmp_path, dist.Normal(jnp.zeros(3), 1.0))
    with pytest.raises(CheckpointError, match=r"another model.*\[3\].*\[4\]"):
        checkpoint.load(tmp_path, like=dist.Normal(jnp.zeros(4), 1.0))


def test_a_truncated_or_altered_file_never_gives_a_wrong_value(tmp_path):
    value = {"x": jax.random.normal(jax.random.key(0), (5000,)), "scale": 0.25}
    checkpoint.save(tmp_path, value)
    files = sorted((x for x in tmp_path.rglob("*") if x.is_file()), key=lambda x: -x.stat().st_size)
    refused = []
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(whole[: len(whole) // 2])
        try:
            assert_same(checkpoint.load(tmp_path), value)  # Orbax has files that it never reads
        except CheckpointError as error:
            assert "truncated or damaged" in str(error)
            refused.append(file)
        file.write_bytes(whole)
    manifest = tmp_path / "save-0" / "manifest.json"
    assert {files[0], manifest} <= set(refused)
    manifest.write_text(manifest.read_text().replace("0.25", "0.26"))
    with pytest.raises(CheckpointError, match="checksum"):
        checkpoint.load(tmp_path)


def test_a_later_format_is_neither_read_nor_replaced(tmp_path):
    checkpoint.save(tmp_path, 1.0)
    manifest = tmp_path / "save-0" / "manifest.json"
    manifest.write_text(json.dumps({"format": "jaxmc", "format_version": 3}))
    for use in (checkpoint.load, lambda path: checkpoint.save(path, 2.0)):
        with pytest.raises(CheckpointError, match="format version 3.*up to 2: upgrade jaxmc"):
            use(tmp_path)
    assert [x.name for x in tmp_path.iterdir()] == ["save-0"]


def test_a_save_replaces_its_forerunners_and_nothing_else(tmp_path):
    (tmp_path / "save-notes").write_text("mine")
    checkpoint.save(tmp_path, "old")
    (tmp_path / "save-9.partial").mkdir()  # left by a process that died
    assert checkpoint.load(tmp_path) == "old"
    checkpoint.save(tmp_path, "new")
    assert checkpoint.load(tmp_path) == "new"
    assert {entry.name for entry in tmp_path.iterdir()} == {"save-10", "save-notes"}


def test_double_precision_is_not_rounded_quietly(tmp_path):
    with jax.enable_x64():
        checkpoint.save(tmp_path, jnp.ones(2))
    with jax.enable_x64(False), pytest.raises(CheckpointError, match="jax_enable_x64"):
        checkpoint.load(tmp_path)


def test_misuse(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        checkpoint.load(tmp_path / "missing")
    with pytest.raises(TypeError, match="order of the arguments"):
        checkpoint.save(jnp.ones(2), tmp_path)
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda x: checkpoint.save(tmp_path, x))(1.0)
    with pytest.raises(TypeError, match="state of chains"):
        checkpoint.save(tmp_path, 1.0, log_density=jnp.sin)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match=r"jaxmc\[checkpoint\]"):
        checkpoint.save(tmp_path, 1.0)
