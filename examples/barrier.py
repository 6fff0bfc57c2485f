"""The Greeks of an up-and-out call, from a simulator that draws from its key.

The option is void if the price is above the barrier on any of 50 dates. Near the barrier most of
its delta comes from paths that a higher spot would knock out, which a pathwise derivative misses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import jaxmc
from jaxmc import distributions as dist

STRIKE, DATES = 100.0, 50  # in one year, with no interest
MARKET = {"spot": 100.0, "barrier": 130.0, "volatility": 0.2}


def spreads(market):
    """The standard deviation of the log return up to each date."""
    return jnp.broadcast_to(market["volatility"], DATES) / DATES**0.5


def payoff(key, market):
    def step(state, inputs):
        (price, is_alive), (key, spread) = state, inputs
        price *= jnp.exp(spread * jax.random.normal(key) - spread**2 / 2)
        return (price, is_alive & (price < market["barrier"])), None

    inputs = jax.random.split(key, DATES), spreads(market)
    (price, is_alive), _ = jax.lax.scan(step, (market["spot"], True), inputs)
    return jnp.where(is_alive, jnp.maximum(price - STRIKE, 0), 0)


def exact_price(market):
    """Carry the mass of the log price from date to date by quadrature, under the barrier."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    top, spread = jnp.log(market["barrier"] / STRIKE), spreads(market)

    def move(masses, points, low, spread):
        half = (top - low) / 2
        new = low + half * (1 + nodes)
        density = norm.pdf(new[:, None], points - spread**2 / 2, spread) @ masses
        return half * weights * density, new

    state = move(jnp.ones(1), jnp.log(market["spot"] / STRIKE), -1.2, spread[0])
    state, _ = jax.lax.scan(lambda state, x: (move(*state, -1.2, x), None), state, spread[1:-1])
    masses, points = move(*state, 0.0, spread[-1])
    return STRIKE * masses @ jnp.expm1(points)


def plot(spots, slopes, exact):
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), MARKET, strict=True):
        axes.plot(spots, exact[name], color="gray", label="quadrature")
        axes.errorbar(spots, slopes.value[name], 1.96 * slopes.stderr[name], fmt=".", label="jaxmc")
        axes.set(xlabel="spot", title=f"slope in the {name}")
    axes.legend()
    figure.savefig("barrier.png")


def main(small: bool = False):
    """Return the slopes at a range of spots, as an estimate, and the exact ones."""

    def price(market, key):
        num_paths = 10_000 if small else 100_000
        return jaxmc.expectation(
            key, lambda k: payoff(k, market), dist.Key(), num_samples=num_paths
        )

    def both(inputs):
        market = MARKET | {"spot": inputs[0]}
        return jaxmc.gradient(price)(market, inputs[1]), jax.grad(exact_price)(market)

    spots = jnp.linspace(80, 128, 4 if small else 17)
    slopes, exact = jax.lax.map(both, (spots, jax.random.split(jax.random.key(0), len(spots))))
    for row in zip(spots, slopes.value["spot"], slopes.stderr["spot"], exact["spot"], strict=True):
        print("spot {:5.1f}   delta {:8.4f} ± {:.4f}   exact {:8.4f}".format(*row))
    plot(spots, slopes, exact)
    return slopes, exact


if __name__ == "__main__":
    main()
