"""An energy-based model, trained by maximum likelihood on chains that persist between steps.

The density is exp(-E(x)) / Z, with E a polynomial. The gradient of the negative log likelihood is
that of the mean energy of the data less that of the model's draws (Younes 1989; Tieleman 2008).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from matplotlib.figure import Figure

from jaxmc import mcmc

GRID = np.linspace(-4, 4, 2001)
TRUE = np.array([0.3, -1.0, 0.0])


def features(x):
    return jnp.stack([x, x**2, x**3], axis=-1)


def log_density(weights, x):
    return -features(x) @ weights - x**4 / 2


def probabilities(weights):
    p = np.exp(np.asarray(log_density(weights, GRID), float))
    return p / p.sum()


@jax.jit
def train(key, data, rates):
    weights, optimizer = jnp.zeros(3), optax.scale_by_adam()
    options = {"kernel": mcmc.MALA(0.6), "num_chains": 256, "num_draws": 5}
    chains = mcmc.sample(key, Partial(log_density, weights), 0.0, **options)

    def step(carry, rate):
        weights, moments, state = carry
        chains = mcmc.resume(state, Partial(log_density, weights), num_draws=5)

        def loss(weights):
            return log_density(weights, chains.draws).mean() - log_density(weights, data).mean()

        direction, moments = optimizer.update(jax.grad(loss)(weights), moments)
        weights = optax.apply_updates(weights, -rate * direction)
        return (weights, moments, chains.state), weights

    return jax.lax.scan(step, (weights, optimizer.init(weights), chains.state), rates)[1]


def plot(data, history, weights):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(history, label=["x", "x²", "x³"])
    left.hlines(TRUE, 0, len(history), "gray", "dotted", label="true")
    left.set(xlabel="update", ylabel="weight")
    right.hist(data, 50, density=True, color="lightgray", label="data")
    right.plot(GRID, probabilities(weights) / (GRID[1] - GRID[0]), label="learned")
    right.set(xlabel="x", ylabel="density", xlim=(-2.5, 2.5))
    left.legend()
    right.legend()
    figure.savefig("energy_model.png")


def main(small: bool = False):
    data = np.random.default_rng(0).choice(GRID, 5000, p=probabilities(TRUE))
    history = train(jax.random.key(0), data, np.geomspace(0.05, 0.002, 1000 if small else 4000))
    weights = np.mean(history[len(history) // 2 :], axis=0)
    print(f"learned {np.round(weights, 3)}, true {TRUE}")

    # At the maximum of the likelihood, the model's mean features are those of the data.
    observed = np.asarray(features(data))
    misfit = probabilities(weights) @ np.asarray(features(GRID)) - observed.mean(0)
    misfit /= observed.std(0) / len(data) ** 0.5
    print(f"misfit of the moments, in standard errors of the data: {np.round(misfit, 2)}")
    plot(data, history, weights)
    return misfit


if __name__ == "__main__":
    main()
