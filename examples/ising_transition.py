"""The phase transition of the square Ising model, against the exact curves of Onsager and Yang."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ellipk

from jaxmc import mcmc, mrf


def onsager(temperature):
    """The energy and the absolute magnetisation of a site of the infinite lattice."""
    sinh, cosh = np.sinh(2 / temperature), np.cosh(2 / temperature)
    elliptic = ellipk((2 * sinh / cosh**2) ** 2)
    energy = -cosh / sinh * (1 + 2 / np.pi * (2 * (sinh / cosh) ** 2 - 1) * elliptic)
    return np.stack([energy, np.maximum(1 - sinh**-4, 0) ** 0.125], axis=-1)


def main(small: bool = False):
    graph = mrf.lattice((12, 12) if small else (32, 32), periodic=True)
    temperatures = np.linspace(1.6, 3.2, 3 if small else 17)

    @jax.jit
    def measure(key, temperature):
        model = mrf.Ising(graph, 1.0, 0.0, temperature)
        return mcmc.expectation(
            key,
            lambda s: jnp.stack([model.energy(s) / s.size, jnp.abs(s.mean())]),
            model.log_density,
            model.random_state,
            kernel=mrf.SwendsenWang(model),
            num_chains=16,
            num_warmup=100,
            num_draws=400,
        )

    keys = jax.random.split(jax.random.key(0), len(temperatures))
    estimates = list(map(measure, keys, temperatures))
    values, errors = np.array([(x.value, x.stderr) for x in estimates]).transpose(1, 2, 0)
    for temperature, estimate in zip(temperatures, estimates, strict=True):
        print(
            f"T = {temperature:.2f}: {estimate}, infinite lattice {onsager(temperature).round(4)}"
        )

    figure, grid = Figure(figsize=(9, 3.5), layout="constrained"), np.linspace(1.6, 3.2, 800)
    for i, axes in enumerate(figure.subplots(1, 2)):
        axes.plot(grid, onsager(grid)[:, i], label="infinite lattice")
        axes.errorbar(temperatures, values[i], 2 * errors[i], fmt=".", label=f"{graph.shape} spins")
        axes.set(xlabel="temperature", ylabel=["energy a site", "absolute magnetisation"][i])
        axes.legend()
    figure.savefig("ising_transition.png")
    return temperatures, estimates


if __name__ == "__main__":
    main()
