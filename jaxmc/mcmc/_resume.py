"""Continuing a run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import MAX_COUNT, check_callable, check_count
from jaxmc._core.results.status import report
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.trees import PyTree, is_traced
from jaxmc.mcmc._expectation import run_stream
from jaxmc.mcmc._kernel import Kernel, check_kernel, count_chains
from jaxmc.mcmc._options import NUM_DRAWS, check_controls
from jaxmc.mcmc._sample import run_chains
from jaxmc.mcmc._state import ChainState, Plan


def resume(
    state: ChainState,
    log_density: Callable[[PyTree], Array],
    *,
    f: Callable[[PyTree], PyTree] | None = None,
    kernel: Kernel | None = None,
    num_draws: int = NUM_DRAWS,
    restart: bool = False,
    control_variates: str | None = "auto",
    store: Callable[[PyTree], PyTree] | None = None,
    store_info: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """Continue from the `state` of a result, with the draws that an unbroken run would have made.

    The key, the tuning, the constraints and the thinning are in the state. `log_density` may have
    changed since, as with chains that persist while a model is trained; an estimate then needs
    `restart=True`.

    Args:
        state: The `state` of a `Chains`, or of an estimate from `mcmc.expectation`.
        log_density: As for `sample`, like `num_draws`, `store`, `store_info`, `mesh`, `progress`.
        f: If given, the result is an estimate. If the state is that of an estimate, pass the same
            `f`: the new draws are added to the earlier ones. Another `f` is flagged.
        kernel: The run's kernel again. Those that move all floats at once are remembered.
        restart: Whether to drop the earlier draws from the estimate.
        control_variates: As for `expectation`. An estimate that goes on keeps what it had.

    Returns:
        `Chains` with the new draws, or with `f` an `Estimate`. Either has the next `state`.

    >>> from jaxmc import mcmc
    >>> def log_density(x):
    ...     return -x**2 / 2
    >>> chains = mcmc.sample(jax.random.key(0), log_density, 0.0)
    >>> resume(chains.state, log_density, num_draws=200).draws.shape
    (32, 200)
    """
    if not isinstance(state, ChainState):
        raise TypeError(f"state must be the .state of an earlier result, got {state!r:.80}")
    check_callable("log_density", log_density)
    check_mesh(mesh, "num_chains", count_chains(state.midway))
    num_draws, kernel = check_count("num_draws", num_draws), _same_kernel(state, kernel)
    is_controlled = check_controls(control_variates)
    taken = 0 if is_traced(state.step) else int(jax.device_get(state.step).max())
    if taken + num_draws * state.thin > MAX_COUNT:
        raise ValueError(f"a chain can take {MAX_COUNT} steps, and this one has taken {taken}")
    if restart or f is None:
        state = dataclasses.replace(state, stream=None)
    if f is not None:
        check_callable("f", f)
    # A traced state must keep its structure, so it cannot gain a map.
    is_warming = not is_traced(state) and taken < np.max(jax.device_get(state.num_warmup))
    plan = Plan(state, num_draws, bool(is_warming), mesh, progress)
    with interruptible(progress):
        if f is None:
            return report(run_chains(plan, log_density, kernel, store, store_info))
        return report(run_stream(plan, f, log_density, kernel, is_controlled))


def _same_kernel(state: ChainState, kernel: Kernel | None) -> Kernel:
    kernel = state.kernel if kernel is None else kernel
    if kernel is None:
        raise TypeError(
            f"the run used {state.kernel_name}, which is not stored: pass it as kernel="
        )
    check_kernel("kernel", kernel)
    if type(kernel).__name__ != state.kernel_name:
        raise ValueError(f"the run used {state.kernel_name}, but kernel is {type(kernel).__name__}")
    return kernel
