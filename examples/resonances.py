"""Two resonances, integrated with their channels, and the events and a histogram from the fit."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxmc import distributions as dist
from jaxmc import importance

MASSES, WIDTHS, STRENGTHS = np.array([0.3, 0.6]), np.array([0.01, 0.02]), np.array([3.0, 1.0])
EDGES = np.linspace(0, 1, 41)


def rate(x):  # a resonance in each of two invariants
    return jnp.sum(STRENGTHS * WIDTHS / np.pi / ((x - MASSES) ** 2 + WIDTHS**2))


def exact_histogram():
    turns = STRENGTHS * np.arctan((EDGES[:, None] - MASSES) / WIDTHS) / np.pi
    return np.diff(turns[:, 0]) + np.diff(EDGES) * np.ptp(turns[:, 1])


def channel(axis):
    """Follow one resonance, and be all but flat along the other axis."""
    peak = dist.Cauchy(MASSES, np.where(np.arange(2) == axis, WIDTHS, 10.0))
    return dist.Truncated(peak, 0.0, 1.0)


def plot(histogram, events):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(*events.draws[:3000].T, ".", markersize=1)
    left.set(xlabel="first invariant", ylabel="second invariant", title="unweighted events")
    right.stairs(exact_histogram(), EDGES, label="exact")
    right.errorbar(EDGES[1:] - EDGES[1] / 2, histogram.value, histogram.stderr, fmt=".")
    right.set(xlabel="first invariant", ylabel="rate in each bin", yscale="log")
    right.legend()
    figure.savefig("resonances.png")


def main(small: bool = False):
    keys, size = jax.random.split(jax.random.key(0), 5), 20_000 if small else 200_000
    square, channels = dist.Uniform(jnp.zeros(2), 1.0), [channel(0), channel(1)]
    fit = importance.fit_proposal(keys[0], rate, square, dist.Mixture([0.5, 0.5], channels))
    known = importance.expectation(keys[1], rate, square, fit.proposal, num_samples=size)
    print(f"with the channels, in shares of {fit.proposal.weights}: {known}")

    blind = importance.integrate(keys[2], rate, jnp.zeros(2), 1.0, num_samples=size)
    print(f"without them: {blind}; exact: {exact_histogram().sum():.5f}")
    events = importance.events(keys[3], rate, blind.proposal, num_samples=size)
    print(f"{len(events.draws)} events, at an efficiency of {events.efficiency:.2f}")

    def binned(x):
        return rate(x) * ((EDGES[:-1] <= x[0]) & (x[0] < EDGES[1:]))

    options = {"num_samples": size, "proposal": blind.proposal}
    histogram = importance.integrate(keys[4], binned, jnp.zeros(2), 1.0, **options)
    plot(histogram, events)
    return known, histogram, events


if __name__ == "__main__":
    main()
