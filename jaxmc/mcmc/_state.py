"""What a run carries from call to call."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.trees import PyTree
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import NUM_WARMUP, Kernel, State
from jaxmc.mcmc._mixing import Past

# Among the counts. It alone covers the warm-up too.
EVALUATIONS = "evaluations"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChainState:
    """Everything that `mcmc.resume` needs besides the log density. Its fields are private."""

    key: Array  # raw words, so that it can be stored
    step: Array
    num_warmup: Array
    current: State
    tuning: PyTree
    midway: PyTree  # the position halfway through the warm-up
    counts: dict[str, Array]  # of events such as "diverged", over `counted` steps after warm-up
    counted: Array
    monitors: dict[str, Any]  # the records of those in `_monitors/verdict.py` that apply
    restarted: Array
    restarted_mass: Array
    status: Array
    transform: Transform
    kernel: Kernel | None  # kept only if it knows nothing of the model
    stream: PyTree  # the running sums of `expectation`, if any
    kernel_name: str = dataclasses.field(metadata={"static": True})
    thin: int = dataclasses.field(metadata={"static": True})

    @property
    def spent(self) -> Array:
        return self.counts[EVALUATIONS]

    def having_spent(self, evaluations: Array) -> "ChainState":
        return dataclasses.replace(self, counts=self.counts | {EVALUATIONS: evaluations})

    @property
    def past(self) -> Past:
        lag = self.monitors.get("lag")
        return Past(self.num_warmup, lag is not None and lag.has_moved, self.counted)


@dataclasses.dataclass(frozen=True)
class Fresh:
    """How a new run starts."""

    key: Array
    init: Any
    constraints: Any
    num_chains: int
    num_warmup: int | None  # None for 1024 chains or more, which take `NUM_WARMUP` steps at most
    thin: int
    centres: bool = True  # whether bounds may enclose zero
    clamped: Array | None = None  # the sites that a field's own log density holds

    @property
    def max_warmup(self) -> int:
        return NUM_WARMUP if self.num_warmup is None else self.num_warmup


jax.tree_util.register_dataclass(
    Fresh,
    ["key", "init", "constraints", "clamped"],
    ["num_chains", "num_warmup", "thin", "centres"],
)


class Plan(NamedTuple):
    """What one call is to do."""

    source: Fresh | ChainState
    num_draws: int
    reparameterize: bool = False  # whether the state may gain a map
    mesh: Mesh | None = None
    progress: bool = False
    max_steps: ArrayLike | None = None  # may stop it sooner, even within the warm-up
