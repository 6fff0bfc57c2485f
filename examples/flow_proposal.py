"""A FlowJAX flow fitted as the proposal for a curved, unnormalised target."""

import jax
import jax.numpy as jnp
import optax
from flowjax.distributions import Normal
from flowjax.flows import coupling_flow
from matplotlib.figure import Figure

from jaxmc import importance


def banana(x):
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2


def height(x):
    return x[1]


def plot(key, start, fitted):
    figure, ticks = Figure(figsize=(9, 3.5), layout="constrained"), jnp.linspace(-6, 6, 200)
    density = jnp.exp(banana(jnp.meshgrid(ticks, ticks)))
    flows = {"Draws before the fit": start, "and after it, over the target": fitted}
    for axes, (title, flow) in zip(figure.subplots(1, 2), flows.items(), strict=True):
        axes.contour(ticks, ticks, density, [0.01, 0.1, 0.5], colors="C1", linewidths=0.8)
        axes.plot(*flow.sample(key, (1500,)).T, ".", markersize=2)
        axes.set(title=title, xlim=(-5, 5), ylim=(-3, 6))
    figure.savefig("flow_proposal.png")


def main(small: bool = False):
    flow_key, fit_key, key = jax.random.split(jax.random.key(0), 3)
    base = Normal(jnp.zeros(2), 2.0)
    flow = coupling_flow(flow_key, base_dist=base, flow_layers=2 if small else 4, nn_width=16)
    budget = 10_000 if small else 50_000
    fit = importance.fit_proposal(
        fit_key, height, banana, flow, optimizer=optax.adam(3e-3), num_samples=budget
    )
    estimate = importance.expectation(key, height, banana, fit.proposal, num_samples=budget)
    print(f"relative variance of a draw: {fit.history[0]:.2f} before, {fit.history[-1]:.2f} after")
    print(f"mean height {estimate}, exactly 0.5")
    plot(key, flow, fit.proposal)
    return fit, estimate


if __name__ == "__main__":
    main()
