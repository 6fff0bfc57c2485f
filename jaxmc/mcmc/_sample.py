"""Draws from Markov chains."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_callable, check_option, output_shape
from jaxmc._core.gradients.rules import held_constant, refuse_gradient
from jaxmc._core.results.status import (
    Check,
    Status,
    conclude,
    is_invalid,
    nan_if_invalid,
    report,
    with_findings,
)
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import at_values, driver, phase, result_shapes, statistics
from jaxmc._core.runtime.control import only_if
from jaxmc._core.runtime.memory import available, check_memory, size_in_bytes
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.trees import PyTree, is_traced, shapes_of, take, to_last_axis
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._kernel import BLOCK, Info, Kernel, over_chains
from jaxmc.mcmc._loop.driver import Driver, whole_blocks
from jaxmc.mcmc._loop.prepare import prepare
from jaxmc.mcmc._loop.storage import rows_at_a_time, stack_draws
from jaxmc.mcmc._loop.tallies import kept_info, merge
from jaxmc.mcmc._mixing import NEVER_VARIED, Mixing, Past, coordinates, judge_draws
from jaxmc.mcmc._monitors import events, verdict
from jaxmc.mcmc._options import (
    GOAL_MISSED,
    NUM_DRAWS,
    Goal,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._state import ChainState, Fresh, Plan
from jaxmc.mcmc._target import Model, constrained_rows

Store = Callable[[PyTree], PyTree] | None

# A longer run is judged on evenly spaced draws: so many over all chains, but fewer if they would
# hold more than so many numbers.
_JUDGED_DRAWS, _FEWEST_JUDGED, _JUDGED_NUMBERS = 4096, 512, 2**23
_LEAST_JUDGED = 16  # of each chain
# Peak memory of one convergence check, as a multiple of the stored draws.
_COPIES = 16
_STORING = "the draws, and as much again to work on them,"
_STORE_LESS = (
    "use mcmc.expectation, which keeps no draws, or keep less with store=, or take fewer draws "
    "with a larger thin="
)
_STORED_NAN = Check(
    "stored_nan",
    Status.NAN_DENSITY,
    "store returned NaN at some draws, so what it keeps cannot be judged: check its domain against "
    "the support of the density",
)


def sample(
    key: Array,
    log_density: Callable[[PyTree], Array],
    init: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    reparameterize: bool = True,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    store: Callable[[PyTree], PyTree] | None = None,
    store_info: bool = True,
    target_ess: float | None = None,
    target_stderr: float | None = None,
    max_draws: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Chains:
    """Draw from an unnormalised density with many Markov chains in lockstep.

    Args:
        key: A PRNG key.
        log_density: Maps one position, an array or a pytree, to a scalar.
        init: One position, around which continuous kernels disperse the chains; or a function
            `key -> position`; or `PerChain(positions)`.
        kernel: `HMC()` by default, or `DifferentialEvolution()` if the density holds a `black_box`.
        constraints: One constraint, or a dict of them for parts of the position.
        num_chains: 32 by default.
        num_warmup: Steps that tune the kernel and are discarded. By default 400, or with 1024
            chains or more of a gradient kernel, as few of those as they need.
        reparameterize: Whether the warm-up of `HMC`, `MALA` or `NUTS` may learn a nonlinear change
            of variables, which straightens the funnels of hierarchical models.
        num_draws: Kept draws of each chain.
        thin: Steps for each kept draw.
        store: Maps a position to what is kept of it, and judged. By default all is.
        store_info: Whether to keep the kernel's info for each draw.
        target_ess: Draw `num_draws` again and again until every coordinate has this bulk and tail
            ESS. The result's shape then depends on the draws, so this cannot run under `jit`.
        target_stderr: The same, for the standard error of every mean.
        max_draws: The budget of each chain for those two, 100 `num_draws` by default.
        mesh: Spreads the chains over its devices.
        progress: Whether to show progress bars.

    Returns:
        `Chains`, whose draws have leaves [num_chains, num_draws, ...] and carry no gradient.

    >>> from jaxmc import constraints
    >>> def gamma(x):
    ...     return jnp.log(x) - x
    >>> chains = sample(jax.random.key(0), gamma, 1.0, constraints=constraints.positive)
    >>> chains.draws.shape, f"{chains.draws.mean():.1f}"
    ((32, 1000), '2.0')
    """
    kernel = kernel_or_default(kernel, log_density, init)
    counts = num_chains, num_warmup, thin
    fresh = check_fresh(key, log_density, init, constraints, *counts, mesh, kernel._num_warmup)
    num_draws, goal = check_length(fresh, num_draws, target_ess, target_stderr, max_draws)
    check_callable("log_density", log_density)
    if store is not None:
        check_callable("store", store)
    check_option("reparameterize", reparameterize, (False, True))

    def run(source: Fresh | ChainState) -> Chains:
        plan = Plan(source, num_draws, reparameterize and source is fresh, mesh, progress)
        arguments = plan, log_density, kernel, store, store_info
        if found := at_values(run_chains, *arguments):
            return refuse_gradient("mcmc.sample", *found)
        return run_chains(*arguments)

    with interruptible(progress):
        if goal is None:
            return report(run(fresh))
        as_one = partial(join, log_density=log_density, kernel=kernel, store=store)
        return report(_sample_until(goal, run(fresh), run, as_one, mesh))


@driver
def run_chains(
    plan: Plan,
    log_density: Callable[[PyTree], Array],
    kernel: Kernel,
    store: Store = None,
    store_info: bool = False,
) -> Chains:
    """Run `sample` without its checks."""

    def run() -> Chains:
        state = prepare(plan, log_density, kernel)
        model = Model(log_density, state.transform, kernel)
        chains = Driver(model, state, plan)
        state, draws, info = _stored_draws(chains, chains.reset_counts(state), store, store_info)
        midway = _kept_one(state.transform, store, state.midway)
        return _conclude(model, state, draws, info, midway, store is not None)

    return held_constant("mcmc.sample", run)


def _stored_draws(
    chains: Driver, state: ChainState, store: Store, store_info: bool
) -> tuple[ChainState, PyTree, Info]:
    """Warm up, and gather the draws and their info as [chain, draw, ...]."""
    keep, num_draws, mesh = "info" if store_info else None, chains.plan.num_draws, chains.plan.mesh
    size = sum(x.size for x in jax.tree.leaves(state.current.position))
    room = whole_blocks(1, state.thin) * min(-(-chunk_size(size) // BLOCK), 4)
    room = min(rows_at_a_time(room, size, num_draws), num_draws)
    shapes = result_shapes(_kept_one, state.transform, store, state.midway)
    shapes = shapes, shapes_of(kept_info(keep, state.current, chains.info))
    check_memory(_STORING, 2 * num_draws * size_in_bytes(shapes), _STORE_LESS, mesh)

    def draw(state: ChainState, count: Array) -> tuple[ChainState, PyTree]:
        state, points, info = chains.draw(state, count, room, keep, constrains=True)
        return state, (points if store is None else _stored(store, points), info)

    state, (draws, info) = stack_draws(draw, state, shapes, num_draws, room, mesh)
    return state, draws, info


@phase
def _stored(store: Callable[[PyTree], PyTree], positions: PyTree) -> PyTree:
    """Apply `store` to one row at a time, since it may take much memory."""
    output_shape("store", store, take(positions, (0, ..., 0)))
    return lax.map(lambda x: jax.tree.map(jnp.asarray, over_chains(store)(x)), positions)


def _kept_one(transform: Transform, store: Store, position: PyTree) -> PyTree:
    points = constrained_rows(transform, take(position, None))
    return take(points if store is None else _stored(store, points), 0)


def _has_nan(draws: PyTree) -> Array:
    return xp.stack([xp.isnan(x).any() for x in jax.tree.leaves(draws)]).any()


def _conclude(
    model: Model, state: ChainState, draws: PyTree, info: Info, midway: PyTree, has_store: bool
) -> Chains:
    """Judge a run. `midway` is in the terms of the draws, with the chains last."""
    # Only an estimate reports evaluations, and it can take over those of a warm-up alone.
    spent = state.spent * (state.step <= state.num_warmup)
    state, found = verdict.audit(model, state)
    mixing = _judge(_spaced(draws, midway), midway, state.past)
    found |= mixing.findings | {"ess": mixing.lowest_ess}
    if math.prod(jax.tree.leaves(draws)[0].shape[:2]) > 1:
        found[NEVER_VARIED] = xp.isinf(mixing.ess).all()
    if has_store:
        found[_STORED_NAN] = statistics(_has_nan)(draws)
    status, details = statistics(verdict.judge)(dataclasses.replace(state, tuning=None))
    more, checks = conclude(found | events.beside_ess(details["divergences"], mixing.lowest_ess))
    status, details = status | more, details | checks
    draws = only_if(is_invalid(status), lambda draws: nan_if_invalid(status, draws), draws)
    return Chains(draws, info, state.having_spent(spent), status, details)


def _spaced(draws: PyTree, midway: PyTree) -> PyTree:
    num_chains, num_draws = jax.tree.leaves(draws)[0].shape[:2]
    size = sum(x.size for x in jax.tree.leaves(midway)) // num_chains
    total = min(max(_JUDGED_NUMBERS // size, _FEWEST_JUDGED), _JUDGED_DRAWS)
    stride = max(num_draws // max(total // num_chains, _LEAST_JUDGED), 1)
    return take(draws, np.s_[:, stride - 1 :: stride])


def _near_zero(x: Array, midway: Array) -> Array:
    """Measure wide integers from one of them, since floats would merge large ones."""
    return x - midway[..., :1] if x.dtype.kind == "i" and x.dtype.itemsize >= 4 else x


@statistics
def _judge(draws: PyTree, midway: PyTree, past: Past) -> Mixing:
    draws, midway = (jax.tree.map(_near_zero, x, midway) for x in (to_last_axis(draws), midway))
    judged = coordinates(draws, rows=1)
    return judge_draws(judged, coordinates(midway), past, len(judged))


def join(
    parts: list[Chains], log_density: Callable[[PyTree], Array], kernel: Kernel, store: Store
) -> Chains:
    """Join consecutive runs, with a verdict on the whole."""
    if len(parts) == 1:
        return parts[0]
    draws, info = jax.tree.map(
        lambda *xs: jnp.concatenate(xs, axis=1), *((part.draws, part.info) for part in parts)
    )
    state = merge([part.state for part in parts])
    return _rejudge(
        Model(log_density, state.transform, kernel), state, draws, info, store is not None
    )


@driver
def _rejudge(model: Model, state: ChainState, draws: PyTree, info: Info, has_store: bool) -> Chains:
    # The first draws stand in for the warm-up's, which `store` has not seen. That is stricter.
    return _conclude(model, state, draws, info, to_last_axis(take(draws, np.s_[:, 0])), has_store)


def _sample_until(
    goal: Goal,
    first: Chains,
    resume: Callable[[ChainState], Chains],
    as_one: Callable[[list[Chains]], Chains],
    mesh: Mesh | None,
) -> Chains:
    """Add rounds until `goal` is met or memory is full. Shapes grow, so it cannot be traced."""
    if is_traced(first.status):
        raise TypeError(
            "with target_ess or target_stderr the number of draws is not known in advance, so "
            "mcmc.sample cannot run under jit or vmap; mcmc.expectation can"
        )
    room = available(mesh) / (_COPIES * size_in_bytes((first.draws, first.info)))
    parts, max_rounds = [first], int(min(goal.max_rounds, max(room, 1)))
    while True:
        chains = as_one(parts)
        if is_invalid(chains.status):
            return chains
        table = chains.summary()
        ess = jnp.nanmin(jnp.minimum(table.ess_bulk, table.ess_tail))
        stderr = jnp.nanmax(table.mcse)
        is_reached = goal.is_reached(ess, stderr, chains.status)
        if is_reached or len(parts) == max_rounds:
            return with_findings(chains, {GOAL_MISSED: ~is_reached})
        shortfall = float(goal.shortfall(ess, stderr))
        # Aim a little beyond the goal, as each check at a new length compiles anew.
        wanted = math.ceil(len(parts) * (min(1.1 * shortfall, 8) if shortfall > 1 else 2))
        while len(parts) < min(wanted, max_rounds):
            parts.append(resume(parts[-1].state))
