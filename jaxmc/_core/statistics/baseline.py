"""The baseline that lowers the variance of a score-function gradient."""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.moments import Moments


def leave_one_out(moments: Moments) -> tuple[Array, Array]:
    """The mean and its replicates, for weights `exp(score(log p))` of a normalised p.

    The baseline of each group is the mean of the other groups. Unlike self-normalising, that leaves
    derivatives of every order unbiased, however few the draws. A lone group has a baseline of 0.
    """
    w, wd = moments.sums.w, moments.sums.wd
    count, total, mean, offset = xp.stop_gradient((w, wd, moments.mean, moments.offset))
    baseline = (total.sum(-1, keepdims=True) - total) / xp.maximum(count.sum() - count, 1)
    if len(count) == 1:
        baseline = -moments.center[:, None]
    residuals = (wd - (w - count) * baseline - count * offset[:, None]) / count.mean()
    shift = residuals.mean(-1)
    value = mean + (shift - xp.stop_gradient(shift))
    return value, value[:, None] + (residuals - shift[:, None] * count / count.mean())
