"""The options of a call, checked, and the choice of its method."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_callable, check_count, check_distribution, check_option
from jaxmc._core.random.keys import check_key
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.stopping import Target, check_target
from jaxmc._core.trees import PyTree, as_float, is_float, is_traced, take
from jaxmc.constraints._centred import may_hold_zero
from jaxmc.distributions._interop.protocol import draw, example_draw, standard_size
from jaxmc.mcmc._kernel import Kernel
from jaxmc.mcmc._kernels.evolution import DifferentialEvolution
from jaxmc.mcmc._options import kernel_or_default

MAX_FITTED = 40  # dimensions; beyond them a mixture of full rank needs too many draws
_NUM_STEPS, _NUM_WALK_STEPS = 2, 10  # of a stage; the latter by default for a black box
_LEAST_CHAINS = 256


class Schedule(NamedTuple):
    powers: Array | None  # or else they adapt
    max_stages: int
    resamples: bool


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    kernel: Kernel
    schedule: Schedule
    target: Target
    fits: bool = _static()  # a proposal, in place of carrying islands along the path
    num_particles: int = _static()
    num_steps: int = _static()
    mesh: Mesh | None = _static()
    centres: bool = _static()  # as in `Transform.fitted`
    progress: bool = _static()

    @property
    def shape(self) -> tuple[int, int]:
        """The islands, and the particles on each."""
        islands = math.lcm(NUM_GROUPS, 1 if self.mesh is None else self.mesh.size)
        return islands, -(-self.num_particles // islands)

    @property
    def is_frugal(self) -> bool:
        """Tell whether the kernel is the default for a black box without a gradient function."""
        return isinstance(self.kernel, DifferentialEvolution)

    @property
    def num_chains(self) -> int:
        """Count the chains, if it `fits`."""
        wanted = max(self.num_particles // (16 if self.is_frugal else 8), _LEAST_CHAINS)
        return wanted - wanted % (4 * NUM_GROUPS)


def make_plan(
    key: Array,
    log_density: Callable[[PyTree], Array],
    reference: Any,
    kernel: Kernel | None,
    constraints: Any,
    num_particles: int,
    num_steps: int | None,
    method: str,
    schedule: Any,
    max_stages: int,
    mesh: Mesh | None,
    target_stderr: Any,
    progress: bool,
) -> Plan:
    check_key(key)
    check_callable("log_density", log_density)
    check_distribution("reference", reference)
    check_option("method", method, ("auto", "smc", "ais"))
    check_option("progress", progress, (False, True))
    num_particles = check_count("num_particles", num_particles, 32)
    check_mesh(mesh, "num_particles", num_particles)
    is_free = method == "auto" and all(x is None for x in (kernel, num_steps, schedule, mesh))
    kernel = kernel_or_default(kernel, log_density, lambda key: take(draw(reference, key, 1), 0))
    usual_steps = _NUM_WALK_STEPS if isinstance(kernel, DifferentialEvolution) else _NUM_STEPS
    return Plan(
        kernel,
        Schedule(_powers(schedule), check_count("max_stages", max_stages), method != "ais"),
        None if target_stderr is None else check_target(target_stderr),
        is_free and _can_be_fitted(reference),
        num_particles,
        usual_steps if num_steps is None else check_count("num_steps", num_steps),
        mesh,
        may_hold_zero(constraints),
        progress,
    )


def _can_be_fitted(reference: Any) -> bool:
    leaves = jax.tree.leaves(example_draw(reference))
    size = standard_size(reference) or sum(x.size for x in leaves)
    return all(map(is_float, leaves)) and 0 < size <= MAX_FITTED


def _powers(schedule: Any) -> Array | None:
    if schedule is None:
        return None
    with jax.ensure_compile_time_eval():
        powers = as_float(schedule)
        is_list = powers.ndim == 1 and powers.size > 0
        if not (is_list and (is_traced(powers) or rises_to_one(powers))):
            raise ValueError(
                "schedule must be powers that rise from 0 to 1, such as "
                f"jnp.linspace(0, 1, 100), got {powers}"
            )
    return powers


def rises_to_one(schedule: Array | None) -> Array:
    if schedule is None:
        return xp.asarray(True)
    return xp.all(xp.diff(schedule) > 0) & (schedule[0] >= 0) & (schedule[-1] == 1)
