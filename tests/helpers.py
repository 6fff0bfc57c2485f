"""Assertions in units of Monte Carlo error."""

import contextlib
import gc

import jax
import numpy as np


def assert_estimates(estimate, exact, max_stderr, sigmas=4.0):
    """The estimate is ok, within `sigmas` errors of `exact`, and its error is under the bound."""
    estimate.check()
    value, stderr, exact = (
        np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])
        for tree in (estimate.value, estimate.stderr, exact)
    )
    assert np.all(stderr <= max_stderr), f"stderr {stderr} exceeds {max_stderr}"
    assert np.all(np.abs(value - exact) <= sigmas * stderr), f"{estimate} misses {exact}"


def assert_mean(replicates, exact, max_stderr, sigmas=4.0):
    """The mean of independent `replicates` [n, ...] is within `sigmas` errors of `exact`."""
    replicates = np.asarray(replicates, float)
    mean, stderr = replicates.mean(0), replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    assert np.all(stderr <= max_stderr), f"stderr {stderr} exceeds {max_stderr}"
    rounding = 4 * np.finfo(np.float32).eps * np.abs(exact)
    assert np.all(np.abs(mean - exact) <= sigmas * stderr + rounding), (
        f"{mean} ± {stderr} misses {exact}"
    )


def keys(n, seed=0):
    return jax.random.split(jax.random.key(seed), n)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that is lowered, which precedes compiling it."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def checking_leaks():
    """JAX's check collects garbage at every trace, so what earlier tests left is set aside."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        checking_leaks(),
    ):
        yield
