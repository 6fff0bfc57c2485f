"""The standing waves on a line whose ends are free or pinned: the cosine and sine transforms.

A random walk from a known start is pinned there. Its eigenvectors are sines of odd quarter turns,
and in cosines that one tie would couple all slow amplitudes. One FFT serves for all four kinds,
with the entries in the order of Makhoul (1980).
"""

import functools

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp

KINDS = 4  # twice whether the start is pinned, plus whether the end is


@functools.cache
def _factors(size: int) -> np.ndarray:
    """Tabulate what multiplies the entries before the FFT, and after it: [KINDS, 2, size]."""
    (start, end), index = np.divmod(np.arange(KINDS)[:, None], 2), np.arange(size)
    shift = (start + end) / 2
    before = np.where(2 * index < size, 1, 1 - 2 * end) * np.exp(-2j * np.pi * index * shift / size)
    norm = np.sqrt(np.where((index + shift) % size == 0, 1, 2) / size)
    return np.stack([before, norm * 1j**start * np.exp(-0.5j * np.pi * (index + shift) / size)], 1)


def in_waves(x: Array, kind: Array | int, back: bool) -> Array:
    """Take `x` [before, size, after] to its amplitudes, or `back` from them. It is orthogonal."""
    size, dtype = x.shape[1], np.result_type(x.dtype, np.complex64)
    before, after = xp.asarray(_factors(size), dtype)[kind][..., None]
    order = np.concatenate([np.arange(0, size, 2), np.arange(1, size, 2)[::-1]])
    if back:
        return (before * xp.fft(after * x, axis=1)).real[:, np.argsort(order)]
    return (after * xp.fft(before * x[:, order], axis=1)).real
