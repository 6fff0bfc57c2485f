"""The error of log Z for its time, against BlackJAX's adaptive tempered SMC."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import print_table, timed
from jaxmc import annealing
from jaxmc import distributions as dist

NUM_PARTICLES = 4096
SEEDS = 24


def two_modes(dim=10):
    """Unit Gaussians 20 apart with weights 0.2 and 0.8."""
    center = jnp.full(dim, 10 / dim**0.5)

    def log_density(x):
        left, right = -jnp.sum((x + center) ** 2) / 2, -jnp.sum((x - center) ** 2) / 2
        return jnp.logaddexp(left + np.log(0.2), right + np.log(0.8))

    return log_density, dist.Normal(jnp.zeros(dim), 10.0), dim / 2 * np.log(2 * np.pi)


def correlated(dim=20):
    """An autoregressive Gaussian with correlation 0.95."""
    noise = 1 - 0.95**2

    def log_density(x):
        return -(x[0] ** 2 + jnp.sum((x[1:] - 0.95 * x[:-1]) ** 2) / noise) / 2

    log_z = dim / 2 * np.log(2 * np.pi) + (dim - 1) / 2 * np.log(noise)
    return log_density, dist.Normal(jnp.zeros(dim), 3.0), log_z


def ours(log_density, reference, key):
    return annealing.log_normalizer(
        key, log_density, reference, num_particles=NUM_PARTICLES, method="smc"
    )


def blackjax_smc(log_density, reference, key, *, target_ess, num_steps, num_leapfrogs):
    """HMC moves whose mass follows the particles' variance, and step size their acceptance."""
    import blackjax
    from blackjax.smc import extend_params, resampling

    def stage(carry):
        key, state, step_size, log_z = carry
        key, step_key = jax.random.split(key)
        parameters = {"step_size": step_size, "inverse_mass_matrix": state.particles.var(0)}
        state, info = blackjax.adaptive_tempered_smc(
            reference.log_prob,
            lambda x: log_density(x) - reference.log_prob(x),
            functools.partial(blackjax.hmc.build_kernel(), num_integration_steps=num_leapfrogs),
            blackjax.hmc.init,
            extend_params(parameters),
            resampling.systematic,
            target_ess,
            num_mcmc_steps=num_steps,
        ).step(step_key, state)
        step_size *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.8)
        return key, state, step_size, log_z + info.log_likelihood_increment

    start_key, key = jax.random.split(key)
    state = blackjax.adaptive_tempered_smc.init(reference.sample(start_key, (NUM_PARTICLES,)))
    carry = key, state, jnp.array(0.4), jnp.array(0.0)
    return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, carry)[-1]


SAMPLERS = {
    "jaxmc": ours,
    "BlackJAX, ESS 0.9, 2 × 4 leapfrogs": functools.partial(
        blackjax_smc, target_ess=0.9, num_steps=2, num_leapfrogs=4
    ),
    "BlackJAX, ESS 0.5, 5 × 8 leapfrogs": functools.partial(
        blackjax_smc, target_ess=0.5, num_steps=5, num_leapfrogs=8
    ),
}


def run(options):
    rows = []
    for problem in (two_modes, correlated):
        log_density, reference, exact = problem()
        for name, sampler in SAMPLERS.items():
            if options.only not in f"{problem.__name__} {name}":
                continue
            program = jax.jit(functools.partial(sampler, log_density, reference))
            keys = jax.random.split(jax.random.key(0), SEEDS)
            runs = (timed(functools.partial(program, key)) for key in keys)
            seconds, values = np.array([(t, getattr(x, "value", x)) for t, x in runs]).T
            each, error = np.median(seconds), np.sqrt(np.mean((values - exact) ** 2))
            rows.append([problem.__name__, name, each, error, error**2 * each, seconds[0] - each])
    print(f"{NUM_PARTICLES} particles, {SEEDS} seeds; RMSE² × s is the cost, good to 30%\n")
    print_table(["problem", "sampler", "s", "RMSE of log Z", "RMSE² × s", "compile s"], rows)
