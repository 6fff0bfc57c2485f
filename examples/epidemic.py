"""The rates of a stochastic SIR epidemic, fitted to data by optax.

Each day a binomial number of people recover, and another fall ill. Those counts are integers, so no
path has a derivative in the rates, but their mean has. The data are made from known rates.
"""

import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

import jaxmc
from jaxmc import distributions as dist

POPULATION, FIRST_CASES, DAYS = 200, 4, 70
TRUE_RATES = {"infection": 0.25, "recovery": 0.1}  # per day
FIRST_GUESS = {"infection": 0.5, "recovery": 0.3}
VILLAGES = 50


def outbreak(key, rates):
    """Simulate the number of people who are ill on each day, in one village."""

    def day(state, inputs):
        (susceptible, ill), ((first, second), infection) = state, inputs
        ill -= dist.Binomial(ill, -jnp.expm1(-rates["recovery"])).sample(first)
        risk = -jnp.expm1(-infection * ill / POPULATION)
        cases = dist.Binomial(susceptible, risk).sample(second)
        return (susceptible - cases, ill + cases), ill + cases

    inputs = jax.random.split(key, (DAYS, 2)), jnp.broadcast_to(rates["infection"], DAYS)
    return jax.lax.scan(day, (POPULATION - FIRST_CASES, FIRST_CASES), inputs)[1]


def mean_curve(key, rates, num_samples):
    return jaxmc.expectation(key, lambda k: outbreak(k, rates), dist.Key(), num_samples=num_samples)


def fit(key, data, num_steps, num_samples):
    """Return the rates after each step of Adam on their logarithms."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, num_steps), b1=0.7, b2=0.9)

    def loss(log_rates, key):
        curve = mean_curve(key, jax.tree.map(jnp.exp, log_rates), num_samples)
        return jnp.mean((curve.value - data) ** 2)

    def step(carry, key):
        log_rates, state = carry
        updates, state = optimizer.update(jax.grad(loss)(log_rates, key), state)
        log_rates = optax.apply_updates(log_rates, updates)
        return (log_rates, state), jax.tree.map(jnp.exp, log_rates)

    start = {name: jnp.log(jnp.float32(rate)) for name, rate in FIRST_GUESS.items()}
    return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, num_steps))[1]


def plot(data, curves, path):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(data, "k.", label=f"data: the mean of {VILLAGES} villages")
    for name, curve in curves.items():
        left.plot(curve, label=name)
    left.set(xlabel="day", ylabel="people ill", ylim=(0, 1.4 * data.max()))
    for name, color in zip(path, ("C2", "C3"), strict=True):
        right.plot(path[name], color, label=name)
        right.axhline(TRUE_RATES[name], color=color, linestyle=":")
    right.set(xlabel="step of Adam", ylabel="rate per day; the true one is dotted")
    left.legend(loc="upper left")
    right.legend()
    figure.savefig("epidemic.png")


def main(small: bool = False):
    data_key, fit_key, key = jax.random.split(jax.random.key(0), 3)
    villages = jax.vmap(outbreak, (0, None))(jax.random.split(data_key, VILLAGES), TRUE_RATES)
    data = villages.mean(0)
    path = fit(fit_key, data, 60 if small else 120, 512 if small else 1024)
    fitted = {name: float(rates[-1]) for name, rates in path.items()}
    for name, rate in fitted.items():
        print(f"{name:10} fitted {rate:.3f}   true {TRUE_RATES[name]:.3f}")
    guesses = {"first guess": FIRST_GUESS, "fitted": fitted}
    plot(data, {name: mean_curve(key, x, 2000).value for name, x in guesses.items()}, path)
    return fitted


if __name__ == "__main__":
    main()
