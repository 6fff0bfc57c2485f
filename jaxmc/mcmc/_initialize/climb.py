"""Brings a chain down from a start so far off that HMC cannot.

On a cliff the fall pays for any error, so HMC takes steps that fling the calm coordinates away, and
rounding hides the gain of smaller ones. Steps by the sign of the gradient (Riedmiller and Braun
1993, Rprop) need no scale. They move only the coordinates that are still on the cliff.
"""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import State

FIRST_LENGTH = 0.1
_STEEP = 30  # the gain in log density that a step must promise; one within the bulk gains about 1


def is_steep(state: State, lengths: Array) -> Array:
    """For each coordinate and chain, whether a step of this length is worth taking."""
    return xp.abs(state.gradient) * lengths > _STEEP


def uphill(state: State, lengths: Array) -> PyTree:
    x, unflatten = flatten(state.position)
    return unflatten(x + xp.where(is_steep(state, lengths), xp.sign(state.gradient) * lengths, 0))


def next_lengths(old: State, new: State, lengths: Array, improved: Array) -> Array:
    """Longer where a step helped and the slope goes on, and shorter elsewhere."""
    goes_on = xp.sign(old.gradient) == xp.sign(new.gradient)
    return lengths * xp.where(is_steep(old, lengths), xp.where(goes_on & improved, 1.5, 0.5), 1)
