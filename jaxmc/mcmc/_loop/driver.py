"""Takes a run through its warm-up and its draws, and keeps the counts that its verdict reads."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.counting import add_counts
from jaxmc._core.hardware.devices import spread
from jaxmc._core.progress import tick
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, over_chains, reports
from jaxmc.mcmc._loop.state import EVALUATIONS, ChainState
from jaxmc.mcmc._loop.steps import bind, take_steps
from jaxmc.mcmc._verdict.energy import EnergyTrace
from jaxmc.mcmc._warmup.stranded import rescue

_COUNTED = ("accepted", "diverged", "nan_density", "round_trip", "wrong_target")
_TALLIED = ("midway", "counts", "counted", "energy", "restarted")  # fields of the state


class Driver:
    """Steps the chains of one call, which keeps `num_draws` from `state` on.

    With `max_steps` it may stop sooner, even within the warm-up.
    """

    def __init__(
        self,
        kernel: Kernel,
        target: Target,
        state: ChainState,
        num_draws: int = 0,
        mesh: Mesh | None = None,
        progress: bool = False,
        max_steps: ArrayLike | None = None,
    ) -> None:
        self.mesh, self.progress = mesh, progress
        self.is_rounded = over_chains(state.transform.is_rounded)
        self.begin = jnp.maximum(state.step, state.num_warmup)
        self.end = self.begin + num_draws * state.thin
        if max_steps is not None:
            self.end = jnp.minimum(self.end, state.step + max_steps)
        # Traced once, for the shapes of its info and for the loop.
        self.move = jax.jit(lambda words, *args: bind(kernel, target, words)(*args))
        clock = Clock(state.step, state.num_warmup)
        shapes = jax.eval_shape(self.move, state.key, state.current, state.tuning, clock)
        self.blank_info = jax.tree.map(jnp.zeros_like, shapes[2])

    def reset_counts(self, state: ChainState) -> ChainState:
        info = self.blank_info
        counts = {name: x.astype(jnp.int32) for name, x in reports(info, *_COUNTED).items()}
        if (rounded := jax.eval_shape(self.is_rounded, state.current.position)).size:
            counts["rounded"] = jnp.zeros(rounded.shape, jnp.int32)
        counts[EVALUATIONS] = state.counts[EVALUATIONS]
        energy = EnergyTrace.empty(info["energy"]) if "energy" in info else None
        return dataclasses.replace(state, counts=counts, counted=jnp.int32(0), energy=energy)

    def draw(self, state: ChainState) -> tuple[ChainState, Info]:
        """Step to the next draw, through whatever warm-up is left.

        Warm-up and sampling share one loop body, so the model is compiled once.
        """
        stop = jnp.minimum(jnp.maximum(state.step, state.num_warmup) + state.thin, self.end)
        step, current, tuning, (tally, info), evaluations = take_steps(
            functools.partial(self.move, state.key),
            state.current,
            state.tuning,
            Clock(state.step, state.num_warmup),
            stop,
            self._observe,
            ({name: getattr(state, name) for name in _TALLIED}, self.blank_info),
        )
        tally["counts"][EVALUATIONS] = add_counts(state.counts[EVALUATIONS], evaluations)
        return dataclasses.replace(state, step=step, current=current, tuning=tuning, **tally), info

    def _observe(
        self, record: PyTree, current: State, info: Info, clock: Clock
    ) -> tuple[PyTree, State]:
        current, restarted = rescue(spread(current, self.mesh, -1), clock)
        if self.progress:
            tick("warm-up", clock.step + 1, clock.num_warmup, self.mesh)
            tick("sampling", clock.step + 1 - self.begin, self.end - self.begin, self.mesh)
        old, counts = record[0], ~clock.in_warmup
        events = info | {"rounded": self.is_rounded(current.position), EVALUATIONS: False}
        tally = {
            "midway": select(clock.step == clock.num_warmup // 2, current.position, old["midway"]),
            "counts": {name: n + (events[name] & counts) for name, n in old["counts"].items()},
            "counted": old["counted"] + counts,
            "energy": old["energy"] and old["energy"].add(info["energy"], counts),
            "restarted": old["restarted"] + restarted,
        }
        return (tally, info), current
