"""Nodes that close in on a threshold, beside which a pole or a narrow window may hide."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.statistics.tails.march import NODES

ZOOM_COST = 3  # in lines, with the search

_RANGE, _POINTS, _ROUNDS = 9.0, 12, 10  # which narrow it to about the spacing of floats
_DISTANCES = np.geomspace(0.25, 1e-7, NODES)


def zoom(margin: Callable[[Array], Array], zero: Array) -> Array:
    """Find where `margin` is nearest to `zero`. Return nodes [2, NODES] that approach that place.

    The search needs no change of sign, so it also finds the window in `(x - c)**2 < d`.
    """
    grid = jnp.linspace(-1, 1, _POINTS, dtype=zero.dtype)

    def narrow(centre: Array, reach: Array) -> tuple[Array, None]:
        t = centre + reach * grid
        return t[jnp.argmin(jnp.nan_to_num(jnp.abs(jax.vmap(margin)(t)), nan=jnp.inf))], None

    reaches = _RANGE * (2 / (_POINTS - 1)) ** np.arange(_ROUNDS)
    root = lax.scan(narrow, zero, jnp.asarray(reaches, zero.dtype))[0]
    return root + np.outer([-1, 1], _DISTANCES).astype(zero.dtype)
