"""Random-walk Metropolis."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_positive
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._continuous import ContinuousKernel, flatten, per_coordinate
from jaxmc.mcmc._initialize.units import units_of
from jaxmc.mcmc._kernel import Clock, Info, State, Target, accept_by
from jaxmc.mcmc._noise import walk_noise
from jaxmc.mcmc._warmup.metric import Metric, fit_covariance
from jaxmc.mcmc._warmup.schedule import refit_if_due
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import Window


class WalkTuning(NamedTuple):
    step_size: StepSize
    metric: Metric
    window: Window


class RandomWalk(ContinuousKernel):
    """Metropolis with Gaussian steps (Metropolis et al. 1953). It needs no gradient.

    Args:
        scale: The standard deviation of a step: a number, or a pytree that broadcasts against the
            position. With None, the size and the covariance of the steps are tuned in warm-up
            (Haario et al. 2001); beyond 256 dimensions the covariance is diagonal.

    >>> import jax
    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=RandomWalk())
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    def __init__(self, scale: ArrayLike | PyTree | None = None) -> None:
        self.scale = check_positive("scale", scale)

    @property
    def _is_flat(self) -> bool:  # type: ignore[override]
        return self.scale is None

    def init(self, target: Target, state: State) -> WalkTuning | None:
        if self.scale is not None:
            return None
        x = flatten(state.position)[0]
        metric = Metric.adaptable(units_of(target, state.position), low_rank=False)
        return WalkTuning(StepSize.start(len(x) ** -0.5, x[0]), metric, Window.empty(x))

    def step(
        self, key: Array, target: Target, state: State, tuning: WalkTuning | None, clock: Clock
    ) -> tuple[State, WalkTuning | None, Info]:
        tuning = self._reviewed(key, target, state, tuning, clock)
        x, unflatten = flatten(state.position)
        noise, uniform = walk_noise(key, x)
        if tuning is None:
            move = per_coordinate("scale", self.scale, state.position) * noise
        else:
            size = tuning.step_size.shared * tuning.step_size.factors(clock)
            move = size * tuning.metric.color(noise)
        proposed = self.evaluate(target, unflatten(x + move))
        state, info = accept_by(uniform, proposed.log_density - state.log_density, proposed, state)
        if tuning is not None and not clock.is_frozen:
            tuning = _adapt(tuning, flatten(state.position)[0], info["acceptance"], clock)
        return state, tuning, info

    def _refit(self, tuning: WalkTuning | None, clock: Clock) -> WalkTuning | None:
        if tuning is None:
            return None
        draws = tuning.window.values
        _, dim, chains = draws.shape

        def refit() -> Metric:
            # A well-tuned walk takes about 3 dim steps for an independent draw.
            weights = tuning.window.weights(clock)
            count = xp.minimum(chains * (1 + clock.step / (6 * dim)), weights.sum())
            return fit_covariance(tuning.metric, draws, weights, count.astype(draws.dtype))

        return tuning._replace(metric=refit_if_due(clock, refit, tuning.metric))


def _adapt(tuning: WalkTuning, x: Array, acceptance: Array, clock: Clock) -> WalkTuning:
    best = 0.234 + 0.206 / len(x)  # from 0.44 in one dimension (Gelman, Roberts and Gilks 1996)
    surplus = acceptance.astype(x.dtype) - best
    step_size = clock.tune(lambda: tuning.step_size.update(surplus, clock), tuning.step_size)
    return WalkTuning(step_size, tuning.metric, tuning.window.record(x, clock))
