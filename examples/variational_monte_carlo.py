"""The ground state of an anharmonic oscillator, with a Flax NNX network as the wave function.

Chains persist from one training step to the next. The energy's gradient comes from `jax.grad` of
the estimate. The check is the lowest eigenvalue on a grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from matplotlib.figure import Figure

from jaxmc import mcmc

STEP = 0.01
GRID = np.arange(-4, 4, STEP)


def potential(x):
    return x**2 / 2 + x**4 / 2


class LogAmplitude(nnx.Module):
    def __init__(self, rngs):
        self.hidden = nnx.Linear(1, 8, rngs=rngs)
        self.output = nnx.Linear(8, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, x):
        return self.output(jnp.tanh(self.hidden(x[None] ** 2 / 2)))[0] - x**2 / 2


GRAPH, START = nnx.split(LogAmplitude(nnx.Rngs(0)))


def log_density(weights):
    return lambda x: 2 * nnx.merge(GRAPH, weights)(x)


def energy(weights, state, num_draws):
    # The mean derivative of the local energy is zero, so only the reweighting is differentiated.
    slope = jax.grad(nnx.merge(GRAPH, jax.lax.stop_gradient(weights)))

    def local_energy(x):
        first, second = jax.value_and_grad(slope)(x)
        return potential(x) - (second + first**2) / 2

    options = {"f": local_energy, "num_draws": num_draws, "restart": True}
    return mcmc.resume(state, log_density(weights), **options)


def ground_state():
    """Its energy, and its density on the grid."""
    size = len(GRID)
    kinetic = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) / (2 * STEP**2)
    energies, amplitudes = np.linalg.eigh(kinetic + np.diag(potential(GRID)))
    return energies[0], amplitudes[:, 0] ** 2 / STEP


def plot(weights, exact_density):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(GRID, exact_density, color="lightgray", label="exact")
    for label, x in {"untrained": START, "trained": weights}.items():
        axes.plot(GRID, jax.nn.softmax(jax.vmap(log_density(x))(GRID)) / STEP, label=label)
    axes.set(xlabel="x", ylabel="|ψ|²", xlim=(-3, 3))
    axes.legend()
    figure.savefig("variational_monte_carlo.png")


def main(small: bool = False):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps := 300 if small else 2000))

    def loss(weights, state):
        estimate = energy(weights, state, 5)
        return estimate.value, estimate.state

    @jax.jit
    def train(weights, moments, state):
        slopes, state = jax.grad(loss, has_aux=True)(weights, state)
        updates, moments = optimizer.update(slopes, moments)
        return optax.apply_updates(weights, updates), moments, state

    options = {"kernel": mcmc.RandomWalk(1.2), "num_chains": 512, "num_draws": 5}
    state = mcmc.sample(jax.random.key(0), log_density(START), 0.0, **options).state
    weights, moments = START, optimizer.init(START)
    for _ in range(steps):
        weights, moments, state = train(weights, moments, state)
    found, (exact, exact_density) = energy(weights, state, 200), ground_state()
    print(f"energy: {found}; on a grid: {exact:.5f}")
    plot(weights, exact_density)
    return found, exact


if __name__ == "__main__":
    main()
