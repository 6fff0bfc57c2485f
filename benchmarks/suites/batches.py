"""Batches under `vmap`: posteriors beside vmapped NUTS, and each method beside `lax.map`."""

import functools
import itertools

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from benchmarks.posteriors import chosen
from benchmarks.timing import Spread, compare, print_table, timed
from jaxmc import annealing, importance, mcmc, mrf, rejection
from jaxmc import distributions as dist

SIZES = 100, 1000
CHAINS, DRAWS, ROWS = 4, 250, 100
JUDGED = 50  # problems whose ESS is computed
PEERS = list(itertools.product(("diagonal", "dense"), (100, 150, 200)))  # metric, warm-up


def regressions(count):
    """Make keys and data. Each has an intercept, two slopes and the log of its noise to infer."""
    random = np.random.default_rng(0)
    x = np.concatenate([np.ones((count, ROWS, 1)), random.normal(size=(count, ROWS, 2))], 2)
    noise = np.exp(random.normal(size=(count, 1)) / 2) * random.normal(size=(count, ROWS))
    y = np.einsum("nij,nj->ni", x, random.normal(size=(count, 3))) + noise
    return jax.random.split(jax.random.key(0), count), jnp.asarray(x), jnp.asarray(y)


def posterior(x, y):
    def log_density(z):
        residuals = (y - x @ z[:3]) * jnp.exp(-z[3])
        return -jnp.sum(residuals**2) / 2 - ROWS * z[3] - jnp.sum((z / 5) ** 2) / 2

    return log_density


def ours(key, x, y):
    chains = mcmc.sample(key, posterior(x, y), jnp.zeros(4), num_chains=CHAINS, num_draws=DRAWS)
    return chains.draws, chains.ok


def nuts(metric, num_warmup, key, x, y):
    def chain(keys):
        start = jax.random.uniform(keys[0], (4,), minval=-1)
        warmup = blackjax.window_adaptation(
            blackjax.nuts, posterior(x, y), metric == "diagonal", adaptation_info_fn=lambda *_: None
        )
        (state, tuned), _ = warmup.run(keys[1], start, num_warmup)
        step = blackjax.nuts(posterior(x, y), **tuned).step

        def advance(state, key):
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(advance, state, jax.random.split(keys[2], DRAWS))[1]

    return jax.vmap(chain)(jax.random.split(key, (CHAINS, 3))), None


def lowest_ess(draws):
    """Average, over problems, the lowest bulk or tail ESS of each."""

    def of(x):
        return min(arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95)))

    problems = np.moveaxis(np.asarray(draws[:JUDGED], float), -1, 1)
    return float(np.mean([min(map(of, problem)) for problem in problems]))


def build(fn, *args):
    """Return the seconds to compile `fn`, and the program."""
    return timed(lambda: jax.jit(fn).lower(*args).compile())


def rate(sampler, data, repeats):
    """Return the ESS a second, the seconds to compile, and the result."""
    wait, program = build(jax.vmap(sampler), *data)
    runs = [timed(lambda: program(*data)) for _ in range(repeats)]
    result = runs[0][1]
    total = len(data[0]) * lowest_ess(result[0])
    return Spread([total / seconds for seconds, _ in runs]), wait, result


def beside_nuts(quick):
    rows, peers = [], PEERS
    for count in SIZES:
        data = regressions(count)
        repeats = 1 if count > SIZES[0] else 2
        rates = {x: rate(functools.partial(nuts, *x), data, repeats)[:2] for x in peers}
        ranked = sorted(rates, key=lambda x: -rates[x][0].figures.max())
        best, wait = rates[ranked[0]][0].figures.max(), rates[ranked[0]][1]
        own, own_wait, (_, ok) = rate(ours, data, 3)
        ratio, label = Spread(own.figures / best), "{}, {}".format(*ranked[0])
        rows.append([count, float(own), label, ratio, own_wait, wait, 100 * float(ok.mean())])
        peers = ranked[: 1 if quick else 3]
    header = ["problems", "ESS/s", "best NUTS", "× that NUTS", "compile, s", "that NUTS's, s"]
    print_table([*header, "ok, %"], rows)


def bump(a):
    return lambda x: -((x - a) ** 2) / 2


def ring(key, a):
    model = mrf.Ising(mrf.lattice((8,), periodic=True), a / 2)
    options = {"kernel": mrf.BlockGibbs(model), "num_chains": CHAINS, "num_draws": DRAWS}
    return mcmc.expectation(
        key,
        lambda s: jnp.mean(s * jnp.roll(s, 1)),
        model.log_density,
        model.random_state,
        **options,
    )


def plain(num_samples, key, a):
    return jaxmc.expectation(key, jnp.square, dist.Normal(a, 1.0), num_samples=num_samples)


def second_moment(a):
    return 1 + a**2


# A function of a key and a parameter in [0.5, 1], and its exact value.
METHODS = {
    "expectation, 1000 draws": (functools.partial(plain, 1000), second_moment),
    "expectation, 100,000 draws": (functools.partial(plain, 100_000), second_moment),
    "gradient": (
        lambda key, a: jaxmc.gradient(functools.partial(plain, 1000, key))(a),
        lambda a: 2 * a,
    ),
    "quantile": (
        lambda key, a: jaxmc.quantile(key, jnp.exp, dist.Normal(a, 1.0), 0.9, num_samples=4000),
        lambda a: np.exp(a + special.ndtri(0.9)),
    ),
    "rejection.expectation": (
        lambda key, a: rejection.expectation(
            key, jnp.square, bump(a), dist.Normal(a, 2.0), 1.62, num_samples=1000
        ),
        second_moment,
    ),
    "importance.expectation": (
        lambda key, a: importance.expectation(
            key, jnp.square, bump(a), dist.Normal(0.0, 2.0), num_samples=1000
        ),
        second_moment,
    ),
    "importance.integrate": (
        lambda key, a: importance.integrate(
            key, lambda x: jnp.exp(a * x.sum()), np.zeros(3), 1.0, num_samples=4096
        ),
        lambda a: (np.expm1(a) / a) ** 3,
    ),
    "importance.probability": (
        lambda key, a: importance.probability(
            key, lambda x: 4 - x, dist.Normal(a, 1.0), num_samples=10_000
        ),
        lambda a: special.ndtr(a - 4),
    ),
    "mcmc.expectation": (
        lambda key, a: mcmc.expectation(
            key, jnp.cos, bump(a), 0.0, num_chains=CHAINS, num_draws=DRAWS
        ),
        lambda a: np.cos(a) * np.exp(-0.5),
    ),
    "mrf.BlockGibbs": (
        ring,
        lambda a: (np.tanh(a / 2) + np.tanh(a / 2) ** 7) / (1 + np.tanh(a / 2) ** 8),
    ),
    "annealing.log_normalizer": (
        lambda key, a: annealing.log_normalizer(
            key, bump(a), dist.Normal(0.0, 3.0), num_particles=1024, method="smc"
        ),
        lambda a: np.log(2 * np.pi) / 2,
    ),
}


def beside_a_loop(method, exact):
    def one(key, a):
        estimate = method(key, a)
        return estimate.value, estimate.stderr, estimate.ok

    few, many = ((jax.random.split(jax.random.key(0), n), jnp.linspace(0.5, 1, n)) for n in SIZES)
    small, large = (build(jax.vmap(one), *args)[1] for args in (few, many))
    loop = build(lambda *args: jax.lax.map(lambda row: one(*row), args), *many)[1]
    mapped, looped = compare(lambda: large(*many), lambda: loop(*many), repeats=3)
    value, stderr, ok = map(np.asarray, mapped.result)
    covers = np.abs(value - exact(np.asarray(many[1], float))) <= 1.96 * stderr
    less, more = (x.memory_analysis().temp_size_in_bytes for x in (small, large))
    shares = 100 * covers.mean(), 100 * ok.mean()
    return [1e6 * mapped.run / SIZES[1], mapped.run.over(looped.run), *shares, more / less]


def run(options):
    if chosen(["regressions"], options):
        beside_nuts(options.quick)
    rows = [[name, *beside_a_loop(*METHODS[name])] for name in chosen(METHODS, options)]
    header = ["method", "µs a problem", "time over lax.map", "coverage, %", "ok, %"]
    print_table([*header, "memory of 1000 over 100"], rows)
