"""Option prices and their sensitivities, against the Black-Scholes formulas.

The call's payoff is continuous, so its derivatives are pathwise. The digital's is a step, so
`gradient="auto"` turns to the score function. Neither needs a change to the code.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from matplotlib.figure import Figure

import jaxmc
from jaxmc import distributions as dist

STRIKE, MATURITY = 105.0, 1.0
MARKET = {"spot": 100.0, "volatility": 0.2, "rate": 0.03}
PAYOFFS = {"call": lambda s: jnp.maximum(s - STRIKE, 0), "digital": lambda s: s > STRIKE}
GREEKS = {"delta": "spot", "vega": "volatility", "rho": "rate"}


def log_price_law(market):
    """The mean and the standard deviation of the log of the final price."""
    spread = market["volatility"] * MATURITY**0.5
    return jnp.log(market["spot"]) + market["rate"] * MATURITY - spread**2 / 2, spread


def simulate(market, key, payoff, num_samples):
    final_price = dist.LogNormal(*log_price_law(market))
    discount = jnp.exp(-market["rate"] * MATURITY)
    return jaxmc.expectation(
        key, lambda s: discount * payoff(s), final_price, num_samples=num_samples, qmc=True
    )


def black_scholes(market, name):
    mean, spread = log_price_law(market)
    d = (mean - jnp.log(STRIKE)) / spread
    digital = jnp.exp(-market["rate"] * MATURITY) * ndtr(d)
    return digital if name == "digital" else market["spot"] * ndtr(d + spread) - STRIKE * digital


def plot(rows):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, quantity, value, stderr, exact in rows:
        error, bar = 100 * (value / exact - 1), 196 * stderr / abs(exact)
        axes.errorbar([error], [f"{name} {quantity}"], xerr=bar, fmt="C0o")
    axes.axvline(0, color="gray")
    axes.set(xlabel="error against Black-Scholes with its 95% bar, %")
    figure.savefig("option_prices.png")


def main(small: bool = False):
    """Print, and return, rows of option, quantity, estimate, standard error and exact value."""
    rows = []
    for name, payoff in PAYOFFS.items():
        arguments = MARKET, jax.random.key(0), payoff, 2**12 if small else 2**16
        price, slopes = simulate(*arguments), jaxmc.gradient(simulate)(*arguments)
        exact, exact_slopes = jax.value_and_grad(black_scholes)(MARKET, name)
        rows.append((name, "price", price.value, price.stderr, exact))
        for greek, x in GREEKS.items():
            rows.append((name, greek, slopes.value[x], slopes.stderr[x], exact_slopes[x]))
    for row in rows:
        print("{:8} {:6} {:10.6f} ± {:.6f}   exact {:10.6f}".format(*row))
    plot(rows)
    return rows


if __name__ == "__main__":
    main()
