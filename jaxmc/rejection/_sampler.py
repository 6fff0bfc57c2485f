"""The loop that proposes in batches until a chunk of draws is full."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import MAX_COUNT, check_count
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Check, Status, flag, is_invalid, run_checks
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.runtime.devices import check_mesh, on_each_device
from jaxmc._core.statistics.precision import (
    DENSITY_EVALUATIONS,
    flag_coarse,
    flag_density,
    pick_typical,
)
from jaxmc._core.statistics.stopping import Target, largest_chunk
from jaxmc._core.trees import PyTree, as_float, to_last_axis
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol
from jaxmc.rejection._envelope import (
    NUM_TAIL_PROBES,
    LogDensity,
    Ratios,
    check_problem,
    level,
    point_of,
    ratios,
    worst_in_tails,
)
from jaxmc.rejection._packing import WORD, pack

# A bound that is too low by this much in the logarithm biases nothing that a run could show.
_TOLERANCE = 1e-5
_BATCHES_IN_CHUNK = 4

_INVALID_BOUND = Check(
    "invalid_log_bound",
    Status.INVALID_PARAMETER,
    "log_bound is NaN or infinite: if it came from find_log_bound, check the status of that",
)
_NAN_PROPOSALS = Check(
    "nan_proposals",
    Status.NAN_DENSITY,
    "proposals met a NaN log density and were rejected: if that is the edge of the support, return "
    "-inf there, or use a proposal that ends there",
)


def check_request(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    log_bound: Any,
    num_samples: int,
    max_trials: int | None,
    mesh: Mesh | None,
) -> tuple[Any, int, int]:
    """The bound, the number of draws and the budget of trials, once all arguments are checked."""
    check_problem(key, log_density, proposal)
    is_number = isinstance(log_bound, (Array, np.ndarray, Real))
    if not is_number or np.shape(log_bound) != ():
        raise TypeError(
            f"log_bound must be a scalar, such as find_log_bound(...).log_bound, "
            f"got {log_bound!r:.60}"
        )
    num_samples = check_count("num_samples", num_samples)
    check_mesh(mesh, "num_samples", num_samples)
    if max_trials is None:
        max_trials = min(max(10**7, 10**5 * num_samples), MAX_COUNT)
    if isinstance(log_bound, int):  # an int would be static, and compile anew
        log_bound = float(log_bound)
    return log_bound, num_samples, check_count("max_trials", max_trials, num_samples)


class Tally(NamedTuple):
    """What each device has seen so far."""

    batches: Array
    accepted: Array  # the surplus of each chunk included
    worst: Array  # log of the density over the proposal
    saw_nan: Array
    fell_short: Array
    repeats: Array  # batches that were evaluated twice


class Sampler:
    """Makes `num_samples` draws as `num_chunks` chunks of `size`. The last may have a surplus.

    A chunk is a multiple of `row` draws, and leaves room for `width` numbers for each of them.
    With a `target`, the caller may stop after any chunk.
    """

    def __init__(
        self,
        key: Array,
        log_density: LogDensity,
        proposal: Any,
        log_bound: Array,
        num_samples: int,
        max_trials: int,
        mesh: Mesh | None,
        width: int = 1,
        row: int = 1,
        target: Target = None,
    ) -> None:
        self.key, self.probe_key = jax.random.split(key)
        self.log_density, self.proposal, self.mesh = log_density, proposal, mesh
        self.point = point_of(log_density, proposal)
        self.log_bound = lax.stop_gradient(as_float(log_bound))
        self.agreement = agreement.faults(proposal)
        self.devices = mesh.size if mesh else 1

        self.quota = num_samples // self.devices
        fits = chunk_size(footprint(log_density, self.point))
        largest = _BATCHES_IN_CHUNK * max(WORD, min(fits, chunk_size(width)))
        largest = min(largest, largest_chunk(target, self.quota))
        self.each = row * math.ceil(self.quota / math.ceil(self.quota / largest) / row)
        self.num_chunks = math.ceil(self.quota / self.each)
        self.least = self.quota if target is None else self.each  # of the draws that will be needed
        self.size = self.each * self.devices
        self.num_typical = min(NUM_GROUPS, self.size)
        trials_each = max_trials // self.devices
        self.batch = WORD * max(1, min(fits, 2 * self.each + WORD, trials_each) // WORD)
        self.max_batches = min(
            math.ceil(trials_each / self.batch), MAX_COUNT // self.devices // self.batch
        )

    def log_ratio(self, x: PyTree) -> Array:
        return ratios(self.log_density, self.proposal, x).log_ratio

    def start(self) -> Tally:
        worst = worst_in_tails(self.probe_key, self.log_density, self.proposal)
        zero, no = jnp.zeros(self.devices, jnp.int32), jnp.zeros(self.devices, bool)
        return Tally(zero, zero, jnp.full(self.devices, worst, float), no, no, zero)

    def chunk(self, tally: Tally) -> tuple[Tally, PyTree]:
        """The next `size` draws. Each device runs a loop of its own and exchanges nothing."""

        def fill(tally: Tally, device: Array) -> tuple[Tally, PyTree]:
            tally, draws = self._fill(Tally(*(x[0] for x in tally)), device[0])
            return Tally(*(x[None] for x in tally)), draws

        return on_each_device(fill, self.mesh)(tally, jnp.arange(self.devices))

    def typical(self, chunk: PyTree) -> PyTree:
        """A few draws [..., n] of a chunk, for `verdict`."""
        return pick_typical(to_last_axis(chunk), jnp.zeros(self.size), self.num_typical)

    def _fill(self, tally: Tally, device: Array) -> tuple[Tally, PyTree]:
        compare = jax.vmap(lambda x: ratios(self.log_density, self.proposal, x))

        def step(state: tuple[Tally, Array, PyTree]) -> tuple[Tally, Array, PyTree]:
            tally, filled, buffer = state
            key = jax.random.fold_in(self.key, tally.batches * self.devices + device)
            proposal_key, accept_key = jax.random.split(key)
            proposals = protocol.draw(self.proposal, proposal_key, self.batch)
            if jnp.shape(jax.tree.leaves(proposals)[0]) != (self.batch,):  # sums would redraw them
                proposals = materialize(proposals)
            found = compare(proposals)
            accepted = _accept(accept_key, jnp.exp(found.log_ratio - self.log_bound))
            buffer, count = pack(buffer, filled, proposals, accepted)
            worst, saw_nan, is_repeated = _worst(found, lambda: compare(proposals))
            tally = tally._replace(
                batches=tally.batches + 1,
                accepted=tally.accepted + count,
                worst=jnp.maximum(tally.worst, worst),
                saw_nan=tally.saw_nan | saw_nan,
                repeats=tally.repeats + is_repeated,
            )
            return tally, filled + count, buffer

        def goes_on(state: tuple[Tally, Array, PyTree]) -> Array:
            tally, filled, _ = state
            # Give up as soon as even a generous guess at the rate would overrun the budget.
            generous = tally.accepted + 5 * jnp.sqrt(tally.accepted) + 25
            has_hope = generous >= self.least * (tally.batches / self.max_batches)
            is_sound = ~self._is_broken(tally) & ~tally.fell_short
            return (filled < self.each) & (tally.batches < self.max_batches) & has_hope & is_sound

        buffer = jax.tree.map(lambda x: jnp.zeros((self.each, *x.shape), x.dtype), self.point)
        tally, filled, buffer = lax.while_loop(goes_on, step, (tally, jnp.int32(0), buffer))
        tally = tally._replace(fell_short=tally.fell_short | (filled < self.each))
        return tally, buffer

    def _is_broken(self, tally: Tally) -> Array:
        return tally.worst > self.log_bound + _TOLERANCE

    def count_evaluations(self, tally: Tally) -> Array:
        """How often the loop and `verdict` evaluate the log density."""
        probes = DENSITY_EVALUATIONS * self.num_typical
        probes += NUM_TAIL_PROBES * protocol.is_trusted(self.proposal)
        batches = jnp.minimum((tally.batches + tally.repeats).sum(), MAX_COUNT // self.batch)
        return jnp.minimum(batches * self.batch, MAX_COUNT - probes) + probes

    def verdict(
        self, tally: Tally, typical: PyTree, count: Array | int, jumps: bool = False
    ) -> tuple[Array, dict[str, Array]]:
        """The status and its figures, from `typical` draws [..., n] among `count`."""
        is_broken = jnp.any(self._is_broken(tally))
        status, causes = run_checks(
            (_INVALID_BOUND, ~jnp.isfinite(self.log_bound)), (_NAN_PROPOSALS, tally.saw_nan)
        )
        status |= (
            protocol.faults(self.proposal)
            | self.agreement.shape
            | flag(Status.BROKEN_ENVELOPE, is_broken)
            | flag(Status.TRIALS_EXHAUSTED, tally.fell_short & ~is_broken)
        )
        doubts = flag_coarse(typical, count, jumps=jumps)
        doubts |= flag_density(lambda x: level(self.log_density, x), typical)
        status |= jnp.where(is_invalid(status), 0, doubts)
        trials = tally.batches.sum() * self.batch
        details = {
            "acceptance_rate": tally.accepted.sum() / jnp.maximum(trials, 1),
            "num_trials": trials,
            "max_trials": jnp.int32(self.max_batches * self.batch * self.devices),
            "worst_ratio": jnp.exp(tally.worst.max() - self.log_bound),
            "least_log_bound": tally.worst.max(),
        }
        return status, details | causes


def _accept(key: Array, chance: Array) -> Array:
    """True with probability `chance` [batch], to 32 bits: a float32 uniform is 0 too often.

    A random word serves two proposals, which lead with different halves of it. The other half only
    breaks a tie, once in 65536 trials.
    """
    words = materialize(jax.random.bits(key, (len(chance) // 2,), jnp.uint32))
    turns = jnp.array([[0], [16]], jnp.uint32)
    uniforms = (words << turns | words >> turns).astype(chance.dtype) + 0.5
    return materialize(uniforms <= chance.reshape(2, -1) * 2.0**32).ravel()


def _worst(found: Ratios, compare: Callable[[], Ratios]) -> tuple[Array, Array, Array]:
    """The largest ratio, whether one is NaN, and whether telling that took a second pass."""

    def look_again() -> tuple[Array, Array]:
        again = compare()  # so that `found` need not be stored
        return again.certain.max(), jnp.isnan(again.log_ratio).any()

    largest = jnp.where(jnp.isnan(found.log_ratio), jnp.inf, found.certain).max()
    worst, saw_nan = when(largest == jnp.inf, look_again, (largest, jnp.bool(False)))
    return worst, saw_nan, largest == jnp.inf
