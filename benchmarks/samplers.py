"""jaxmc's default sampler and its peers, each as `key -> (draws, gradient evaluations)`.

The peers get the same unconstrained density and the same start. Draws are pytrees with leaves
[chain, draw, ...] of the quantities that the posterior reports. A peer is imported when it is used.
"""

import warnings

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxmc import MonteCarloWarning, mcmc
from jaxmc.constraints._transform import Transform

CHAINS, WARMUP, DRAWS = 4, 1000, 1000
METRICS = "diagonal", "dense", "low rank"


def jaxmc_default(posterior):
    """A bare call, as users make it. Its time includes the verdict."""
    log_density, init, constraints, report = posterior
    finish = jax.jit(lambda draws, steps: (jax.vmap(jax.vmap(report))(draws), steps.sum()))

    def run(key, **options):
        with warnings.catch_warnings(category=MonteCarloWarning, action="ignore"):
            chains = mcmc.sample(key, log_density, init, constraints=constraints, **options)
        return finish(chains.draws, chains.info["num_steps"])

    return run


def unconstrained(posterior):
    """The flat log density, a function that gives starts, and one that reports flat draws."""
    init = jax.tree.map(lambda x: jnp.asarray(x, float), posterior.init)
    transform = Transform(posterior.constraints, init, jax.tree.map(lambda _: True, init))
    origin, unravel = ravel_pytree(transform.unconstrain(init))

    def log_density(z):
        x, log_jacobian = transform.constrain(unravel(z))
        return posterior.log_density(x) + log_jacobian

    def start(key):
        return origin + jax.random.uniform(key, origin.shape, minval=-1, maxval=1)

    def report(z):
        return posterior.report(transform.constrain(unravel(z))[0])

    return log_density, start, jax.vmap(jax.vmap(report))


def _over_chains(chain, start, report, vectorized, chains):
    @jax.jit
    def run(key):
        keys = jax.random.split(key, (chains, 2))

        def one(keys):
            return chain(keys[0], start(keys[1]))

        draws, steps = jax.vmap(one)(keys) if vectorized else jax.lax.map(one, keys)
        return report(draws), steps.sum()

    return run


def _scan(step, state, keys):
    def advance(state, key):
        state, info = step(key, state)
        return state, (state.position, info.num_integration_steps)

    return jax.lax.scan(advance, state, keys)[1]


def _no_info(*_):
    """Or BlackJAX stores every step of the warm-up."""


def blackjax_nuts(
    posterior, vectorized, metric="diagonal", chains=CHAINS, warmup=WARMUP, draws=DRAWS
):
    import blackjax

    log_density, start, report = unconstrained(posterior)

    def chain(key, position):
        warm_key, draw_key = jax.random.split(key)
        if metric == "low rank":
            adapt, options = blackjax.window_adaptation_low_rank, {"gradient_based_init": True}
        else:
            adapt = blackjax.window_adaptation
            options = {"adaptation_info_fn": _no_info, "is_mass_matrix_diagonal": metric != "dense"}
        (state, tuned), _ = adapt(blackjax.nuts, log_density, **options).run(
            warm_key, position, warmup
        )
        return _scan(
            blackjax.nuts(log_density, **tuned).step, state, jax.random.split(draw_key, draws)
        )

    return _over_chains(chain, start, report, vectorized, chains)


def numpyro_nuts(posterior, vectorized, chains=CHAINS, warmup=WARMUP, draws=DRAWS):
    from numpyro.infer.hmc import hmc

    log_density, start, report = unconstrained(posterior)

    def chain(key, position):
        # The functional interface compiles once, where `MCMC.run` would on every call.
        init, step = hmc(lambda z: -log_density(z), algo="NUTS")

        def advance(state, _):
            state = step(state)
            return state, (state.z, state.num_steps)

        state = init(position, warmup, rng_key=key)
        positions, steps = jax.lax.scan(advance, state, length=warmup + draws)[1]
        return positions[warmup:], steps[warmup:]

    return _over_chains(chain, start, report, vectorized, chains)


def blackjax_chees(posterior, chains=32, warmup=WARMUP, draws=DRAWS):
    import blackjax

    log_density, start, report = unconstrained(posterior)

    @jax.jit
    def run(key):
        start_key, warm_key, draw_key = jax.random.split(key, 3)
        positions = jax.vmap(start)(jax.random.split(start_key, chains))
        adaptation = blackjax.chees_adaptation(
            log_density,
            chains,
            max_leapfrog_steps=256,
            mass_matrix_estimation="diagonal",
            adaptation_info_fn=_no_info,
        )
        (states, tuned), _ = adaptation.run(warm_key, positions, 0.1, optax.adam(0.025), warmup)
        step = blackjax.dynamic_hmc(log_density, **tuned).step
        keys = jax.random.split(draw_key, (chains, draws))
        positions, steps = _scan(jax.vmap(step), states, keys.T)
        return report(positions.swapaxes(0, 1)), steps.sum()

    return run
