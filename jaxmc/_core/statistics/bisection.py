"""Finds where a monotone condition stops holding."""

from collections.abc import Callable

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control


def bisect(
    holds: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """The bracket after `steps` halvings, if the condition `holds` at `low` and not at `high`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        if xp.issubdtype(low.dtype, xp.integer):
            middle = (low | high) - ((low ^ high) >> 1)  # rounded up, and without overflow
        else:
            middle = (low + high) / 2
        goes_up = holds(middle)
        return xp.where(goes_up, middle, low), xp.where(goes_up, high, middle)

    return control.fori_loop(0, steps, halve, (low, high))
