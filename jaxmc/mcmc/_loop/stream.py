"""The running sums of a chain's outputs, in a memory that does not grow with its length."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.trees import take
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._mixing import Mixing, Past, count_batches, judge, judge_draws

MOST_RECALLED = 128  # chains


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """`Moments` with one group for each chain, and their totals at the end of each batch.

    When the batches run out, neighbours are merged and later batches are longer. With `controls`,
    the outputs are those of `f`, and then the same less their controls.
    """

    moments: Moments
    weights: Array  # [batches, chains]
    sums: Array  # [batches, outputs, chains]
    snapshots: Array  # [batches, watched, chains], of the position
    chunks: Array  # added so far
    batch_chunks: Array
    rows: int = dataclasses.field(metadata={"static": True})  # draws in a chunk
    controls: Controls | None = None
    # By these two a run that is resumed knows its functions.
    outputs: Array | None = None  # [batches, outputs, chains], of `f` at the snapshots
    levels: Array | None = None  # [chains], the last log densities, if the kernel caches none

    @staticmethod
    def empty(
        values: Any, snapshot: Array, rows: int, num_chunks: int, controls: Controls | None
    ) -> "Stream":
        """For `num_chunks` chunks of `rows` draws, each shaped like `values` [outputs, chains]."""
        outputs, chains = values.shape
        batches = count_batches(chains)
        moments = Moments.empty(outputs * (2 if controls else 1), chains, values.dtype)
        weights, sums, snapshots = jax.tree.map(
            lambda x: xp.zeros((batches, *x.shape), x.dtype),
            (moments.sums.w, moments.sums.wd, snapshot),
        )
        batch_chunks = xp.int32(-(-num_chunks // batches))
        history = weights, sums, snapshots
        return Stream(
            moments, *history, xp.int32(0), batch_chunks, rows, controls, sums[:, :outputs]
        )

    @property
    def num_outputs(self) -> int:
        """Those of `f`."""
        return self.sums.shape[1] // (2 if self.controls else 1)

    @property
    def used(self) -> Array:
        return -(-self.chunks // self.batch_chunks)

    def add(self, values: Array, log_weights: Array, kept: Array, snapshot: Array) -> "Stream":
        moments = self.moments.add(values, log_weights, kept)
        chunks = self.chunks + kept.any()
        slot = (chunks - 1) // self.batch_chunks
        latest = {"weights": moments.sums.w, "sums": moments.sums.wd, "snapshots": snapshot}
        if self.outputs is not None:
            last = xp.stop_gradient(values[-1, : self.num_outputs])
            latest["outputs"] = last.astype(self.outputs.dtype)
        histories = {
            name: xp.dynamic_update_index_in_dim(getattr(self, name), x, slot, 0)
            for name, x in latest.items()
        }
        return dataclasses.replace(self, moments=moments, chunks=chunks, **histories)

    def latest_first(self, history: Array) -> Array:
        """Turn `snapshots` or `outputs` into rows, one for each batch and recalled chain."""
        latest = history[..., :MOST_RECALLED][(self.used - 1 - np.arange(len(history))) % self.used]
        return latest.swapaxes(1, 2).reshape(len(latest) * latest.shape[2], latest.shape[1])

    def make_room(self, num_chunks: int) -> "Stream":
        """Merge batches until `num_chunks` more chunks fit."""
        batches = len(self.sums)
        factor = -(-(self.chunks + num_chunks) // (batches * self.batch_chunks))
        ends = xp.minimum((xp.arange(batches) + 1) * factor, self.used) - 1
        return dataclasses.replace(
            self,
            weights=self.weights[ends],
            sums=self.sums[ends],
            snapshots=self.snapshots[ends],
            outputs=take(self.outputs, ends),
            batch_chunks=factor * self.batch_chunks,
        )

    def _pieces(self, count: int | None = None) -> tuple[Array, Array]:
        """The weight and the summed deviations of each batch, or of `count` runs of batches."""
        ends = xp.minimum(xp.arange(len(self.sums)) + 1, self.used)
        if count is not None:
            ends = -(-(xp.arange(count) + 1) * self.used // count)
        w, wd = (
            xp.diff(x[ends - 1], axis=0, prepend=xp.zeros_like(x[:1]))
            for x in (self.weights, self.sums)
        )
        return w, wd - self.moments.offset[:, None] * w[:, None]

    @property
    def replicates(self) -> Array:
        """Estimates from whole chains, or from long pieces of them if the chains are few."""
        chains = self.weights.shape[1]
        if chains >= NUM_GROUPS // 2:
            return self.moments.replicates
        w, deviations = self._pieces(-(-NUM_GROUPS // chains))
        residuals = xp.moveaxis(deviations, 0, 1).reshape(len(self.moments.mean), -1) / w.mean()
        return self.moments.mean[:, None] + residuals

    def judge(self, midway_values: Array, past: Past, draws: Array) -> tuple[Array, Mixing]:
        """The standard errors of the outputs, and how well they mixed in each chain's `draws`."""
        w, deviations = self._pieces()
        sd, sizes = self.moments.stderr * xp.sqrt(self.moments.ess - 1), w.mean(1)
        per_weight = draws.astype(w.dtype) / sizes.sum()

        def standardize(x: Array) -> Array:
            return xp.where(sd[:, None] > 0, x / sd[:, None], 0)

        midway = xp.tile(midway_values, (2 if self.controls else 1, 1))
        midway = standardize(midway - self.moments.mean[:, None])
        mixing = judge(
            standardize(deviations * per_weight),
            xp.round(sizes * per_weight),
            midway,
            past,
            self.num_outputs,
        )
        return sd / xp.sqrt(mixing.ess), mixing

    def judge_positions(self, midway: Array, past: Past) -> Mixing:
        """Judge the snapshots, since a slow coordinate can bias an output that looks well mixed."""
        mixing = judge_draws(self.snapshots, midway, past, self.used)
        # Snapshots have no weights, so they drift after a density that moves.
        return mixing._replace(drifting=mixing.drifting & ~xp.asarray(past.has_moved))
