"""Targets for the samplers: eight posteriors of posteriordb, and three larger synthetic ones.

posteriordb is by Magnusson, Bürkner and Vehtari (github.com/stan-dev/posteriordb). Its data and
reference means are read from a clone.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import constraints

POSITIVE, UNIT = constraints.positive, constraints.interval(0.0, 1.0)


class Posterior(NamedTuple):
    log_density: Callable
    init: Any
    constraints: dict | None = None
    report: Callable = lambda position: position  # the quantities that the reference holds


def normal(x, loc, scale):
    return jnp.sum(-0.5 * ((x - loc) / scale) ** 2 - jnp.log(scale))


def cauchy(x, scale):
    return -jnp.log1p((x / scale) ** 2)


def regression(features, y, log_prior):
    def log_density(p):
        return normal(y, jnp.dot(features, p["beta"]), p["sigma"]) + log_prior(p)

    init = {"beta": np.zeros(features.shape[1]), "sigma": 1.0}
    return Posterior(log_density, init, {"sigma": POSITIVE})


def eight_schools(data):
    def report(p):
        return {"theta": p["mu"] + p["tau"] * p["z"], "mu": p["mu"], "tau": p["tau"]}

    def log_density(p):
        prior = normal(p["z"], 0, 1) + normal(p["mu"], 0, 5) + cauchy(p["tau"], 5)
        return prior + normal(data["y"], report(p)["theta"], data["sigma"])

    init = {"z": np.zeros(8), "mu": 0.0, "tau": 1.0}
    return Posterior(log_density, init, {"tau": POSITIVE}, report)


def kidiq(data):
    features = np.stack([np.ones_like(data["mom_iq"]), data["mom_iq"]], axis=1)
    return regression(features, data["kid_score"], lambda p: cauchy(p["sigma"], 2.5))


def ark(data):
    y = data["y"]
    features = np.stack([np.ones(len(y) - 5)] + [y[5 - k : -k] for k in range(1, 6)], axis=1)
    model = regression(
        features, y[5:], lambda p: normal(p["beta"], 0, 10) + cauchy(p["sigma"], 2.5)
    )
    return model._replace(report=lambda p: p | {"alpha": p["beta"][0], "beta": p["beta"][1:]})


def garch(data):
    y = data["y"]

    def report(p):
        return p | {"beta1": (1 - p["alpha1"]) * p["beta1"]}

    def log_density(p):
        beta1 = report(p)["beta1"]

        def advance(variance, shock):
            return shock + beta1 * variance, variance

        shocks = p["alpha0"] + p["alpha1"] * (y - p["mu"]) ** 2
        first = jnp.full_like(shocks[0], data["sigma1"] ** 2)  # typed for a peer's shard_map
        variances = jax.lax.scan(advance, first, shocks)[1]
        return normal(y, p["mu"], jnp.sqrt(variances)) + jnp.log1p(-p["alpha1"])

    init = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.5, "beta1": 0.5}
    return Posterior(log_density, init, {"alpha0": POSITIVE, "alpha1": UNIT, "beta1": UNIT}, report)


def blr(data):
    return regression(
        data["X"], data["y"], lambda p: normal(p["beta"], 0, 10) + normal(p["sigma"], 0, 10)
    )


def mesquite(data):
    logged = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    columns = [np.ones_like(data["group"]), *(np.log(data[name]) for name in logged), data["group"]]
    return regression(np.stack(columns, axis=1), np.log(data["weight"]), lambda p: 0.0)


def gauss_mix(data):
    def log_density(p):
        def component(k, weight):
            z = (data["y"] - p["mu"][k]) / p["sigma"][k]
            return jnp.log(weight / p["sigma"][k]) - 0.5 * z**2

        theta = p["theta"]
        prior = normal(p["mu"], 0, 2) + normal(p["sigma"], 0, 2) + 4 * jnp.log(theta * (1 - theta))
        return prior + jnp.logaddexp(component(0, theta), component(1, 1 - theta)).sum()

    init = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    return Posterior(
        log_density, init, {"mu": constraints.ordered, "sigma": POSITIVE, "theta": UNIT}
    )


def gp_poisson(data):
    squares = (data["x"][:, None] - data["x"]) ** 2

    def report(p):
        cov = p["alpha"] ** 2 * jnp.exp(-squares / (2 * p["rho"] ** 2)) + 1e-10 * np.eye(11)
        return {"rho": p["rho"], "alpha": p["alpha"], "f": jnp.linalg.cholesky(cov) @ p["z"]}

    def log_density(p):
        f = report(p)["f"]
        prior = 24 * jnp.log(p["rho"]) - 4 * p["rho"] + normal(p["alpha"], 0, 2)
        return prior + normal(p["z"], 0, 1) + jnp.sum(data["k"] * f - jnp.exp(f))

    init = {"rho": 1.0, "alpha": 1.0, "z": np.zeros(11)}
    return Posterior(log_density, init, {"rho": POSITIVE, "alpha": POSITIVE}, report)


POSTERIORDB = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "arK-arK": ark,
    "garch-garch11": garch,
    "sblrc-blr": blr,
    "mesquite-logmesquite": mesquite,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "gp_pois_regr-gp_pois_regr": gp_poisson,
}


def needs_float64(name):
    return name.startswith("gp_")  # its jitter of 1e-10 is below the resolution of float32


def _read(path):
    if path.exists():
        return json.loads(path.read_text())
    with zipfile.ZipFile(f"{path}.zip") as archive:
        return json.loads(archive.read(path.name))


def read_data(folder: Path, name: str) -> dict[str, np.ndarray]:
    data = _read(folder / "posterior_database" / "data" / "data" / f"{name.split('-')[0]}.json")
    return {key: np.asarray(x, float) for key, x in data.items()}


def read_reference(
    folder: Path, name: str, statistic: str = "mean_value"
) -> dict[str, tuple[float, float]]:
    """A reference statistic with its standard error, by names such as "beta[1]"."""
    tables = folder / "posterior_database" / "reference_posteriors" / "summary_statistics"
    table = _read(tables / statistic / statistic / f"{name}.json")
    rows = zip(table["names"], table[statistic], table["mcse_mean"], strict=True)
    return {label: (mean, stderr) for label, mean, stderr in rows}


def load(folder: Path, name: str, statistic: str = "mean_value"):
    return POSTERIORDB[name](read_data(folder, name)), read_reference(folder, name, statistic)


def columns(draws):
    """The draws [chain, draw] of each coordinate, under posteriordb's names."""
    named = draws if isinstance(draws, dict) else {"x": draws}
    return {
        f"{name}[{index[0] + 1}]" if index else name: x[:, :, *index]
        for name, x in named.items()
        for index in np.ndindex(x.shape[2:])
    }


def chosen(names, options):
    return [name for name in names if any(part in name for part in options.only.split(","))]


def rotated_gaussian(dim=100, condition=1e4):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    precision = (rotation / np.geomspace(1, condition, dim)) @ rotation.T
    return Posterior(lambda x: -0.5 * x @ jnp.dot(precision, x), np.zeros(dim))


def signed_features(rows, features):
    """Simulated rows of a logistic regression, each times the sign of its outcome."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, features)) + 0.5 * rng.normal(size=(rows, 1))
    y = rng.random(rows) < 1 / (1 + np.exp(-x @ rng.normal(0, 0.5, features)))
    return np.where(y[:, None], x, -x)


def logistic_regression(rows=1000, features=25):
    signed = signed_features(rows, features)

    def log_density(beta):
        return jax.nn.log_sigmoid(jnp.dot(signed, beta)).sum() + normal(beta, 0, 2.5)

    return Posterior(log_density, np.zeros(features))


def stochastic_volatility(length=1000):
    """The model of Kim, Shephard and Chib (1998), with non-centred log variances."""
    rng, h = np.random.default_rng(0), [0.0]
    for shock in rng.normal(0, 0.25, length - 1):
        h.append(0.95 * h[-1] + shock)
    y = rng.normal(size=length) * np.exp((np.array(h) - 1) / 2)

    def log_density(p):
        phi, shocks = p["phi"], p["sigma"] * p["z"]
        shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
        h = p["mu"] + jax.lax.scan(lambda h, shock: (phi * h + shock,) * 2, 0.0, shocks)[1]
        prior = cauchy(p["mu"], 10) + cauchy(p["sigma"], 5) + normal(p["z"], 0, 1)
        return (
            prior
            + 19 * jnp.log1p(phi)
            + 0.5 * jnp.log1p(-phi)
            - jnp.sum(h + y**2 * jnp.exp(-h)) / 2
        )

    init = {"mu": 0.0, "phi": 0.0, "sigma": 1.0, "z": np.zeros(length)}
    return Posterior(log_density, init, {"phi": constraints.interval(-1.0, 1.0), "sigma": POSITIVE})


LARGE = {
    "gaussian_100": rotated_gaussian,
    "logistic_25": logistic_regression,
    "volatility_1003": stochastic_volatility,
}
