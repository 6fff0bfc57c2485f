"""Integrals over the unit cube that a few ellipses or a map of the axes fit poorly."""

import math

import numpy as np
from scipy import integrate
from scipy.special import erf

from benchmarks.integrals import Integral, squares

Z_MASS, Z_WIDTH = 91.19 / 250, 2.495 / 250  # at a collider of 250 GeV


def lorentzian(s, centre=0.3, width=0.01):
    return width / math.pi / ((s - centre) ** 2 + width**2)


def resonances(xp, x):
    neighbours = lorentzian(x[0::2] * x[1::2]).prod(0)
    return neighbours + lorentzian(x[:4] * x[4:]).prod(0)


def three_peaks(xp, x):
    rest = squares(x[5:], 0.45)
    peaks = (xp.exp(-100 * (squares(x[:5], c) + rest)) for c in (0.23, 0.39, 0.74))
    return 356047712484621.56 * sum(peaks)


def camel(xp, x):
    humps = sum(xp.exp(-25 * squares(x, c)) for c in (1 / 3, 2 / 3))
    return humps / 2 * (0.2 * math.sqrt(math.pi)) ** -16


def corner_peak(xp, x):
    return (1 + sum((i + 1) * x[i] for i in range(8))) ** -9.0


def four_momenta(xp, x):
    """Map the cube to four massless particles of total energy 1, flat in their phase space.

    Three decays in a row, as in "RAMBO on diet" (Plätzer 2013).
    """
    three = 0.5 + xp.sin(xp.arcsin(2 * x[0] - 1) / 3)
    masses = [1 + 0 * three, three, three * (1 - xp.sqrt(1 - x[1])), 0 * three]  # squared
    parent, momenta = xp.stack([1 + 0 * three, *[0 * three] * 3]), []
    for i in range(3):
        cos, angle = 2 * x[2 + 2 * i] - 1, 2 * math.pi * x[3 + 2 * i]
        sin, mass = xp.sqrt(1 - cos**2), xp.sqrt(masses[i]) + 1e-12
        energy = (masses[i] - masses[i + 1]) / (2 * mass)
        at_rest = energy * xp.stack([sin * xp.cos(angle), sin * xp.sin(angle), cos])
        boosted = (parent[0] * energy + (parent[1:] * at_rest).sum(0)) / mass
        space = at_rest + parent[1:] * (boosted + energy) / (parent[0] + mass)
        momenta.append(xp.concatenate([boosted[None], space]))
        parent = parent - momenta[-1]
    return [*momenta, parent]


def z_boson(s):
    return lorentzian(s, Z_MASS**2, Z_MASS * Z_WIDTH)


def four_body(xp, x):
    a, b, c, d = four_momenta(xp, x)

    def pair(p, q):
        return z_boson(2 * (p[0] * q[0] - (p[1:] * q[1:]).sum(0)))

    return pair(a, b) * pair(c, d) + pair(a, c) * pair(b, d)


def four_body_unturned(xp, x):
    """Leave out the three angles that turn the whole event, on which nothing depends."""
    zero = 0 * x[0]
    return four_body(xp, xp.stack([x[0], x[1], zero + 1, zero, x[2], zero, x[3], x[4]]))


def _one_sheet():
    return integrate.quad(lambda s: -lorentzian(s) * math.log(s), 0, 1, points=[0.3])[0]


def _one_pairing():
    """The squared masses of two pairs have the density 12 √λ(1, s, t)."""

    def given(s):
        def density(t):
            return 12 * z_boson(t) * math.sqrt(max((1 - s - t) ** 2 - 4 * s * t, 0))

        top = (1 - math.sqrt(s)) ** 2
        return integrate.quad(density, 0, top, points=[min(Z_MASS**2, top)], limit=200)[0]

    return integrate.quad(lambda s: z_boson(s) * given(s), 0, 1, points=[Z_MASS**2], limit=200)[0]


def on_cube(f, dimension, exact):
    return Integral(f, [0] * dimension, [1] * dimension, exact)


def many_peaks(seed, count=12, dimension=16):
    """Normal peaks at random places, with masses and widths that differ."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0.2, 0.8, (count, dimension))
    widths, masses = rng.uniform(0.07, 0.11, count), rng.uniform(0.5, 1.5, count)
    inside = sum(erf(x / widths[:, None] / math.sqrt(2)) for x in (centres, 1 - centres)) / 2
    logs = np.log(masses) - dimension * np.log(widths * math.sqrt(2 * math.pi))

    def f(xp, x):
        distances = ((x.T[..., None, :] - centres) ** 2).sum(-1)
        return xp.exp(logs - distances / (2 * widths**2)).sum(-1)

    return on_cube(f, dimension, float(masses @ inside.prod(1)))


HARD = {
    "resonances": on_cube(resonances, 8, 2 * _one_sheet() ** 4),
    "three_peaks": on_cube(three_peaks, 20, 0.99914662),
    "camel": on_cube(camel, 16, 0.86236250),
    "corner_peak": on_cube(corner_peak, 8, 2.27519658e-10),
    "four_body": on_cube(four_body, 8, 2 * _one_pairing()),
    "four_body_unturned": on_cube(four_body_unturned, 5, 2 * _one_pairing()),
    "dozen_peaks": many_peaks(0),
}
