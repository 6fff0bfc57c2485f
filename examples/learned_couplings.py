"""Learns the couplings of a spin glass from its states, by maximum likelihood with optax."""

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

from jaxmc import annealing, mcmc, mrf


def main(small: bool = False):
    graph = mrf.lattice((3, 3) if small else (6, 6), periodic=True)
    truth_key, data_key, key = jax.random.split(jax.random.key(0), 3)
    truth = 0.3 * jax.random.normal(truth_key, (graph.num_edges,))
    source = mrf.Ising(graph, truth)
    kernel = mrf.BlockGibbs(source)
    chains = mcmc.sample(
        data_key, source.log_density, source.random_state, kernel=kernel, num_draws=200, thin=10
    )
    data = chains.draws.reshape(-1, *graph.shape)

    def loss(couplings, key):
        """The negative log likelihood of one state. Annealing gives log Z and its gradient."""
        model = mrf.Ising(graph, couplings)
        log_z = annealing.log_normalizer(
            key, model.log_density, model.uniform, kernel=mrf.BlockGibbs(model), num_particles=1024
        )
        return log_z.value - jax.vmap(model.log_density)(data).mean()

    num_updates = 100
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_updates))

    def update(carry, key):
        couplings, state = carry
        value, gradient = jax.value_and_grad(loss)(couplings, key)
        change, state = optimizer.update(gradient, state)
        return (optax.apply_updates(couplings, change), state), value

    start, keys = 0 * truth, jax.random.split(key, num_updates)
    (learned, _), losses = jax.lax.scan(update, (start, optimizer.init(start)), keys)
    error = float(np.sqrt(np.mean((learned - truth) ** 2)))
    print(f"{len(truth)} couplings from {len(data)} states: root mean square error {error:.3f}")

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(losses)
    left.set(xlabel="update", ylabel="negative log likelihood")
    right.axline((0, 0), slope=1, color="lightgray")
    right.plot(truth, learned, ".")
    right.set(xlabel="true coupling", ylabel="learned coupling")
    figure.savefig("learned_couplings.png")
    return error


if __name__ == "__main__":
    main()
