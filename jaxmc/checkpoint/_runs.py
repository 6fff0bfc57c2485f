"""Markov chains that run in stretches, with a checkpoint after each."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import check_callable
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import report
from jaxmc._core.runtime.devices import to_host
from jaxmc._core.trees import PyTree
from jaxmc.checkpoint._journal import Journal
from jaxmc.checkpoint._stretches import as_part
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._expectation import run_stream
from jaxmc.mcmc._kernel import Kernel
from jaxmc.mcmc._options import (
    NUM_DRAWS,
    check_controls,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._sample import join, run_chains
from jaxmc.mcmc._state import Plan

_EVERY = 1000


def sample(
    key: Array,
    log_density: Callable[[PyTree], Array],
    init: Any,
    *,
    directory: str | os.PathLike[str],
    every: int = _EVERY,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    reparameterize: bool = True,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    store: Callable[[PyTree], PyTree] | None = None,
    store_info: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Chains:
    """`mcmc.sample`, with a checkpoint in `directory` after each stretch of `every` steps.

    Make the same call again after a crash, and it goes on from the last checkpoint to the same
    draws. A larger `num_draws` extends a finished run. Another key, model or option raises
    `CheckpointError`, as do a directory in use and a full disk. A warm-up of at most `every` steps
    is part of the first stretch. The call cannot be traced.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as path:
    ...     chains = sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, directory=path)
    >>> chains.draws.shape
    (32, 1000)
    """
    kernel = kernel_or_default(kernel, log_density, init)
    counts = num_chains, _fixed_warmup(kernel, num_warmup), thin
    fresh = check_fresh(key, log_density, init, constraints, *counts, mesh)
    num_draws = check_length(fresh, num_draws, None, None, None)[0]
    functions = {"log_density": log_density} | ({} if store is None else {"store": store})
    for name, function in functions.items():
        check_callable(name, function)
    journal = Journal(
        directory,
        fresh,
        kernel,
        functions,
        mesh,
        every,
        num_draws,
        bool(store_info),
        reparameterize,
    )

    def run(source: Any, count: int, steps: int) -> Chains:
        plan = Plan(source, count, True, mesh, max_steps=np.int32(steps))
        return run_chains(plan, log_density, kernel, store, bool(store_info))

    like = jax.eval_shape(lambda: run(fresh, num_draws, 0))  # refuses what will not fit in memory
    with journal.opened(lambda: like, progress):
        parts = journal.read_parts(like)
        # All stretches ask for as many draws, and so share one program.
        journal.warm_up(lambda state, steps: run(state, journal.stretch, steps))
        for count, steps in journal.stretches():
            chains = to_host(run(journal.state, journal.stretch, steps))
            parts.append(as_part(chains, count))
            journal.record(chains, part=parts[-1])
    parts[-1] = dataclasses.replace(parts[-1], state=journal.state)
    return report(jax.device_put(join(parts, log_density, kernel, store)))


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    init: Any,
    *,
    directory: str | os.PathLike[str],
    every: int = _EVERY,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    reparameterize: bool = True,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    control_variates: str | None = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """`mcmc.expectation`, with checkpoints as in `sample`. Their size does not grow with the run.

    The draws are those of `mcmc.expectation`, but many chains take the whole warm-up. The batches
    behind the error bar depend on `every`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as path:
    ...     key = jax.random.key(0)
    ...     mean = expectation(key, lambda x: x, lambda x: -((x - 3) ** 2), 0.0, directory=path)
    >>> f"{mean.value:.1f}"
    '3.0'
    """
    kernel = kernel_or_default(kernel, log_density, init)
    counts = num_chains, _fixed_warmup(kernel, num_warmup), thin
    fresh = check_fresh(key, log_density, init, constraints, *counts, mesh)
    num_draws = check_length(fresh, num_draws, None, None, None)[0]
    is_controlled = check_controls(control_variates)
    functions = {"log_density": log_density, "f": f}
    for name, function in functions.items():
        check_callable(name, function)
    journal = Journal(
        directory, fresh, kernel, functions, mesh, every, num_draws, False, reparameterize
    )

    def run(source: Any, count: int) -> Estimate:
        return run_stream(Plan(source, count, True, mesh), f, log_density, kernel, is_controlled)

    def warm(state: Any, steps: int) -> Chains:
        return run_chains(Plan(state, 1, True, mesh, False, np.int32(steps)), log_density, kernel)

    with journal.opened(lambda: jax.eval_shape(lambda: run(fresh, journal.stretch)), progress):
        journal.warm_up(warm)
        for count, _ in journal.stretches():
            journal.record(to_host(run(journal.state, count)))
    return report(jax.device_put(journal.value))


def _fixed_warmup(kernel: Kernel, num_warmup: int | None) -> int:
    """Stretches are laid out in advance, so the warm-up cannot end early."""
    return kernel._num_warmup if num_warmup is None else num_warmup
