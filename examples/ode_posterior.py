"""The rate of logistic growth, from noisy counts, with Diffrax solving the equation.

The check is quadrature over the equation's closed-form solution.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxmc import constraints, mcmc

TIMES, NOISE, START = np.arange(1.0, 6), 0.05, 0.1
OBSERVED = np.array([0.24, 0.41, 0.72, 0.83, 0.96])


def log_density(rate):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: rate * y * (1 - y)),
        diffrax.Tsit5(),
        0.0,
        TIMES[-1],
        None,
        START,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
        max_steps=64,
        throw=False,  # the warm-up tries rates at which the solver gives up
    )
    fit = -jnp.sum(((OBSERVED - solution.ys) / NOISE) ** 2) / 2 - rate
    return jnp.where(solution.result == diffrax.RESULTS.successful, fit, -jnp.inf)


def closed_form(rates, times):
    return 1 / (1 + (1 / START - 1) * np.exp(-np.outer(rates, times)))


def exact_mean():
    rate = np.linspace(0.5, 2, 2000)
    log_weights = -np.sum(((OBSERVED - closed_form(rate, TIMES)) / NOISE) ** 2, 1) / 2 - rate
    return np.average(rate, weights=np.exp(log_weights))


def plot(rates):
    figure, times = Figure(figsize=(6, 3.5), layout="constrained"), np.linspace(0, 6, 100)
    axes = figure.subplots()
    axes.plot(times, closed_form(rates, times).T, "C0", alpha=0.2)
    axes.errorbar(TIMES, OBSERVED, NOISE, fmt="ko")
    axes.set(title="The counts, and each chain's last curve", xlabel="time", ylabel="size")
    figure.savefig("ode_posterior.png")


def main(small: bool = False):
    options = {"constraints": constraints.positive, "num_draws": 100 if small else 1000}
    chains = mcmc.sample(jax.random.key(0), log_density, 1.0, **options)
    print(chains.summary())
    print(f"90% interval: {chains.quantile([0.05, 0.95])}; exact mean: {exact_mean():.4f}")
    plot(chains.draws[:, -1])
    return chains, exact_mean()


if __name__ == "__main__":
    main()
