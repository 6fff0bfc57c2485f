"""Posteriors that defeat NUTS as they are written, and the rewrites that an expert would make.

The data are posteriordb's. Where it has no reference, the rewritten model serves as one.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.posteriors import POSITIVE, Posterior, cauchy, normal, read_data

_STEPS_A_YEAR = 3


def log_normal(x, loc, scale):
    return normal(jnp.log(x), loc, scale) - jnp.sum(jnp.log(x))


def runge_kutta(slope, start, times, steps):
    """The solution at each of `times`, from 0 on, with so many `steps` between two of them."""

    def step(y, interval):
        t, h = interval
        a = slope(t, y)
        b = slope(t + h / 2, y + h / 2 * a)
        c = slope(t + h / 2, y + h / 2 * b)
        return (y + h / 6 * (a + 2 * b + 2 * c + slope(t + h, y + h * c)),) * 2

    grid = np.interp(np.arange(len(times) * steps + 1) / steps, range(len(times) + 1), [0, *times])
    intervals = jnp.asarray(grid[:-1]), jnp.asarray(np.diff(grid))
    return jax.lax.scan(step, start, intervals)[1][steps - 1 :: steps]


def _outside_where_nan(log_density):
    """The solver fails far from the mass."""
    return lambda p: jnp.fmax(log_density(p), -jnp.inf)


def lynx_hare(data):
    def log_density(p):
        alpha, beta, gamma, delta = p["theta"]

        def slope(_, z):
            return z * jnp.stack([alpha - beta * z[1], delta * z[0] - gamma])

        path = jnp.vstack([p["z_init"], runge_kutta(slope, p["z_init"], data["ts"], _STEPS_A_YEAR)])
        prior = normal(p["theta"], np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2))
        prior += log_normal(p["z_init"], np.log(10), 1) + log_normal(p["sigma"], -1, 1)
        return prior + log_normal(np.vstack([data["y_init"], data["y"]]), jnp.log(path), p["sigma"])

    init = {"theta": np.ones(4), "z_init": np.ones(2), "sigma": np.ones(2)}
    return Posterior(_outside_where_nan(log_density), init, POSITIVE)


def one_compartment(data):
    def log_density(p):
        def slope(t, c):
            absorbed = data["D"] * p["k_a"] * jnp.exp(-p["k_a"] * t)
            return (absorbed - p["V_m"] * c / (p["K_m"] + c)) / data["V"]

        path = runge_kutta(slope, jnp.zeros_like(p["k_a"]), data["times"], 2)
        prior = sum(cauchy(x, 1) for x in p.values())
        return prior + log_normal(data["C_hat"], jnp.log(path), p["sigma"])

    init = dict.fromkeys(["k_a", "K_m", "V_m", "sigma"], 1.0)
    return Posterior(_outside_where_nan(log_density), init, POSITIVE)


def _effects(raw, loc, scale, centred):
    """Normal effects and their log prior, from themselves or from their standardised values."""
    return (raw, normal(raw, loc, scale)) if centred else (loc + scale * raw, normal(raw, 0, 1))


def seeds(data, centred=True):
    x1, x2 = data["x1"], data["x2"]
    features = np.stack([np.ones_like(x1), x1, x2, x1 * x2], axis=1)

    def log_density(p):
        b, prior = _effects(p["b"], 0, p["tau"] ** -0.5, centred)
        prior += normal(p["a"], 0, 1000) - 0.999 * jnp.log(p["tau"]) - 0.001 * p["tau"]
        logits = jnp.dot(features, p["a"]) + b
        return prior + jnp.sum(data["n"] * logits - data["N"] * jax.nn.softplus(logits))

    def report(p):
        sigma = p["tau"] ** -0.5
        return {"a": p["a"], "b": _effects(p["b"], 0, sigma, centred)[0], "sigma": sigma}

    init = {"a": np.zeros(4), "b": np.zeros(len(x1)), "tau": 1.0}
    return Posterior(log_density, init, {"tau": POSITIVE}, report)


def radon(data, centred=True):
    county = data["county_idx"].astype(int) - 1
    features = np.stack([data["log_uppm"], data["floor_measure"]], axis=1)

    def effects(p):
        return _effects(p["alpha"], p["mu"], p["sigma_alpha"], centred)

    def log_density(p):
        alpha, prior = effects(p)
        prior += normal(p["sigma_alpha"], 0, 1) + normal(p["sigma_y"], 0, 1)
        prior += normal(p["mu"], 0, 10) + normal(p["beta"], 0, 10)
        mean = alpha[county] + jnp.dot(features, p["beta"])
        return prior + normal(data["log_radon"], mean, p["sigma_y"])

    scales = {"sigma_alpha": 1.0, "sigma_y": 1.0}
    init = {"alpha": np.zeros(county.max() + 1), "beta": np.zeros(2), "mu": 0.0} | scales
    bounds = dict.fromkeys(scales, POSITIVE)
    return Posterior(log_density, init, bounds, lambda p: p | {"alpha": effects(p)[0]})


def eight_schools(data, centred=True):
    def effects(p):
        return _effects(p["theta"], p["mu"], p["tau"], centred)

    def log_density(p):
        theta, prior = effects(p)
        prior += normal(p["mu"], 0, 5) + cauchy(p["tau"], 5)
        return prior + normal(data["y"], theta, data["sigma"])

    init = {"theta": np.zeros(8), "mu": 0.0, "tau": 1.0}
    return Posterior(log_density, init, {"tau": POSITIVE}, lambda p: p | {"theta": effects(p)[0]})


def funnel(dim, centred=True):
    """Neal (2003). The x have tails too heavy for a mean, so they are reported in units of v."""

    def effects(p):
        return _effects(p["x"], 0, jnp.exp(p["v"] / 2), centred)

    def report(p):
        return {"v": p["v"], "x": effects(p)[0] * jnp.exp(-p["v"] / 2)}

    init = {"v": 0.0, "x": np.zeros(dim - 1)}
    return Posterior(lambda p: normal(p["v"], 0, 3) + effects(p)[1], init, None, report)


# By the names of their data in posteriordb.
ODES = {
    "hudson_lynx_hare-lotka_volterra": lynx_hare,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": one_compartment,
}
HIERARCHICAL = {"seeds_data": seeds, "radon_mn": radon, "eight_schools": eight_schools}


def rewritable(folder):
    """By name, functions of whether the model is centred."""
    models = {
        f"centred {name}": partial(model, read_data(folder, name))
        for name, model in HIERARCHICAL.items()
    }
    return models | {f"funnel {dim}": partial(funnel, dim) for dim in (10, 100)}
