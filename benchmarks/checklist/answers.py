"""The exact values of the estimators in `tests/platform/methods.py`, in their parameter."""

import numpy as np
from scipy import integrate, special, stats

LOG_Z = 1.5 * np.log(2 * np.pi)


def _mixture(a):
    wide = (1 + a) + 2 / (3 + a) + a
    narrow = stats.truncnorm.mean(-a, 2 - a, a) + 0.5 + (a + np.euler_gamma)
    return (wide + narrow) / 2


def _steps(a):
    both = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf((a - x) / 2**0.5), -a, 12)
    return both[0] + stats.foldnorm.mean(a)


def _three_bonds(a):
    spins = 2 * np.indices((2,) * 16).reshape(4, 4, -1) - 1
    bonds = sum(spins * np.roll(spins, 1, axis) for axis in (0, 1)).sum((0, 1))
    return 3 * special.softmax(a / 2 * bonds) @ bonds / 32


def _three_states(a):
    states = np.array([-1, 0, 1])
    return 3 * special.softmax(-((states - a) ** 2) / 2) @ states


_VALUES = {
    "expectation/mixture": _mixture,
    "expectation/steps": _steps,
    "gradient": lambda a: 3.0,
    "quantile": lambda a: stats.norm.ppf(0.9, 3 * a, 3**0.5),
    "importance.integrate": lambda a: (np.expm1(a) / a) ** 3,
    "importance.probability": lambda a: stats.norm.sf(7, 3 * a, 3**0.5),
    "importance.probability/frugal": lambda a: stats.norm.sf(7, 3 * a, 3**0.5),
    "importance.lower_bound": lambda a: LOG_Z + 0.3 * a + 0.015,
    "mcmc.resume": lambda a: 3 * stats.truncnorm.mean(-a, np.inf, a),
    "mcmc.RandomWalk/steps": _steps,
    "mcmc.Enumerate": _three_states,
    "mrf.BlockGibbs": _three_bonds,
    "mrf.SwendsenWang": _three_bonds,
    "annealing.log_normalizer": lambda a: LOG_Z,
}


def value_and_slope(name, a, step=1e-4):
    value = _VALUES.get(name, lambda a: 3 * a)
    return value(a), (value(a + step) - value(a - step)) / (2 * step)
