"""Counts the planets behind a star's radial velocities, by the evidence for each count.

The orbits are circular. Given the periods the model is linear, so a grid gives the exact evidence
of one planet.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from scipy import special, stats

from jaxmc import annealing
from jaxmc import distributions as dist

RNG = np.random.default_rng(0)
NOISE, AMPLITUDE, LOG_PERIODS = 1.5, 4.0, np.log([9, 60])
TIMES = np.sort(RNG.uniform(0, 100, 40))  # days
VELOCITIES = 6 * np.sin(2 * np.pi * TIMES / 42.3) + 3 * np.cos(2 * np.pi * TIMES / 11.7)
VELOCITIES += NOISE * RNG.normal(size=len(TIMES))


def waves(log_period, times=TIMES):
    phases = 2 * np.pi * times[:, None] * jnp.exp(-log_period)
    return jnp.stack([jnp.sin(phases), jnp.cos(phases)], -1)


def curve(planets, times=TIMES):
    return jnp.sum(waves(planets["log_period"], times) * planets["amplitudes"], (1, 2))


def model(count):
    """Give the log posterior and the prior of so many planets."""
    log_period = dist.Uniform(np.full(count, LOG_PERIODS[0]), LOG_PERIODS[1])
    prior = dist.Product(
        {"log_period": log_period, "amplitudes": dist.Normal(np.zeros((count, 2)), AMPLITUDE)}
    )
    return lambda x: prior.log_prob(x) + norm.logpdf(VELOCITIES, curve(x), NOISE).sum(), prior


def exact_for_one():
    bases = np.moveaxis(waves(np.linspace(*LOG_PERIODS, 4000)), 1, 0).astype(float)
    covariances = AMPLITUDE**2 * bases @ bases.mT + NOISE**2 * np.eye(len(TIMES))
    levels = [stats.multivariate_normal.logpdf(VELOCITIES, cov=x) for x in covariances]
    return special.logsumexp(levels) - np.log(len(levels))


def plot(evidences, best):
    figure, days = Figure(figsize=(9, 3.2), layout="constrained"), np.linspace(0, 100, 1000)
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    left.errorbar(TIMES, VELOCITIES, NOISE, fmt=".", color="black")
    left.plot(days, curve(best, days))
    left.set(xlabel="day", ylabel="radial velocity")
    counts, log_z = list(evidences), np.array([x.value for x in evidences.values()])
    right.bar_label(right.bar(counts, special.softmax(log_z)), [f"log Z\n{x:.2f}" for x in log_z])
    right.set(xlabel="planets", ylabel="probability", xticks=counts, ylim=(0, 1.2))
    figure.savefig("planets.png")


def main(small: bool = False):
    keys, evidences = jax.random.split(jax.random.key(0), 4), {}
    for count in (1, 2) if small else (1, 2, 3):
        evidences[count] = annealing.log_normalizer(keys[count], *model(count))
        print(f"log Z of {count}: {evidences[count]}")
    print(f"exact, of 1: {exact_for_one():.3f}")

    log_posterior, prior = model(max(evidences, key=lambda count: evidences[count].value))
    modes = annealing.sample(keys[0], log_posterior, prior).modes(log_posterior)
    for log_periods, share in zip(modes.position["log_period"], modes.share, strict=True):
        print(f"a share of {share:.2f} at periods of {np.exp(log_periods).round(1)} days")
    plot(evidences, jax.tree.map(lambda x: x[0], modes.position))
    return evidences, modes


if __name__ == "__main__":
    main()
