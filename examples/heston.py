"""The Greeks of a call under Heston's model, where the variance touches zero.

The Feller condition is broken, so the pathwise slope of the variance's root has heavy tails, and
the payoff's kink leaves no pathwise gamma. The code is the plain Euler scheme all the same. The
Fourier formula is for continuous time, so it differs from any Euler scheme by the scheme's bias.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

import jaxmc
from jaxmc import distributions as dist

STRIKE, STEPS = 100.0, 50  # in one year, with no interest
REVERSION, LONG_RUN, CORRELATION = 1.5, 0.04, -0.7
MARKET = {"spot": 100.0, "variance": 0.04, "volatility": 0.5}  # that of the variance
SHOCKS = dist.Normal(jnp.zeros((STEPS, 2)), 1.0)


def payoff(shocks, market):
    def step(state, inputs):
        (log_return, variance), ((own, other), volatility) = state, inputs
        spent = jnp.maximum(variance, 0) / STEPS
        shock = CORRELATION * own + (1 - CORRELATION**2) ** 0.5 * other
        log_return += jnp.sqrt(spent) * shock - spent / 2
        variance += REVERSION * (LONG_RUN / STEPS - spent) + volatility * jnp.sqrt(spent) * own
        return (log_return, variance), None

    inputs = shocks, jnp.broadcast_to(market["volatility"], STEPS)
    (log_return, _), _ = jax.lax.scan(step, (0.0, market["variance"]), inputs)
    return jnp.maximum(market["spot"] * jnp.exp(log_return) - STRIKE, 0)


def fourier(market):
    """The price in continuous time, by Lewis's integral of the characteristic function."""
    u, xi = np.arange(0.025, 300, 0.05), market["volatility"]
    b = REVERSION - CORRELATION * xi * (1j * u + 0.5)
    d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
    g, decay = (b - d) / (b + d), np.exp(-d)
    exponent = REVERSION * LONG_RUN * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent += market["variance"] * (b - d) * (1 - decay) / (1 - g * decay)
    waves = np.exp(1j * u * np.log(market["spot"] / STRIKE) + exponent / xi**2).real
    integral = 0.05 * np.sum(waves / (u**2 + 0.25))
    return market["spot"] - np.sqrt(market["spot"] * STRIKE) * integral / np.pi


def euler(market, num_paths):
    """The scheme's price given each path of the variance, which is Black-Scholes', in float64."""
    rng, variance, total, drift = np.random.default_rng(0), market["variance"], 0.0, 0.0
    for volatility in np.broadcast_to(market["volatility"], STEPS):
        spent = np.maximum(variance, 0) / STEPS
        shock = np.sqrt(spent) * rng.normal(size=num_paths)
        variance = variance + REVERSION * (LONG_RUN / STEPS - spent) + volatility * shock
        total, drift = total + spent, drift + CORRELATION * shock - CORRELATION**2 * spent / 2
    forward, spread = market["spot"] * np.exp(drift), np.sqrt((1 - CORRELATION**2) * total)
    d = np.log(forward / STRIKE) / spread + spread / 2
    return forward * ndtr(d) - STRIKE * ndtr(d - spread)


def by_differences(price):
    found = {"price": price(MARKET)}
    for name, step in {"spot": 0.25, "variance": 0.001, "volatility": 0.015}.items():
        up, down = (price(MARKET | {name: MARKET[name] + x}) for x in (step, -step))
        found[name] = (up - down) / (2 * step)
        if name == "spot":
            found["gamma"] = (up - 2 * found["price"] + down) / step**2
    return found


def plot(rows):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    names, (value, stderr, scheme, _, exact) = list(rows), np.transpose(list(rows.values()))
    bars = 196 * stderr / abs(scheme)
    axes.errorbar(100 * (value / scheme - 1), names, xerr=bars, fmt="o", label="jaxmc, 95% bar")
    axes.plot(100 * (exact / scheme - 1), names, "x", label="Fourier formula")
    axes.axvline(0, color="gray")
    axes.set(xlabel="difference from the same Euler scheme, %")
    axes.legend()
    figure.savefig("heston.png")


def main(small: bool = False):
    """Print, and return, each estimate and its error, the scheme's and its error, and Fourier's."""
    key, num_paths = jax.random.key(0), 50_000 if small else 400_000

    def price(market):
        return jaxmc.expectation(key, lambda x: payoff(x, market), SHOCKS, num_samples=num_paths)

    value, slopes = price(MARKET), jaxmc.gradient(price)(MARKET)
    delta = jaxmc.gradient(lambda spot: price(MARKET | {"spot": spot}))
    gamma = jaxmc.gradient(delta)(MARKET["spot"])
    found = {"price": (value.value, value.stderr), "gamma": (gamma.value, gamma.stderr)}
    found |= {name: (slopes.value[name], slopes.stderr[name]) for name in MARKET}

    scheme, exact = by_differences(lambda x: euler(x, num_paths)), by_differences(fourier)
    titles = {"spot": "delta", "variance": "slope in v0", "volatility": "slope in vol of variance"}
    rows = {}
    for name, paths in scheme.items():
        title, error = titles.get(name, name), paths.std() / num_paths**0.5
        rows[title] = row = *found[name], paths.mean(), error, exact[name]
        print(
            "{:24} {:9.5f} ± {:.5f}   Euler {:9.5f} ± {:.5f}   Fourier {:9.5f}".format(title, *row)
        )
    plot(rows)
    return rows


if __name__ == "__main__":
    main()
