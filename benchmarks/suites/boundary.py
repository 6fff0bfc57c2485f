"""Derivatives across steps and kinks: their errors beside other estimators', and their cost."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.timing import compare, print_table
from calibration import boundary as known
from jaxmc import distributions as dist
from jaxmc import importance

DRAWS, SEEDS, SPOT, DATES = 400_000, 100, 100.0, 64
BUMPS = np.geomspace(0.5, 16, 16, dtype=np.float32)  # of a central difference, in the spot


def over_seeds(run, count=SEEDS):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(run, keys))(keys))


def relative_rmse(found, exact):
    return 100 * np.sqrt(np.mean((np.asarray(found, float) / exact - 1) ** 2, 0))


def greek(name, payoff, order, exact):
    def value(key, spot):
        def f(z):
            return payoff(known.price(spot, z))

        return jaxmc.expectation(key, f, known.UNIT, num_samples=DRAWS).value

    def differences(key):  # the same key gives common random numbers
        up, down = (jax.lax.map(functools.partial(value, key), SPOT + x) for x in (BUMPS, -BUMPS))
        return (
            (up - down) / (2 * BUMPS)
            if order == 1
            else (up - 2 * value(key, SPOT) + down) / BUMPS**2
        )

    slope = jax.grad(value, 1) if order == 1 else jax.hessian(value, 1)
    ours = relative_rmse(over_seeds(lambda key: slope(key, SPOT)), exact)
    best = relative_rmse(over_seeds(differences), exact).min()
    return [name, float(ours), float(best), float(ours / best)]


def barrier():
    """The score needs the spot in a distribution: that of the first date's log return."""
    sd = known.VOLATILITY / DATES**0.5

    def by_boundary(key, spot):
        f = functools.partial(known.barrier_call, 90.0, spot)
        return jaxmc.expectation(key, f, dist.Normal(jnp.zeros(DATES), 1.0), num_samples=DRAWS)

    def by_score(key, spot):
        p = dist.Normal(jnp.zeros(DATES).at[0].set(jnp.log(spot / SPOT) / sd), 1.0)
        f = functools.partial(known.barrier_call, 90.0, SPOT)
        return jaxmc.expectation(key, f, p, num_samples=DRAWS, gradient="score")

    exact = known.down_and_out(90.0, SPOT, DATES)[1]
    for name, run in {"boundary terms": by_boundary, "score": by_score}.items():
        found = over_seeds(lambda key, run=run: jaxmc.gradient(run, 1)(key, SPOT), 10)
        errors = (found.value - exact) / found.stderr
        yield [
            name,
            *map(float, (exact, found.value.mean(), found.stderr.mean(), abs(errors).max())),
        ]


def cost(name, f, size):
    def value(key, a):
        p = dist.Normal(jnp.zeros(size), 1.0)
        return jaxmc.expectation(key, functools.partial(f, a), p, num_samples=2**20).value

    programs, key = map(jax.jit, (value, jax.value_and_grad(value, 1))), jax.random.key(0)
    alone, both = compare(*(lambda run=run: run(key, 0.5) for run in programs))
    return [name, 1e3 * alone.run, both.run.over(alone.run), both.compile]


COSTS = {
    "smooth": (lambda a, x: jnp.tanh(x - a).sum(), 4),
    "a kink": (lambda a, x: jnp.abs(x - a).sum(), 4),
    "a digital option": (lambda a, x: jnp.exp(0.2 * x[0]) > a, 1),
    "a digital on 16 dates": (lambda a, x: jnp.exp(0.05 * x.sum()) > a, 16),
    "2 comparisons": (lambda a, x: jnp.all(x > a), 2),
    "4 comparisons": (lambda a, x: jnp.all(x > a), 4),
    "4 comparisons on 16 dates": (
        lambda a, x: jnp.all(jnp.exp(0.1 * x.reshape(4, 4).sum(1).cumsum()) > a),
        16,
    ),
}


def bounds(draws):
    """The variance of the gradient in a normal proposal, over that of NumPyro's."""
    import numpyro
    from numpyro.infer import RenyiELBO, Trace_ELBO

    normal, data = numpyro.distributions.Normal, np.linspace(-1, 1, 5, dtype=np.float32)

    def model():
        z = numpyro.sample("z", normal(jnp.zeros(5), 1.0).to_event(1))
        numpyro.sample("x", normal(z, 1.0).to_event(1), obs=data)

    def theirs(key, at):
        def guide():
            numpyro.sample("z", normal(at[0], jnp.exp(at[1])).to_event(1))

        loss = Trace_ELBO() if draws == 1 else RenyiELBO(alpha=0, num_particles=draws)
        return loss.loss(key, {}, model, guide)

    def ours(key, at):
        def log_joint(z):
            return -jnp.sum(z**2 + (data - z) ** 2) / 2

        q = dist.Normal(at[0], jnp.exp(at[1]))
        return importance.lower_bound(key, log_joint, q, num_samples=draws).value

    posterior = np.stack([data / 2, np.full(5, -np.log(2) / 2, np.float32)])
    keys = jax.random.split(jax.random.key(0), 20_000)
    slopes = [jax.jit(jax.vmap(jax.grad(x, 1), (0, None))) for x in (ours, theirs)]
    places = 0 * posterior, posterior + 0.1, posterior - np.float32([[0], [1]])
    return [
        draws,
        *(float(np.divide(*(x(keys, at).var(0).sum() for x in slopes))) for at in places),
    ]


def run(options: argparse.Namespace) -> None:
    if options.only in "errors":
        rows = [
            greek("digital delta", lambda s: s > known.STRIKE, 1, known.DIGITAL_DELTA),
            greek("call gamma", lambda s: jnp.maximum(s - known.STRIKE, 0), 2, known.GAMMA),
        ]
        print_table(["", "RMSE (%)", "best central difference", "ratio"], rows)
        print_table(["barrier delta", "exact", "mean", "stderr", "worst |z|"], list(barrier()))
    if options.only in "cost":
        rows = [cost(name, *problem) for name, problem in COSTS.items()]
        print_table(["f", "value (ms)", "value and gradient / value", "compilation (s)"], rows)
    if options.only in "lower_bound":
        header = [
            "draws",
            "variance over NumPyro's: at the prior",
            "near the posterior",
            "too narrow",
        ]
        print_table(header, [bounds(draws) for draws in (1, 8, 64)])
