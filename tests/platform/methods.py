"""Every public method, as a function of a key, a parameter, a length of run and a mesh.

A length of 1 is a small, sound run. The target is always a normal around the parameter.
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import annealing, constraints, importance, mcmc, mrf, rejection
from jaxmc import distributions as dist

DIMENSION = 3
USER_WIDTH = 37  # marks the one matrix product that is the user's
_WEIGHTS = np.full((USER_WIDTH, DIMENSION), 1 / USER_WIDTH, np.float32)


def f(x):
    return (_WEIGHTS @ x.astype(float)).sum()


def density(a):
    return lambda x: -jnp.sum((x.astype(float) - a) ** 2) / 2


def normal(loc, scale=1.0):
    return dist.MultivariateNormal(loc + jnp.zeros(DIMENSION), scale**2 * np.eye(DIMENSION))


def _independent(method, problem, size=2**14, **options):
    return lambda key, a, n, mesh: method(
        key, *problem(a), num_samples=size * n, mesh=mesh, **options
    )


def _chains(method, problem):
    def run(key, a, n, mesh):
        *arguments, kernel = problem(a)
        sizes = {"num_chains": 64, "num_warmup": 200 * n, "num_draws": 256 * n}
        options = {"kernel": kernel, "reparameterize": kernel is None, "mesh": mesh}
        return method(key, *arguments, **options, **sizes)

    return run


def _continuous(kernel):
    return _chains(mcmc.expectation, lambda a: (f, density(a), jnp.zeros(DIMENSION), kernel))


def _blocks(conditional):
    def problem(a):
        def log_density(p):
            return density(a)(p["x"]) + density(0.0)(p["y"])

        kernel = mcmc.Gibbs({"x": conditional(a), "y": mcmc.RandomWalk()})
        return lambda p: f(p["x"]), log_density, {"x": jnp.zeros(DIMENSION), "y": 0.0}, kernel

    return _chains(mcmc.expectation, problem)


def _spins(kernel):
    def problem(a):
        model = mrf.Ising(mrf.lattice((4, 4), periodic=True), a / 2)
        return (
            lambda s: f(s[0, :3] * s[1, :3]),
            model.log_density,
            model.random_state,
            kernel(model),
        )

    return _chains(mcmc.expectation, problem)


def _resume(key, a, n, mesh):
    options = {"num_chains": 64, "constraints": constraints.positive, "num_draws": 1, "mesh": mesh}
    state = mcmc.sample(
        key, density(1.0), jnp.ones(DIMENSION), reparameterize=False, **options
    ).state
    return mcmc.resume(state, density(a), f=f, num_draws=256 * n, mesh=mesh)


def _annealed(method, *functions):
    return lambda key, a, n, mesh: method(
        key, *functions, density(a), normal(0.0, 2.0), num_steps=4 * n, mesh=mesh
    )


def _gradient(key, a, n, mesh):
    return jaxmc.gradient(lambda b: ESTIMATORS["expectation"](key, b, n, mesh))(a)


def _steps(a):
    return lambda x: jnp.where((f(x) > a) & (x[0] > -a), 1.0, 0.0) + jnp.abs(x[1] - a)


def _conditional(a):
    return lambda p: dist.Normal(a + jnp.zeros(DIMENSION), 1.0)


def _walk(key, x):
    return x + jax.random.normal(key, x.shape)


def _enveloped(a):
    return density(a), normal(0.0, 2.0), 5.5


def _lumpy(a):
    wide = dist.Product([dist.Gamma(1 + a, 1.0), dist.Beta(2.0, 1 + a), dist.StudentT(9.0, a, 1.0)])
    narrow = dist.Product(
        [dist.TruncatedNormal(a, 1.0, 0.0, 2.0), dist.Uniform(0.0, 1.0), dist.Gumbel(a, 1.0)]
    )
    return lambda x: f(jnp.stack(x)), dist.Mixture([0.5, 0.5], [wide, narrow])


class Drawn(NamedTuple):
    draws: Any
    status: Any


def _counts_and_angles(key, a, n, mesh):
    marginals = [dist.Truncated(dist.Weibull(2.0, 1 + a), 0.5), dist.Laplace(a, 1.0)]
    parts = [dist.Poisson(1 + a), dist.Binomial(99, 0.5), dist.VonMises(a, 1.0)]
    p = dist.Product([*parts, dist.GaussianCopula(marginals, np.eye(2))])
    draws = jaxmc.sample(key, p, num_samples=4096 * n)
    return Drawn(draws, jnp.sum(draws[0] < 0))  # an invalid count is -1


# Their `value` is differentiable in the parameter.
ESTIMATORS = {
    "expectation": _independent(jaxmc.expectation, lambda a: (f, normal(a))),
    "expectation/qmc": _independent(jaxmc.expectation, lambda a: (f, normal(a)), qmc=True),
    "expectation/tolerance": _independent(
        jaxmc.expectation, lambda a: (f, normal(a)), target_stderr=0.02
    ),
    "expectation/score": _independent(
        jaxmc.expectation, lambda a: (f, normal(a)), gradient="score"
    ),
    "expectation/controls": _independent(
        jaxmc.expectation, lambda a: (f, normal(a)), control_variates=lambda x: x[:2] - x[1:]
    ),
    "expectation/mixture": _independent(jaxmc.expectation, _lumpy),
    "expectation/steps": _independent(jaxmc.expectation, lambda a: (_steps(a), normal(0.0))),
    "gradient": _gradient,
    "quantile": lambda key, a, n, mesh: jaxmc.quantile(
        key, f, normal(a), 0.9, num_samples=2**14 * n
    ),
    "rejection.expectation": _independent(rejection.expectation, lambda a: (f, *_enveloped(a))),
    "importance.expectation": _independent(
        importance.expectation, lambda a: (f, density(a), normal(0.0, 2.0))
    ),
    "importance.expectation/adaptive": _independent(
        importance.expectation,
        lambda a: (f, normal(a), importance.Adaptive(normal(0.0, 2.0))),
        2**18,
    ),
    "importance.expectation/fitted": _independent(importance.expectation, lambda a: (f, normal(a))),
    "importance.integrate": _independent(
        importance.integrate, lambda a: (lambda x: jnp.exp(a * f(x)), np.zeros(3), np.ones(3))
    ),
    "importance.probability": _independent(
        importance.probability, lambda a: (lambda x: 7 - f(x), normal(a))
    ),
    "importance.probability/frugal": lambda key, a, n, mesh: importance.probability(
        key, lambda x: 7 - f(x), normal(a), num_samples=1000
    ),
    "importance.lower_bound": lambda key, a, n, mesh: importance.lower_bound(
        key, lambda x: density(a)(x) + f(x) / 10, normal(a, 1.2), num_samples=2**10 * n
    ),
    "mcmc.expectation": _continuous(None),
    "mcmc.resume": _resume,
    "mcmc.MALA": _continuous(mcmc.MALA()),
    "mcmc.NUTS": _continuous(mcmc.NUTS()),
    "mcmc.RandomWalk": _continuous(mcmc.RandomWalk()),
    "mcmc.RandomWalk/steps": _chains(
        mcmc.expectation,
        lambda a: (_steps(a), density(0.0), jnp.zeros(DIMENSION), mcmc.RandomWalk()),
    ),
    "mcmc.MetropolisHastings": _continuous(mcmc.MetropolisHastings(_walk)),
    "mcmc.DifferentialEvolution": _continuous(mcmc.DifferentialEvolution()),
    "mcmc.Slice": _continuous(mcmc.Slice()),
    "mcmc.ParallelTempering": _continuous(mcmc.ParallelTempering(mcmc.RandomWalk())),
    "mcmc.Gibbs": _blocks(_conditional),
    "mcmc.Overrelaxed": _blocks(lambda a: mcmc.Overrelaxed(_conditional(a), alpha=-0.5)),
    "mcmc.OrderedOverrelaxed": _blocks(
        lambda a: mcmc.OrderedOverrelaxed(_conditional(a), num_draws=3)
    ),
    "mcmc.Enumerate": _chains(
        mcmc.expectation,
        lambda a: (lambda k: f(jnp.full(3, k)), density(a), 0, mcmc.Enumerate([-1, 0, 1])),
    ),
    "mrf.BlockGibbs": _spins(mrf.BlockGibbs),
    "mrf.SwendsenWang": _spins(mrf.SwendsenWang),
    "annealing.expectation": _annealed(annealing.expectation, f),
    "annealing.log_normalizer": _annealed(annealing.log_normalizer),
}

# Their results carry no gradient.
OTHERS = {
    "sample": _counts_and_angles,
    "rejection.sample": _independent(rejection.sample, _enveloped),
    "rejection.find_log_bound": lambda key, a, n, mesh: rejection.find_log_bound(
        key, *_enveloped(a)[:2], num_steps=200 * n
    ),
    "rejection.fit_proposal": lambda key, a, n, mesh: rejection.fit_proposal(
        key, *_enveloped(a)[:2], num_steps=200 * n
    ),
    "importance.sample": _independent(importance.sample, lambda a: (density(a), normal(0.0, 2.0))),
    "importance.events": lambda key, a, n, mesh: importance.events(
        key, density(a), normal(0.0, 2.0), num_samples=2**14 * n, log=True
    ),
    "importance.fit_proposal": _independent(importance.fit_proposal, lambda a: (f, normal(a))),
    "importance.fit_proposal/parametric": _independent(
        importance.fit_proposal, lambda a: (f, normal(a), normal(0.0, 2.0))
    ),
    "mcmc.sample": _chains(mcmc.sample, lambda a: (density(a), jnp.zeros(DIMENSION), None)),
    "annealing.sample": _annealed(annealing.sample),
    "annealing.minimize": lambda key, a, n, mesh: annealing.minimize(
        key, lambda x: -density(a)(x), jnp.zeros(DIMENSION), num_steps=1000 * n, mesh=mesh
    ),
}

METHODS = ESTIMATORS | OTHERS


def length_to_fill_chunks(name):
    """A length at which a method that draws in chunks has several of an accelerator's."""
    is_in_steps = re.match(r"mcmc|mrf|annealing|\w+\.(fit_proposal|find_log_bound)", name)
    return 1 if is_in_steps else 1024


def with_gradient(name, length=1, mesh=None):
    """A function of the key and the parameter: the result, and its gradient if it has one."""

    def run(key, a):
        if name not in ESTIMATORS:
            return OTHERS[name](key, a, length, mesh), None

        def value(a):
            estimate = ESTIMATORS[name](key, a, length, mesh)
            return estimate.value, estimate

        return jax.grad(value, has_aux=True)(a)[::-1]

    return run
