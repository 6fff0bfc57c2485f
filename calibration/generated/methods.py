"""Pairs each public call, with its defaults, with the exact answer that it should give."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxmc
from calibration.generated import benign
from calibration.generated.parts import describe
from calibration.generated.problems import Family, Parameters, Problem
from jaxmc import annealing, importance, mcmc, rejection
from jaxmc import distributions as dist

TOLERANCE_BUDGET = 10**6
MAX_TRIALS = 10**7  # a hopeless proposal would spend 40 times as many by default
# The draws of rejection; and the effective ones that chains, particles and weights are held to.
FEW_DRAWS = 4096


class Answer(NamedTuple):
    value: float
    magnitude: float  # the problem's own functions round by a few floats of this size
    is_benign: bool
    description: str


class Method(NamedTuple):
    title: str
    run: Callable[[Family, jax.Array, Parameters], jaxmc.Estimate]
    answer: Callable[[Problem, float], Answer]  # given the spacing of floats at 1


def _plain(family: Family, key: jax.Array, p: Parameters, **options: Any) -> jaxmc.Estimate:
    inputs = p.model.distribution()
    return jaxmc.expectation(key, p.f, inputs, num_samples=family.num_samples, **options)


def _tolerance(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    inputs, budget = p.model.distribution(), TOLERANCE_BUDGET
    return jaxmc.expectation(key, p.f, inputs, num_samples=budget, target_stderr=p.tolerance)


def _quantile(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    def f(x: Any) -> jax.Array:
        return p.rising(p.model.latent(x))

    inputs = p.model.distribution()
    return jaxmc.quantile(key, f, inputs, p.rising.level, num_samples=family.num_samples)


def _importance(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    return importance.expectation(key, p.f, p.model.distribution(), num_samples=family.num_samples)


def _probability(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    def g(x: Any) -> jax.Array:
        return p.margin(p.model.latent(x))

    return importance.probability(key, g, p.model.distribution(), num_samples=family.num_samples)


def _weighted(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    proposal, n = dist.Cauchy(p.guess.centre, p.guess.width), 4 * family.num_samples
    return importance.expectation(key, p.f, p.model.log_density, proposal, num_samples=n)


def _integrate(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    (low, unravel), (high, _) = ravel_pytree(p.guess.low), ravel_pytree(p.guess.high)

    def integrand(vector: jax.Array) -> jax.Array:
        x = unravel(vector)
        return p.f(x) * jnp.exp(p.model.log_kernel(x))

    return importance.integrate(key, integrand, low, high, num_samples=family.num_samples)


def _rejection(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    search_key, key = jax.random.split(key)
    density, proposal = p.model.log_density, dist.Cauchy(p.guess.centre, p.guess.width)
    bound = rejection.find_log_bound(search_key, density, proposal).log_bound
    budget = {"num_samples": FEW_DRAWS, "max_trials": MAX_TRIALS}
    return rejection.expectation(key, p.f, density, proposal, bound, **budget)


def _prior(p: Parameters) -> Any:
    centre, width = p.guess.centre, p.guess.width
    if p.model.constraints() is None:
        return dist.Normal(centre, width)
    bounds = p.model.frame.bounds()
    return dist.Product({k: dist.TruncatedNormal(centre[k], width[k], *bounds[k]) for k in bounds})


def _init(family: Family, p: Parameters) -> Any:
    return (lambda key: _prior(p).sample(key)) if family.scatters_starts else p.guess.start


def _mcmc(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    init, constraints = _init(family, p), p.model.constraints()
    return mcmc.expectation(key, p.f, p.model.log_density, init, constraints=constraints)


def _chains(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    init, constraints = _init(family, p), p.model.constraints()
    chains = mcmc.sample(key, p.model.log_density, init, constraints=constraints)
    return chains.expectation(p.f, p.model.log_density)


def _annealing(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    constraints = p.model.constraints()
    return annealing.expectation(key, p.f, p.model.log_density, _prior(p), constraints=constraints)


def _log_normalizer(family: Family, key: jax.Array, p: Parameters) -> jaxmc.Estimate:
    constraints = p.model.constraints()
    return annealing.log_normalizer(key, p.model.log_density, _prior(p), constraints=constraints)


def _exact_mean(problem: Problem, eps: float, num_draws: int | None = None) -> Answer:
    is_benign = benign.mean(problem, eps, num_draws or problem.family.num_samples)
    moments = problem.moments
    return Answer(moments.mean, moments.magnitude, is_benign, describe(problem.parameters.payoff))


def _exact_mean_to_tolerance(problem: Problem, eps: float) -> Answer:
    is_benign = benign.tolerance(problem, eps, TOLERANCE_BUDGET)
    return _exact_mean(problem, eps)._replace(is_benign=is_benign)


def _exact_quantile(problem: Problem, eps: float) -> Answer:
    rising = problem.parameters.rising
    value = rising.quantile(problem.marginals[0])
    magnitude = abs(value) + abs(rising.offset)
    return Answer(value, magnitude, benign.quantile(problem, eps), describe(rising))


def _exact_probability(problem: Problem, eps: float) -> Answer:
    margin = problem.parameters.margin
    value = margin.probability(problem.marginals)
    return Answer(value, value, benign.event(problem, eps), describe(margin))


def _log_kernel_integral(problem: Problem) -> float:
    return problem.parameters.model.log_kernel_integral(problem.marginals, problem.family.size)


def _exact_integral(problem: Problem, eps: float) -> Answer:
    mean, mass = _exact_mean(problem, eps), np.exp(_log_kernel_integral(problem))
    # An exponential turns the rounding of its argument into a relative error.
    rounding = 1 + sum(m.mean(lambda z, m=m: abs(m.log_density(z))) for m in problem.marginals)
    return mean._replace(value=mass * mean.value, magnitude=mass * mean.magnitude * rounding)


def _exact_log_normalizer(problem: Problem, eps: float) -> Answer:
    value = _log_kernel_integral(problem) + problem.parameters.model.constant
    return Answer(value, abs(value), benign.model(problem, eps), "")


_exact_mean_of_few = partial(_exact_mean, num_draws=FEW_DRAWS)

METHODS = {
    "plain": Method("expectation", _plain, _exact_mean),
    "qmc": Method("expectation, qmc", partial(_plain, qmc=True), _exact_mean),
    "antithetic": Method("expectation, antithetic", partial(_plain, antithetic=True), _exact_mean),
    "tolerance": Method("expectation, target_stderr", _tolerance, _exact_mean_to_tolerance),
    "quantile": Method("quantile", _quantile, _exact_quantile),
    "rejection": Method("rejection.expectation", _rejection, _exact_mean_of_few),
    "importance": Method("importance.expectation, fitted", _importance, _exact_mean),
    "weighted": Method("importance.expectation, proposal", _weighted, _exact_mean_of_few),
    "integrate": Method("importance.integrate", _integrate, _exact_integral),
    "probability": Method("importance.probability", _probability, _exact_probability),
    "mcmc": Method("mcmc.expectation", _mcmc, _exact_mean_of_few),
    "chains": Method("Chains.expectation", _chains, _exact_mean_of_few),
    "annealing": Method("annealing.expectation", _annealing, _exact_mean_of_few),
    "log_normalizer": Method("annealing.log_normalizer", _log_normalizer, _exact_log_normalizer),
}
