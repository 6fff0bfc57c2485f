"""The ground state of an anharmonic oscillator, with a Flax NNX network as the wave function.

Chains persist from one training step to the next. The energy's gradient comes from `jax.grad` of
the estimate. The check is the lowest eigenvalue on a grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from jaxmc import mcmc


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


def exact_energy(step=0.01):
    x = np.arange(-4, 4, step)
    kinetic = (2 * np.eye(len(x)) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)) / (2 * step**2)
    return np.linalg.eigvalsh(kinetic + np.diag(potential(x)))[0]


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
    found, exact = energy(weights, state, 200), exact_energy()
    print(f"energy: {found}; on a grid: {exact:.5f}")
    return found, exact


if __name__ == "__main__":
    main()
