"""Numbers that users write in a log density where they mean -inf."""

from jax import Array

from jaxmc._core.arrays import xp

# Above -1e18, the mildest common stand-in. Floats down here are over 10 apart even in float64, so
# no usable density has its mass below it.
FLOOR = -1e17


def floored(log_density: Array) -> Array:
    """`log_density`, with -inf in place of stand-ins such as -1e18, -1e30 and the least float."""
    return xp.where(log_density <= FLOOR, -xp.inf, log_density)
