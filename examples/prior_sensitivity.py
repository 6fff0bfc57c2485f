"""How far does a posterior mean move with its prior? One gradient answers for every parameter.

Counts are Poisson with a rate that has a log-normal prior. The check is a finite difference of
posterior means from quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxmc
from jaxmc import constraints, mcmc

COUNTS = np.array([2, 5, 3, 4])
PRIOR = {"loc": 0.0, "scale": 0.5}


def posterior_mean(key, prior, num_draws):
    def log_density(rate):
        log_prior = -(((jnp.log(rate) - prior["loc"]) / prior["scale"]) ** 2) / 2 - jnp.log(rate)
        return log_prior + jnp.sum(COUNTS * jnp.log(rate) - rate)

    options = {"constraints": constraints.positive, "num_draws": num_draws}
    return mcmc.expectation(key, lambda rate: rate, log_density, 1.0, **options)


def exact_mean(loc, scale):
    x = np.linspace(-5, 4, 2000)
    log_weights = COUNTS.sum() * x - len(COUNTS) * np.exp(x) - ((x - loc) / scale) ** 2 / 2
    return np.average(np.exp(x), weights=np.exp(log_weights))


def finite_difference(name, step=1e-4):
    above, below = (exact_mean(**PRIOR | {name: PRIOR[name] + h}) for h in (step, -step))
    return (above - below) / (2 * step)


def plot(sensitivity):
    figure, shifts = Figure(figsize=(9, 3.5), layout="constrained"), np.linspace(-0.3, 0.3, 41)
    for axes, (name, x) in zip(figure.subplots(1, 2), PRIOR.items(), strict=True):
        curve = [exact_mean(**PRIOR | {name: x + shift}) for shift in shifts]
        axes.plot(x + shifts, curve, label="quadrature")
        slope = float(sensitivity.value[name])
        axes.axline((x, exact_mean(**PRIOR)), slope=slope, c="C1", ls="--", label="estimated slope")
        axes.set(xlabel=f"the prior's {name}", ylabel="posterior mean")
        axes.legend()
    figure.savefig("prior_sensitivity.png")


def main(small: bool = False):
    gradient = jaxmc.gradient(posterior_mean, argnums=1)
    sensitivity = gradient(jax.random.key(0), PRIOR, 1000 if small else 20_000)
    exact = {name: finite_difference(name) for name in PRIOR}
    print(f"d E[rate] / d prior: {sensitivity}")
    print("finite differences: ", {name: round(float(x), 4) for name, x in exact.items()})
    plot(sensitivity)
    return sensitivity, exact


if __name__ == "__main__":
    main()
