"""Three estimates beside their known answers. `make demo` runs it; it needs no extra."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc
from jaxmc import constraints, importance, mcmc
from jaxmc import distributions as dist

# The effects of coaching in eight schools, and their standard errors (Rubin 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def tail_probability(key):
    """P(x > 5) for x ~ N(mean, 1) at mean 0, and its derivative in the mean."""
    fit_key, estimate_key = jax.random.split(key)

    def beyond(x):
        return x > 5

    fit = importance.fit_proposal(fit_key, beyond, dist.Normal(0.0, 1.0))

    def probability(mean):
        target = dist.Normal(mean, 1.0)
        return importance.expectation(
            estimate_key, beyond, target, fit.proposal, num_samples=70_000
        )

    return probability(0.0), jaxmc.gradient(probability)(0.0)


def eight_schools(key):
    """The mean effect mu, and its derivative in the scale of its prior N(0, 5)."""

    def mean_effect(prior_scale):
        def log_density(p):
            prior = norm.logpdf(p["mu"], 0, prior_scale) - jnp.log1p((p["tau"] / 5) ** 2)
            fit = norm.logpdf(EFFECTS, p["mu"] + p["tau"] * p["z"], ERRORS)
            return prior + jnp.sum(norm.logpdf(p["z"]) + fit)

        def z_given_rest(p):
            precision = 1 + (p["tau"] / ERRORS) ** 2
            pull = p["tau"] * (EFFECTS - p["mu"]) / ERRORS**2
            return dist.Normal(pull / precision, precision**-0.5)

        def mu_given_rest(p):
            precision = prior_scale**-2 + np.sum(ERRORS**-2)
            pull = jnp.sum((EFFECTS - p["tau"] * p["z"]) / ERRORS**2)
            return dist.Normal(pull / precision, precision**-0.5)

        blocks = {"z": z_given_rest, "mu": mu_given_rest, "tau": mcmc.RandomWalk(2.0)}
        return mcmc.expectation(
            key,
            lambda p: p["mu"],
            log_density,
            {"z": np.zeros(8), "mu": 0.0, "tau": 1.0},
            kernel=mcmc.Gibbs(blocks),
            constraints={"tau": constraints.positive},
            num_chains=256,
        )

    scale = jnp.array(5.0)  # a Python number would be part of the programs, which now serve twice
    return mean_effect(scale), jaxmc.gradient(mean_effect)(scale)


def exact_mean_effect(prior_scale):
    """Given tau the model is Gaussian, which leaves one integral for the midpoint rule."""
    tau = 5 * np.tan(np.pi / 2 * (np.arange(4000)[:, None] + 0.5) / 4000)  # the prior's quantiles
    weights = 1 / (ERRORS**2 + tau**2)
    precision = prior_scale**-2 + weights.sum(1)
    mean = weights @ EFFECTS / precision
    misfit = weights @ EFFECTS**2 - precision * mean**2
    return np.average(mean, weights=np.sqrt(weights.prod(1) / precision) * np.exp(-misfit / 2))


def many_estimates(key, scales):
    """E[cos x] for x ~ N(0, scale), for all scales in one call."""

    def estimate(key, scale):
        return jaxmc.expectation(key, jnp.cos, dist.Normal(0.0, scale), num_samples=10_000)

    return jax.jit(jax.vmap(estimate))(jax.random.split(key, len(scales)), scales)


def main(small: bool = False):
    keys = jax.random.split(jax.random.key(0), 3)
    slope = (exact_mean_effect(5.001) - exact_mean_effect(4.999)) / 0.002
    labels = ["P(x > 5)", "  d/d mean", "Eight schools, E[mu]", "  d/d prior scale"]
    exact = [2.866516e-7, 1.486720e-6, exact_mean_effect(5.0), slope]
    scales = np.linspace(0.1, 2.0, 100 if small else 1000)
    # Nearly all the time is compilation, so the three parts compile side by side.
    with ThreadPoolExecutor() as pool:
        tail = pool.submit(tail_probability, keys[0])
        schools = pool.submit(eight_schools, keys[1])
        batch = many_estimates(keys[2], scales)
    estimates = [*tail.result(), *schools.result()]
    for label, estimate, answer in zip(labels, estimates, exact, strict=True):
        print(f"{label:22}{estimate!s:28}exact {answer:.6g}")

    answers = np.exp(-(scales**2) / 2)
    covered = np.mean(np.abs(batch.value - answers) <= 1.96 * batch.stderr)
    print(
        f"{len(scales)} estimates of E[cos x] in one call: {covered:.1%} of the 95% error bars hold"
    )
    last = jax.tree.map(lambda x: x[-1], batch)
    print(f"{'  the last':22}{last!s:28}exact {answers[-1]:.6g}")
    return [*estimates, batch], [*exact, answers]


if __name__ == "__main__":
    main()
