"""The last step of a fit: gradient descent on the variance, over evaluations already made."""

import math
from collections.abc import Callable

import numpy as np
import optax
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.compile import phase
from jaxmc._core.runtime.control import materialize, scan
from jaxmc._core.runtime.optimizers import for_loop, take_step
from jaxmc._core.trees import PyTree, matmul, select
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._proposal.components import Components, radial_log_density, radial_slopes
from jaxmc.importance._proposal.mixture import DEFENSIVE_SHARE, Blend, log_inflation
from jaxmc.importance._proposal.reductions import total

_TAIL_RANGE = (0.005, 0.5)  # a target with heavy tails would push it on until draws overflow
_RATE, _MEMORIES = 0.03, (0.7, 0.999)  # of Adam


def descend(
    loss: Callable[[PyTree, PyTree], Array],
    free: PyTree,
    batches: PyTree,
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
) -> tuple[PyTree, PyTree]:
    """Take a step on `loss(free, batch)` for each of `batches`. Steps that go astray are undone."""

    def step(carry: tuple[PyTree, ...], batch: PyTree) -> tuple[tuple[PyTree, ...], None]:
        sound, free, state = carry
        moved, new_state, is_finite = take_step(optimizer, lambda x: loss(x, batch), free, state)
        return select(is_finite, (free, moved, new_state), (sound, sound, state)), None

    sound, _, state = lax.scan(step, (free, free, state), batches)[0]
    return sound, state


def polish(
    offset: Array,
    blend: Blend,
    z: Array,
    log_sampling: Array,
    log_weights: Array,
    optimizer: optax.GradientTransformation | None,
    shape: tuple[int, int],
) -> Blend:
    """Take `shape` = (steps, batch size) on draws `z` [dimension, n] of density `log_sampling`.

    `log_weights` sum to 1 and lead to the integrand t. With m the fitted mixture and q all of the
    proposal, the loss is the integral of (t - m)² / q: the variance once m is a control variate.
    Unlike the integral of t² / q, which it equals but for a constant, its noise vanishes at m = t.
    """
    # Batches are drawn from t plus the draws' own density, which covers m as well.
    log_target = log_weights + log_sampling + math.log(len(log_weights))
    log_cover = xp.logaddexp(log_target, log_sampling) - math.log(2)
    chosen = spaced_indices(offset, log_cover - log_sampling, math.prod(shape))
    ratios = xp.exp(xp.stack([log_target, log_sampling]) - log_cover)
    table = xp.vstack([ratios, log_cover, z]).T
    batches = xp.moveaxis(table[chosen.reshape(shape[::-1]).T], 1, 2)
    free = xp.zeros((len(blend.weights), 2 * blend.components.stretch.shape[1] + 2), z.dtype)
    if optimizer is None:
        return _moved(blend, _adam(blend, free, batches))
    return _moved(blend, _optimize(optimizer, blend, free, batches))


def _moved(blend: Blend, free: Array) -> Blend:
    """Move the components by `free`, which has no units and is small in any dimension.

    Its columns are the shift and the log stretch along the basis, the log tail and the log weight.
    """
    old, (_, dimension, rank) = blend.components, blend.components.basis.shape
    components = Components(
        old.loc + old.scale * total(old.basis * (old.stretch * free[:, :rank])[:, None], 2),
        old.scale,
        old.basis,
        old.stretch * xp.exp(free[:, rank:-2]),
        xp.clip(old.tail * xp.exp(4 * free[:, -2]), *_tail_range(dimension)),
    )
    weights = (blend.weights + 1e-20) * xp.exp(free[:, -1])
    return blend._replace(components=components, weights=weights / total(weights))


def _tail_range(dimension: int) -> tuple[float, float]:
    return _TAIL_RANGE[0] / math.sqrt(dimension), _TAIL_RANGE[1] / math.sqrt(dimension)


def loss_and_gradient(blend: Blend, free: Array, batch: Array) -> tuple[Array, Array]:
    """Compute the loss of `polish`. With the gradient written out, NumPy can descend it."""
    (target, sampling, cover), z, moved = batch[:3], batch[3:], _moved(blend, free)
    new, (dimension, rank) = moved.components, blend.components.basis.shape[1:]
    along, rest = new.whiten(z)
    squares, tail = total(along**2, 1) + rest, new.tail[:, None]
    logs, before = radial_log_density(squares, tail, dimension)
    logs += (xp.log(moved.weights) - new.log_volume)[:, None] - cover
    slope, offset = log_inflation(dimension)
    fitted = xp.exp(xp.minimum(logs, 20))
    drawn = (1 - DEFENSIVE_SHARE) * xp.exp(xp.minimum(logs + slope * before + offset, 20))
    misfit = target - total(fitted)
    # The draws' own density stands in for the defensive parts.
    ratio = misfit / (total(drawn) + DEFENSIVE_SHARE * sampling + 1e-6)
    variance = xp.sum(misfit * ratio) + 1e-8 * len(cover)

    of_drawn = -(ratio**2) * drawn
    of_logs = of_drawn - 2 * ratio * fitted
    of_squares, of_tail = radial_slopes(
        squares, before, tail, dimension, (of_logs, slope * of_drawn)
    )
    of_weight, (low, high) = of_logs.sum(1), _tail_range(dimension)
    columns = [
        -2 * matmul(along, of_squares[..., None])[..., 0] * xp.exp(-free[:, rank:-2]),
        -2 * matmul(along**2, of_squares[..., None])[..., 0] - of_weight[:, None],
        xp.where((new.tail > low) & (new.tail < high), 4 * new.tail * of_tail, 0),
        of_weight - moved.weights * total(of_weight),
    ]
    return xp.log(variance / len(cover)), xp.column_stack(columns) / variance


def _adam(blend: Blend, free: Array, batches: Array) -> Array:
    """Run Adam (Kingma and Ba 2015), at a rate that falls as a cosine."""
    steps, (short, long) = np.arange(len(batches)), _MEMORIES
    rates = _RATE * (1 + np.cos(np.pi * steps / len(steps))) / 2 / (1 - short ** (steps + 1))
    schedule = np.column_stack([rates, 1 - long ** (steps + 1)]).astype(free.dtype)

    def step(
        state: tuple[Array, ...], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], None]:
        (free, mean, square), (batch, (rate, bias)) = state, inputs
        gradient = materialize(loss_and_gradient(blend, free, batch)[1])
        gradient = xp.where(xp.isfinite(gradient), gradient, 0)
        mean, square = (
            short * mean + (1 - short) * gradient,
            long * square + (1 - long) * gradient**2,
        )
        return (free - rate * mean / (xp.sqrt(square / bias) + 1e-8), mean, square), None

    start: tuple[Array, ...] = free, free, free
    return scan(step, start, (batches, schedule))[0][0]


@phase
def _optimize(
    optimizer: optax.GradientTransformation, blend: Blend, free: Array, batches: Array
) -> Array:
    def loss(free: Array, batch: Array) -> Array:
        return loss_and_gradient(blend, free, batch)[0]

    regular = for_loop(optimizer, optimizer, free)
    return descend(loss, free, batches, regular, regular.init(free))[0]
