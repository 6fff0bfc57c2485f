"""What HMC, MALA and NUTS share: the dynamics of a step, and the pooled warm-up."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_positive
from jaxmc._core.trees import PyTree, is_traced, select
from jaxmc.constraints._angles import wrap
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._initialize.units import units_of
from jaxmc.mcmc._kernel import Clock, Info, State, Target
from jaxmc.mcmc._kernels.leapfrog import Dynamics, Point
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._reparameterize.rotation import Rotations
from jaxmc.mcmc._warmup.metric import Metric, fit_fisher
from jaxmc.mcmc._warmup.schedule import may_learn_map, refit_if_due
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import Window

# With the usual surplus of 0.2, the step settles where about 0.6% of trajectories fail.
_FAILURE_WEIGHT = 32
_UNIFORM_OVER_SINE = 2.565  # the deviation of a uniform angle, over that of its sine
_NO_GRADIENT = (
    "{kernel} needs a reverse-mode gradient, and log_density has none: pass "
    "kernel=mcmc.RandomWalk() or kernel=mcmc.Slice(), which need no gradient, or write loops with "
    "jax.lax.scan and give callbacks a jax.custom_vjp. JAX says: {error}"
)


class Tuning(NamedTuple):
    step_size: StepSize
    metric: Metric
    width: Array  # the largest standard deviation of the whitened target
    log_reach: Array  # <= 0; shortens trajectories that tend to leave the support
    window: Window | None
    misfit: Array | None = None  # of the latest metric, in a run that may learn a map
    map: Map | None = None  # the metric and the step size are for its coordinates
    rotations: Rotations | None = None  # before the map
    is_angle: Array | None = None  # [dim, 1], of those that have no ring

    def recent(self, clock: Clock) -> tuple[Array, Array, Array]:
        """Return the window's draws, gradients and weights, with no cut in any angle."""
        assert self.window is not None
        (draws, gradients), weights = self.window.values, self.window.weights(clock)
        if self.is_angle is None:
            return draws, gradients, weights
        cos, sin = (xp.sum(weights * f(draws), (0, 2))[:, None] for f in (xp.cos, xp.sin))
        # Angles that go all around share one origin, so that a wave in them stays a wave.
        is_held = 2 * xp.hypot(cos, sin) > weights.sum()
        offsets = xp.sin(draws - xp.where(is_held, xp.arctan2(sin, cos), 0))
        offsets *= xp.where(is_held, 1, _UNIFORM_OVER_SINE)
        return xp.where(self.is_angle, offsets, draws), gradients, weights

    def after_restart(self, moved: Callable[[PyTree], PyTree]) -> "Tuning":
        if (old := self.window) is None:
            return self
        window = old._replace(values=moved(old.values), heights=moved(old.heights))
        return self._replace(step_size=self.step_size.after_restart(moved), window=window)


class HamiltonianKernel(ContinuousKernel):
    """A subclass defines `move`, which draws a momentum and picks a point on its trajectory."""

    _default_acceptance: ClassVar[float] = 0.8
    _is_flat = _has_trajectories = True

    def __init__(
        self,
        step_size: ArrayLike | None = None,
        *,
        inverse_mass: ArrayLike | None = None,
        target_acceptance: float | None = None,
    ) -> None:
        if step_size is not None and np.ndim(step_size):
            raise ValueError("step_size must be a scalar; give each coordinate an inverse_mass")
        self.step_size = check_positive("step_size", step_size)
        self.inverse_mass = _check_mass(inverse_mass)
        self.target_acceptance = target_acceptance
        if not is_traced(self._wanted) and not 0 < self._wanted < 1:
            raise ValueError(f"target_acceptance must lie between 0 and 1, got {target_acceptance}")

    @property
    def _wanted(self) -> float:
        """The default is no leaf, so that a call with it moves nothing to the device."""
        given = self.target_acceptance
        return self._default_acceptance if given is None else given

    def move(
        self, key: Array, dynamics: Dynamics, rest: Point, tuning: Tuning, clock: Clock
    ) -> tuple[Point, Info]:
        """The next point, and info with "acceptance", "diverged" and "left_support"."""
        raise NotImplementedError

    def evaluate(self, target: Target, position: PyTree) -> State:
        x, unflatten = flatten(position)
        try:
            log_density, pullback = jax.vjp(lambda x: target(unflatten(x)), x)
            (gradient,) = pullback(xp.ones_like(log_density))
        except (ValueError, NotImplementedError) as error:
            jax.eval_shape(lambda: target(position))  # a fault of the density itself shows as such
            raise ValueError(
                _NO_GRADIENT.format(kernel=type(self).__name__, error=error)
            ) from error
        return State(position, log_density, gradient)

    def init(self, target: Target, state: State) -> Tuning:
        gradient, window = state.gradient, None
        dim, zero = len(gradient), xp.zeros((), gradient.dtype)
        if self.inverse_mass is not None:
            metric = _given_metric(xp.asarray(self.inverse_mass, gradient.dtype), dim)
        elif self.step_size is not None:  # a given step is in the user's own units
            metric = Metric(xp.ones_like(gradient[:, :1]))
        else:
            units = units_of(target, state.position)
            steepness = xp.mean(xp.log1p(xp.abs(gradient * units)), axis=1, keepdims=True)
            metric = Metric.adaptable(units * xp.exp(-steepness / 2), low_rank=True)
            window = Window.empty((gradient, gradient), state.log_density)
        size = first_step_size(dim) if self.step_size is None else self.step_size
        return Tuning(StepSize.start(size, gradient[0]), metric, zero + 1, zero, window)

    def step(
        self, key: Array, target: Target, state: State, tuning: Tuning, clock: Clock
    ) -> tuple[State, Tuning, Info]:
        tuning = self._reviewed(key, target, state, tuning, clock)
        x, unflatten = flatten(state.position)
        dynamics = Dynamics(
            lambda x: self.evaluate(target, unflatten(x))[1:],
            tuning.metric,
            lambda force: self.limit_force(force, tuning.step_size.shared),
            tuning.map,
            tuning.rotations,
        )
        rest = dynamics.at_rest(x, state.log_density, state.gradient)
        end, info = self.move(key, dynamics, rest, tuning, clock)
        info["energy"] = end.kinetic - end.log_density
        located = dynamics.locate(end)
        if tuning.map or tuning.rotations:  # the way there and back rounds
            located = select(info["accepted"], located, (x, state.log_density))
        x, log_density = located
        if tuning.is_angle is not None:
            x = xp.where(tuning.is_angle, wrap(x), x)
        if self.step_size is None and not clock.is_frozen:
            window = tuning.window and tuning.window.record((x, end.gradient), clock, log_density)
            tuning = self._adapt(tuning._replace(window=window), end.gradient, info, clock)
        return State(unflatten(x), log_density, end.gradient), tuning, info

    def _refit(self, tuning: Tuning, clock: Clock) -> Tuning:
        if tuning.window is None:
            return tuning

        def refit() -> tuple[Metric, Array, Array | None]:
            metric, width, misfit = fit_fisher(tuning.metric, *tuning.recent(clock))
            width = xp.where(xp.isfinite(width) & (width > 0), width, tuning.width)
            misfit = xp.where(may_learn_map(clock), misfit, 0)
            return metric, width, None if tuning.misfit is None else misfit

        metric, width, misfit = refit_if_due(
            clock, refit, (tuning.metric, tuning.width, tuning.misfit)
        )
        return tuning._replace(metric=metric, width=width, misfit=misfit)

    def _adapt(self, tuning: Tuning, gradient: Array, info: Info, clock: Clock) -> Tuning:
        dtype = tuning.width.dtype

        def adapt() -> tuple[StepSize, Array]:
            # Where the gradient is NaN, as at an edge, only a shorter trajectory fares better.
            is_blind = xp.isnan(gradient).any(0) & (info["acceptance"] < 0.5)
            is_lost = info["left_support"] | is_blind
            surplus, failed = self.judge_step(info | {"left_support": is_lost})
            # Where curvature varies, a step that suits most of the target fails outright in the
            # rest, and chains stick there. The mean acceptance hardly shows it.
            most = max(_FAILURE_WEIGHT / failed.size, 1)  # so that one failure counts in full
            failures = xp.minimum(_FAILURE_WEIGHT * failed.mean(dtype=dtype), most)
            log_reach = tuning.log_reach + 0.1 * (0.4 - is_lost.mean(dtype=dtype))
            step_size = tuning.step_size.update(surplus.astype(dtype), clock, failures)
            return step_size, xp.minimum(log_reach, 0)

        step_size, log_reach = clock.tune(adapt, (tuning.step_size, tuning.log_reach))
        return tuning._replace(step_size=step_size, log_reach=log_reach)

    def limit_force(self, force: Array, step_size: Array) -> Array:
        return force

    def judge_step(self, info: Info) -> tuple[Array, Array]:
        """Each chain's surplus of acceptance, and whether its step was far too long."""
        return info["acceptance"] - self._wanted, info["diverged"]


def first_step_size(dim: int) -> float:
    """About half of what suits a unit normal (Beskos et al. 2013)."""
    return 0.5 * dim**-0.25


def _check_mass(inverse_mass: ArrayLike | None) -> ArrayLike | None:
    if inverse_mass is None or is_traced(inverse_mass):
        return inverse_mass
    matrix = np.asarray(inverse_mass, float)
    if matrix.ndim < 2:
        return check_positive("inverse_mass", matrix)
    symmetric = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    if not (symmetric and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(f"inverse_mass must be symmetric and positive definite, got {matrix}")
    return matrix


def _given_metric(inverse_mass: Array, dim: int) -> Metric:
    if inverse_mass.shape not in [(), (dim,), (dim, dim)]:
        raise ValueError(
            f"the kernel moves {dim} numbers, so inverse_mass must have shape (), ({dim},) or "
            f"({dim}, {dim}), got {inverse_mass.shape}"
        )
    if inverse_mass.ndim == 2:
        return Metric(xp.ones((dim, 1), inverse_mass.dtype), xp.cholesky(inverse_mass))
    return Metric(xp.broadcast_to(xp.sqrt(inverse_mass), dim)[:, None])
