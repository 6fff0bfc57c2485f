"""Tells a fault in f from the breakdown of its arithmetic at a defensive draw.

Such draws reach where floats give out: log(x * y) is -inf beside a limit, and x**5 * exp(-x) is
NaN at 1e8. Here `log_f` is log |f| and `logs` is log |w f|, each [outputs, n].
"""

import math

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE

_GAP = math.log(2) / 2  # in z; a factor of two in x on a half line


def largest_finite(logs: Array) -> Array:
    return xp.max(xp.where(logs < xp.inf, logs, -xp.inf), axis=1)


def extend(extent: Array, z: Array, logs: Array, log_size: Array) -> Array:
    """The largest -z and z [2, dimension] so far, among draws whose term is not negligible."""
    counts = xp.any((logs > log_size[:, None] + LOG_NEGLIGIBLE) & (logs < xp.inf), axis=0)
    return xp.maximum(extent, xp.max(xp.where(counts, xp.stack([-z, z]), -xp.inf), axis=-1))


def is_beyond(extent: Array, z: Array, open_sides: Array) -> Array:
    """Which draws [n] lie well past where the integrand died out, toward an infinite limit."""
    edges = xp.where(open_sides & xp.isfinite(extent), extent + _GAP, xp.inf)
    return xp.any(xp.stack([-z, z]) > edges[..., None], axis=(0, 1))


def lost_mass(broken: Array, log_f: Array, log_weights: Array, log_unit: Array) -> Array:
    """What the `broken` draws would add to each output's sum, at the largest finite |f|."""
    top = largest_finite(log_f)
    bound = xp.where(top > -xp.inf, top - log_unit, xp.inf)[:, None]
    return xp.sum(xp.where(broken, xp.exp(bound + log_weights), 0), axis=1)


def derivatives_matter(logs: Array, log_weights: Array, log_size: Array) -> Array:
    """Which draws [n] have a term or a weight that is not negligible, in any output."""
    logs = xp.where(logs < xp.inf, logs, -xp.inf)
    usual_weight = xp.logsumexp(logs + log_weights, axis=1) - xp.logsumexp(logs, axis=1)
    is_small = logs < log_size[:, None] + LOG_NEGLIGIBLE
    is_light = log_weights < usual_weight[:, None] + 2 * LOG_NEGLIGIBLE
    return ~xp.all(is_small & is_light, axis=0)
