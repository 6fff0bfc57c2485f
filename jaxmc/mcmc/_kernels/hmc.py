"""Hamiltonian Monte Carlo with a trajectory length that all chains share, and MALA."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc.mcmc._kernel import Clock, Info, accept_by
from jaxmc.mcmc._kernels.hamiltonian import HamiltonianKernel, Tuning
from jaxmc.mcmc._kernels.leapfrog import Dynamics, Point, leapfrog
from jaxmc.mcmc._noise import step_noise
from jaxmc.mcmc._warmup.schedule import SEARCH_END

# In a quarter period a Gaussian coordinate forgets its value and its square alike.
_QUARTER_PERIOD = 1.5
_JITTER = 0.5
_MAX_DRIFT = 2.5  # of MALA, in standard deviations of its noise


class HMC(HamiltonianKernel):
    """Hamiltonian Monte Carlo (Duane et al. 1987; Neal 2011), tuned by all chains together.

    It is the default kernel. The warm-up fits a metric to draws and gradients, a step size, and a
    trajectory time of a quarter period along the widest direction. The time is jittered, and shared
    by the chains so that they run in lockstep.

    Args:
        step_size: Given, nothing is tuned, and the mass is the identity unless it is given too.
        num_steps: Leapfrog steps in each trajectory. Given, they are not jittered.
        inverse_mass: A number, a vector [dim] or a matrix [dim, dim], for the flattened and
            unconstrained position. Given, it is kept.
        target_acceptance: What the step size is tuned for, 0.8 by default. The step is made
            smaller still where some trajectories fail outright.
        max_steps: The budget of leapfrog steps for a trajectory of tuned length.

    >>> import jax
    >>> from jaxmc import mcmc
    >>> kernel = HMC(target_acceptance=0.9)
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=kernel)
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    _static = ("num_steps", "max_steps")

    def __init__(
        self,
        step_size: ArrayLike | None = None,
        num_steps: int | None = None,
        *,
        inverse_mass: ArrayLike | None = None,
        target_acceptance: float | None = None,
        max_steps: int = 1024,
    ) -> None:
        super().__init__(step_size, inverse_mass=inverse_mass, target_acceptance=target_acceptance)
        self.num_steps = None if num_steps is None else check_count("num_steps", num_steps)
        self.max_steps = check_count("max_steps", max_steps)

    def move(
        self, key: Array, dynamics: Dynamics, rest: Point, tuning: Tuning, clock: Clock
    ) -> tuple[Point, Info]:
        momentum, (uniform, jitter) = step_noise(key, rest.x, 2)
        start = rest._replace(momentum=momentum)
        count, size = self._plan(jitter[0], tuning, clock)
        sizes = size * tuning.step_size.factors(clock)
        end = leapfrog(dynamics, start, sizes, count)
        diverged, left_support = end.faults(start)
        end, info = accept_by(uniform, -end.energy_error(start), end, start)
        return end, info | {
            "diverged": diverged,
            "left_support": left_support,
            "nan_density": info["nan_density"] & left_support,
            "num_steps": jnp.full(diverged.shape, count, jnp.int32),
            "step_size": jnp.broadcast_to(sizes, diverged.shape),
        }

    def _plan(self, uniform: Array, tuning: Tuning, clock: Clock) -> tuple[Array | int, Array]:
        """The number of leapfrog steps, and their size."""
        size = tuning.step_size.shared
        if self.num_steps is not None:
            return self.num_steps, size
        jitter = 1 + _JITTER * (2 * uniform - 1)
        time = jitter * _QUARTER_PERIOD * tuning.width * jnp.exp(tuning.log_reach)
        # Early on the width is a poor guess, and long trajectories would be wasted on it.
        searching = clock.in_warmup & (clock.fraction < SEARCH_END)
        budget = jnp.where(
            searching, jnp.minimum(2 + clock.step // 4, self.max_steps), self.max_steps
        )
        count = jnp.clip(jnp.ceil(time / size), 1, budget)
        if self.step_size is None:
            size = jnp.where(searching, size, jnp.minimum(size, time / count))
        return count.astype(jnp.int32), size

    def judge_step(self, info: Info) -> tuple[Array, Array]:
        surplus, failed = super().judge_step(info)
        if self.num_steps is not None:
            return surplus, failed
        # In a fixed time, smaller steps leave the support just as often.
        outside = info["left_support"]
        return jnp.where(outside, -0.05, surplus), ~outside & (info["acceptance"] < 0.01)


class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie 1996).

    It is `HMC` with one leapfrog step: for a `step_size` ε it proposes x + ε² ∇log p / 2 + ε z.
    Each coordinate's drift is cut off at 2.5 ε, or chains would overshoot from a steep tail and
    stick there. The arguments are those of `HMC`, and the target acceptance is 0.574 by default.

    >>> import jax
    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=MALA())
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    _default_acceptance = 0.574

    def __init__(
        self,
        step_size: ArrayLike | None = None,
        *,
        inverse_mass: ArrayLike | None = None,
        target_acceptance: float | None = None,
    ) -> None:
        super().__init__(
            step_size, 1, inverse_mass=inverse_mass, target_acceptance=target_acceptance
        )

    def limit_force(self, force: Array, step_size: Array) -> Array:
        limit = 2 * _MAX_DRIFT / step_size
        return jnp.clip(force, -limit, limit)
