"""The checks and defaults that `sample`, `expectation` and `resume` share."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT, check_count, check_option, check_positive
from jaxmc._core.random.keys import check_key
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.black_box import holds_black_box
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.trees import take
from jaxmc.constraints._centred import may_hold_zero
from jaxmc.mcmc._initialize.init_argument import PerChain, as_arrays, is_sampler, positions
from jaxmc.mcmc._kernel import NUM_WARMUP, Kernel, check_kernel
from jaxmc.mcmc._kernels.evolution import DifferentialEvolution
from jaxmc.mcmc._kernels.hmc import HMC
from jaxmc.mcmc._state import Fresh
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS

NUM_CHAINS = 32
NUM_DRAWS = 1000
_ROUNDS = 100  # the default budget of a run toward a goal, in units of num_draws
# More draws may mend these, and until then the error bar cannot tell when to stop.
_UNSETTLED = Status.CHAINS_DISAGREE | Status.LOW_ESS | Status.HEAVY_TAILS | Status.NO_HITS
GOAL_MISSED = Check("goal_missed", Status.NOT_CONVERGED)


class Goal(NamedTuple):
    """Draw in rounds of `num_draws` until all that a call reports meets both targets."""

    ess: Any
    stderr: Any
    max_rounds: int

    def shortfall(self, ess: Array, stderr: Array) -> Array:
        """The factor by which the draws must grow, for the lowest `ess` and the worst `stderr`."""
        needs_more = xp.where(self.ess > 0, self.ess / ess, 0)
        return xp.maximum(
            needs_more, xp.where(stderr <= self.stderr, 0, (stderr / self.stderr) ** 2)
        )

    def is_reached(self, ess: Array, stderr: Array, status: Array) -> Array:
        return (self.shortfall(ess, stderr) <= 1) & (status & _UNSETTLED.value == 0)


def check_fresh(
    key: Array,
    log_density: Any,
    init: Any,
    constraints: Any,
    num_chains: Any,
    num_warmup: Any,
    thin: int,
    mesh: Any,
    usual_warmup: int = NUM_WARMUP,
) -> Fresh:
    check_key(key)
    if isinstance(init, PerChain):
        given = len(jax.tree.leaves(init)[0])
        if num_chains not in (None, given):
            raise ValueError(f"init has {given} chains, but num_chains is {num_chains}")
        num_chains = given
    elif not is_sampler(init):
        init = as_arrays(init)
    num_chains = check_count("num_chains", NUM_CHAINS if num_chains is None else num_chains)
    check_mesh(mesh, "num_chains", num_chains)
    if num_warmup is not None:
        num_warmup = check_count("num_warmup", num_warmup, 0)
    elif num_chains < ENOUGH_DRAWS or usual_warmup != NUM_WARMUP:
        num_warmup = usual_warmup
    counts = num_chains, num_warmup, check_count("thin", thin)
    clamped = getattr(getattr(log_density, "__self__", None), "_clamped", None)
    return Fresh(key, init, constraints, *counts, may_hold_zero(constraints), clamped)


def kernel_or_default(kernel: Kernel | None, log_density: Any, init: Any) -> Kernel:
    def evaluate() -> Any:
        start = init if is_sampler(init) or isinstance(init, PerChain) else as_arrays(init)
        point = take(positions(start, jax.random.key(0), 1), (..., 0))
        return log_density(point)

    if kernel is None:
        kernel = DifferentialEvolution() if holds_black_box(evaluate) else HMC()
    check_kernel("kernel", kernel)
    return kernel


def check_controls(control_variates: Any) -> bool:
    check_option("control_variates", control_variates, ("auto", None))
    return control_variates is not None


def check_length(
    fresh: Fresh, num_draws: int, ess: Any, stderr: Any, max_draws: int | None
) -> tuple[int, Goal | None]:
    num_draws = longest = check_count("num_draws", num_draws)
    goal = None
    if ess is not None or stderr is not None:
        limit = _ROUNDS * num_draws if max_draws is None else max_draws
        rounds = check_count("max_draws", limit, num_draws) // num_draws
        goal = Goal(
            0.0 if ess is None else check_positive("target_ess", ess),
            float("inf") if stderr is None else check_positive("target_stderr", stderr),
            rounds,
        )
        longest *= rounds
    elif max_draws is not None:
        raise ValueError(
            "max_draws is the budget for target_ess or target_stderr; give one of them"
        )
    if (steps := fresh.max_warmup + longest * fresh.thin) > MAX_COUNT:
        raise ValueError(f"a chain can take {MAX_COUNT} steps, but {steps} were asked for")
    return num_draws, goal
