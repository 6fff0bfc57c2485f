"""The no-U-turn sampler, for all chains in lockstep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import select
from jaxmc.mcmc._kernel import Clock, Info, accept, accept_by
from jaxmc.mcmc._kernels.hamiltonian import HamiltonianKernel, Tuning
from jaxmc.mcmc._kernels.leapfrog import Dynamics, Point, leapfrog
from jaxmc.mcmc._noise import numbered_key, step_noise


class Tree(NamedTuple):
    """A stretch of trajectory. Every leaf ends in the chain axis."""

    end: Point  # where it grows
    chosen: Point
    log_weight: Array
    momentum_sum: Array
    growing: Array


class Report(NamedTuple):
    """What the steps of a trajectory have met so far."""

    steps: Array
    acceptance: Array  # summed over the steps
    diverged: Array
    left_support: Array
    nan_density: Array


class NUTS(HamiltonianKernel):
    """The no-U-turn sampler (Hoffman and Gelman 2014), multinomial as in Betancourt (2017).

    Each chain chooses its own trajectory length, and all wait for the longest. So it is slower than
    `HMC`, and suits targets whose scale changes from place to place. The arguments are those of
    `HMC`, with a `target_acceptance` of 0.85 by default; a trajectory has fewer than 2^`max_depth`
    steps.

    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=NUTS())
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    _static = ("max_depth",)
    # At HMC's 0.8 its longer trajectories diverge even on mild targets, and mix no faster.
    _default_acceptance = 0.85

    def __init__(
        self,
        step_size: ArrayLike | None = None,
        *,
        inverse_mass: ArrayLike | None = None,
        target_acceptance: float | None = None,
        max_depth: int = 10,
    ) -> None:
        super().__init__(step_size, inverse_mass=inverse_mass, target_acceptance=target_acceptance)
        self.max_depth = check_count("max_depth", max_depth)
        if self.max_depth > 20:
            raise ValueError(f"max_depth must be at most 20, got {max_depth}")

    def move(
        self, key: Array, dynamics: Dynamics, rest: Point, tuning: Tuning, clock: Clock
    ) -> tuple[Point, Info]:
        words = materialize(jax.random.key_data(jax.random.split(key, 3)))
        start = rest._replace(momentum=step_noise(numbered_key(words[0], 0), rest.x, 0)[0])
        zero = jnp.zeros_like(start.energy_error(start))
        sizes = jnp.broadcast_to(
            tuning.step_size.shared * tuning.step_size.factors(clock), zero.shape
        )
        # Until the first metrics are in, deep trees would be wasted.
        early = jnp.minimum(jnp.log2(4.0 + clock.step), self.max_depth)
        limit = jnp.where(clock.in_warmup & (clock.fraction < 0.25), early, self.max_depth)

        def double(carry: tuple[Array, Point, Tree, Report]) -> tuple[Array, Point, Tree, Report]:
            depth, back, tree, report = carry
            side, uniform = step_noise(numbered_key(words[1], depth), start.x[:0], 2)[1]
            forward = side < 0.5
            near, far = select(forward, (tree.end, back), (back, tree.end))
            empty = Tree(near, near, zero - jnp.inf, jnp.zeros_like(near.x), tree.growing)
            size = jnp.where(forward, sizes, -sizes)
            new, first, report = self._grow(words[2], dynamics, start, size, depth, empty, report)

            # The new half is favoured, which moves further and keeps the law.
            log_ratio = jnp.where(new.growing, new.log_weight - tree.log_weight, -jnp.inf)
            chosen = accept_by(uniform, log_ratio, new.chosen, tree.chosen)[0]
            total = tree.momentum_sum + new.momentum_sum
            turned = (
                _turned(far.momentum, new.end.momentum, total)
                | _turned(far.momentum, first, tree.momentum_sum + first)
                | _turned(near.momentum, new.end.momentum, new.momentum_sum + near.momentum)
            )
            front, back = select(forward, (new.end, far), (far, new.end))
            log_weight = jnp.logaddexp(tree.log_weight, new.log_weight)
            return (
                depth + 1,
                back,
                Tree(front, chosen, log_weight, total, new.growing & ~turned),
                report,
            )

        no = zero != 0
        tree = Tree(start, start, zero, start.momentum, ~no)
        carry = jnp.int32(0), start, tree, Report(zero.astype(jnp.int32), zero, no, no, no)
        *_, tree, report = lax.while_loop(
            lambda c: (c[0] < limit) & c[2].growing.any(), double, carry
        )
        return tree.chosen, {
            "acceptance": report.acceptance / report.steps,
            "accepted": jnp.any(tree.chosen.x != start.x, axis=0),
            "diverged": report.diverged,
            "left_support": report.left_support,
            "nan_density": report.nan_density,
            "num_steps": report.steps,
            "step_size": sizes,
        }

    def _grow(
        self,
        words: Array,
        dynamics: Dynamics,
        start: Point,
        size: Array,
        depth: Array,
        tree: Tree,
        report: Report,
    ) -> tuple[Tree, Array, Report]:
        """Add 2^depth points to the empty `tree`, until a subtree turns. Also the first momentum.

        In place of recursion, `marks[k]` describes the first point of the latest subtree of 2^k
        points: its momentum, the momentum before it, and the sum of momenta before it.
        """

        def extend(carry: tuple[Array, Tree, Array, Report]) -> tuple[Array, Tree, Array, Report]:
            index, tree, marks, report = carry
            point = leapfrog(dynamics, tree.end, size)
            error = jnp.nan_to_num(point.energy_error(start), nan=jnp.inf, posinf=jnp.inf)
            diverged, outside = (fault & tree.growing for fault in point.faults(start))
            report = Report(
                report.steps + tree.growing,
                report.acceptance + jnp.where(tree.growing, jnp.exp(jnp.minimum(-error, 0)), 0),
                report.diverged | diverged,
                report.left_support | outside,
                report.nan_density | (outside & jnp.isnan(point.log_density)),
            )
            log_weight = jnp.logaddexp(tree.log_weight, -error)
            pick_key = numbered_key(words, 2**depth + index)
            chosen = accept(pick_key, -error - log_weight, point, tree.chosen)[0]
            total = tree.momentum_sum + point.momentum

            mark = jnp.stack([point.momentum, tree.end.momentum, tree.momentum_sum])
            opened = jnp.minimum(_trailing_zeros(index), depth) + 1
            marks = lax.fori_loop(0, opened, lambda k, marks: marks.at[k].set(mark), marks)

            def check(level: Array, turned: Array) -> Array:
                first, _, before = marks[level]
                middle, left_end, before_middle = marks[level - 1]
                return (
                    turned
                    | _turned(first, point.momentum, total - before)
                    | _turned(first, middle, before_middle - before + middle)
                    | _turned(left_end, point.momentum, total - before_middle + left_end)
                )

            stop = lax.fori_loop(1, _trailing_zeros(index + 1) + 1, check, diverged | outside)
            return (
                index + 1,
                Tree(point, chosen, log_weight, total, tree.growing & ~stop),
                marks,
                report,
            )

        marks = jnp.zeros((self.max_depth, 3, *start.x.shape), start.x.dtype)
        _, tree, marks, report = lax.while_loop(
            lambda c: (c[0] < 2**depth) & c[1].growing.any(),
            extend,
            (jnp.int32(0), tree, marks, report),
        )
        return tree, marks[depth, 0], report


def _turned(one_end: Array, other_end: Array, momentum_sum: Array) -> Array:
    return ~((jnp.sum(one_end * momentum_sum, 0) > 0) & (jnp.sum(other_end * momentum_sum, 0) > 0))


def _trailing_zeros(index: Array) -> Array:
    return lax.population_count(~index & (index - 1))
