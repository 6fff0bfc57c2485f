"""A directory is shared: with the user's files, with other writers, and with a disk that fills."""

import contextlib
import errno
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

from jaxmc import checkpoint, mcmc
from jaxmc.checkpoint import CheckpointError, _files, _journal, _writer
from tests.platform.processes import started

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")  # the runs are short
KERNEL = mcmc.RandomWalk(2.0)


def normal(x):
    return -(x**2) / 2


def run(directory, num_draws=20):
    options = {"kernel": KERNEL, "num_warmup": 0, "num_draws": num_draws, "every": 20}
    return checkpoint.sample(jax.random.key(0), normal, 0.0, directory=directory, **options)


def put(file, text="mine"):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


def names(folder):
    return {entry.name for entry in folder.iterdir()}


def snapshot(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


def test_the_users_files_are_neither_deleted_nor_loaded(tmp_path):
    checkpoint.save(tmp_path, np.zeros(2))
    inside = ["save-0/notes.txt", "save-0/arrays/d/notes.txt", "save-0/plots/a.png"]
    beside = ["save-7/a.txt", "save-8.partial/a.txt", "save-9", "save-10/manifest.json"]
    files = [put(tmp_path / name) for name in inside + beside + ["save-11.partial/manifest.json"]]
    files.append(put(tmp_path / "save-12/manifest.json", '{"format_version": 1}'))
    (tmp_path / "save-13").mkdir()
    assert checkpoint.load(tmp_path).tolist() == [0, 0]
    for n in (1, 2):
        checkpoint.save(tmp_path, np.full(2, n))
        assert checkpoint.load(tmp_path).tolist() == [n, n]
    assert (tmp_path / "save-13").is_dir()
    assert {x for x in tmp_path.rglob("*") if x.is_file() and "save-15" not in x.parts} == {*files}


def test_links_and_copies_are_the_users(tmp_path):
    ours, other = tmp_path / "ours", tmp_path / "other"
    checkpoint.save(other, np.zeros(1))
    checkpoint.save(ours, np.ones(1))
    shutil.copytree(other / "save-0", ours / "save-5")
    (ours / "save-6").symlink_to(other / "save-0")
    (ours / "save-7").symlink_to(tmp_path / "nowhere")
    (ours / "save-0" / "link").symlink_to(other)
    before = snapshot(other), snapshot(ours / "save-5")
    assert checkpoint.load(ours) == 1
    checkpoint.save(ours, 2)
    assert (snapshot(other), snapshot(ours / "save-5")) == before
    assert names(ours) == {"save-0", "save-5", "save-6", "save-7", "save-8"}
    shutil.rmtree(ours / "save-8")
    assert checkpoint.load(ours) == 0  # with nothing better, a copy serves


def test_what_a_killed_save_left_is_cleared(tmp_path):
    put(tmp_path / "save-3.partial/arrays.orbax-checkpoint-tmp/ocdbt.process_0/d" / (32 * "a"))
    put(tmp_path / "save-4.partial/manifest.json", '{"form')
    checkpoint.save(tmp_path, 1)
    assert names(tmp_path) == {"save-5"}


def test_a_run_goes_round_the_users_folders(tmp_path):
    folder, elsewhere = tmp_path / "run", tmp_path / "elsewhere"
    elsewhere.mkdir()
    for name in ("draws-0/a.txt", "draws-1", "save-7/a.txt"):
        put(folder / name)
    checkpoint.save(folder / "draws-2", "mine")
    (folder / "draws-3").symlink_to(elsewhere)
    before = snapshot(folder)
    run(folder)
    np.testing.assert_array_equal(run(folder, 40).draws, run(tmp_path / "clean", 40).draws)
    assert before.items() <= snapshot(folder).items() and not names(elsewhere)


def test_a_value_and_a_run_do_not_replace_each_other(tmp_path):
    run(tmp_path / "run")
    checkpoint.save(tmp_path / "value", 1)
    before = snapshot(tmp_path)
    with pytest.raises(CheckpointError, match="holds a checkpointed run"):
        checkpoint.save(tmp_path / "run", 1)
    with pytest.raises(CheckpointError, match="holds the draws of a run"):
        checkpoint.save(tmp_path / "run" / "draws-0", 1)
    with pytest.raises(CheckpointError, match="holds a value"):
        run(tmp_path / "value")
    assert snapshot(tmp_path) == before


def test_a_run_with_a_lost_manifest_is_not_begun_again(tmp_path):
    run(tmp_path)
    (tmp_path / "save-0" / "manifest.json").write_bytes(bytes(100))
    with pytest.raises(CheckpointError, match="damaged"):
        run(tmp_path)


@pytest.mark.parametrize(
    "owner, step, code, cause",
    [
        (Path, "mkdir", errno.EROFS, "read-only"),
        (Path, "mkdir", errno.EACCES, "read-only"),
        (Path, "write_text", errno.ENOSPC, "disk is full"),
        (_files, "_flush", errno.EDQUOT, "quota"),
        (Path, "rename", errno.EIO, "Input/output"),
    ],
)
def test_a_failed_save_changes_nothing(tmp_path, monkeypatch, owner, step, code, cause):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    checkpoint.save(tmp_path, np.ones(2))
    before = snapshot(tmp_path)
    monkeypatch.setattr(owner, step, fail)
    for path in (tmp_path, tmp_path / "new" / "folder"):
        with pytest.raises(CheckpointError, match=cause):
            checkpoint.save(path, np.zeros(2))
    assert snapshot(tmp_path) == before


def test_a_save_that_cannot_be_read_back_replaces_nothing(tmp_path, monkeypatch):
    checkpoint.save(tmp_path, np.ones(2))
    before = snapshot(tmp_path)
    monkeypatch.setattr(_files, "_flush", lambda *paths: shutil.rmtree(paths[-1] / "arrays" / "d"))
    with pytest.raises(CheckpointError, match="no checkpoint could be written"):
        checkpoint.save(tmp_path, np.zeros(2))
    assert snapshot(tmp_path) == before


def test_a_write_that_fails_inside_orbax_names_the_cause(tmp_path):
    resource = pytest.importorskip("resource")
    checkpoint.save(tmp_path, np.ones(2))
    before, limits = snapshot(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(CheckpointError, match="size limit"):
            checkpoint.save(tmp_path, np.random.default_rng(0).random(2**20))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(tmp_path) == before


def test_a_run_goes_on_after_a_full_disk(tmp_path, monkeypatch):
    def publish(save, *args, real=_files._publish):
        if save.parent == tmp_path:  # the draws still fit, the state does not
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(save, *args)

    run(tmp_path)
    before = snapshot(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="disk is full"):
        patch.setattr(_files, "_publish", publish)
        run(tmp_path, 40)
    assert snapshot(tmp_path) == before
    chex.assert_shape(run(tmp_path, 40).draws, (32, 40))


def test_a_second_writer_is_refused_but_a_reader_is_not(tmp_path, monkeypatch):
    writing, done = threading.Event(), threading.Event()

    def write(*args, real=_files.write):
        writing.set()
        assert done.wait(60)
        real(*args)

    run(tmp_path)
    monkeypatch.setattr(_files, "write", write)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(run, tmp_path, 40)
        try:
            assert writing.wait(60)
            for second in (run, lambda path: checkpoint.save(path, 1)):
                with pytest.raises(CheckpointError, match="in use"):
                    second(tmp_path)
            assert checkpoint.load(tmp_path).step == 20
        finally:
            done.set()
    np.testing.assert_array_equal(first.result().draws, run(tmp_path, 40).draws)


def test_without_locks_a_run_notices_another(tmp_path, monkeypatch):
    def overtaken(*args):
        patch.undo()
        run(tmp_path)
        return _journal.encode_checked(*args)

    monkeypatch.setattr(_writer, "_locked", contextlib.nullcontext)
    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="in use"):
        patch.setattr(_journal, "encode_checked", overtaken)
        run(tmp_path)
    assert checkpoint.load(tmp_path).step == 20


def test_a_reader_follows_a_save_that_is_replaced_under_it(tmp_path, monkeypatch):
    def overtaken(save):
        monkeypatch.undo()
        checkpoint.save(tmp_path, "new")
        return _files._read(save)

    checkpoint.save(tmp_path, "old")
    monkeypatch.setattr(_files, "_read", overtaken)
    assert checkpoint.load(tmp_path) == "new"


HOLDER = """
import os, pathlib, sys, time
from jaxmc.checkpoint._writer import reserved

with reserved(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:  # a worker that outlives its parent
        print(os.getpid())
    time.sleep(100)
"""


@pytest.mark.platform
def test_kill_9_leaves_no_lock(tmp_path):
    with started("-c", HOLDER, tmp_path) as process:
        worker = int(process.stdout.readline())
        try:
            with pytest.raises(CheckpointError, match="in use"):
                checkpoint.save(tmp_path, 1)
            process.kill()
            process.wait()
            checkpoint.save(tmp_path, 1)
        finally:
            os.kill(worker, signal.SIGKILL)
    assert names(tmp_path) == {"save-0"}
