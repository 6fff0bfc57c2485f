"""A small variational autoencoder, trained by `importance.lower_bound` and optax.

The data are noisy points on a circle, whose density is known. The encoder is the proposal and the
decoder the model. One gradient of the bound trains both, for a batch of points under `vmap`.
"""

import itertools

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import i0e
from matplotlib.figure import Figure

from jaxmc import distributions as dist
from jaxmc import importance

LATENT, HIDDEN, NOISE, BATCH = 2, 32, 0.15, 64


def draw_data(key, count):
    angle_key, noise_key = jax.random.split(key)
    angle = jax.random.uniform(angle_key, (count,), maxval=2 * jnp.pi)
    circle = jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1)
    return circle + NOISE * jax.random.normal(noise_key, (count, 2))


def true_log_density(points):
    radius = jnp.linalg.norm(points, axis=-1)
    return (
        jnp.log(i0e(radius / NOISE**2) / (2 * jnp.pi * NOISE**2)) - ((radius - 1) / NOISE) ** 2 / 2
    )


def network(key, *sizes):
    layers = zip(jax.random.split(key, len(sizes) - 1), itertools.pairwise(sizes), strict=True)
    return [
        (jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1])) for k, shape in layers
    ]


def normal_from(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    loc, log_scale = jnp.split(x @ layers[-1][0] + layers[-1][1], 2)
    return dist.Normal(loc, jnp.exp(log_scale / 2 - 1))


def mean_bound(parameters, key, points, num_samples):
    def bound(key, point):
        def log_joint(z):
            prior = dist.Normal(jnp.zeros(LATENT), 1.0)
            return prior.log_prob(z) + normal_from(parameters["decoder"], z).log_prob(point)

        encoded = normal_from(parameters["encoder"], point)
        return importance.lower_bound(key, log_joint, encoded, num_samples=num_samples).value

    return jax.vmap(bound)(jax.random.split(key, len(points)), points).mean()


def train(key, parameters, steps):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    def step(carry, key):
        (parameters, state), (data_key, key) = carry, jax.random.split(key)
        slopes = jax.grad(lambda x: -mean_bound(x, key, draw_data(data_key, BATCH), 8))(parameters)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(parameters, updates), state), None

    start = parameters, optimizer.init(parameters)
    return jax.lax.scan(step, start, jax.random.split(key, steps))[0][0]


def plot(key, decoder, points):
    def generate(key):
        latent_key, key = jax.random.split(key)
        return normal_from(decoder, jax.random.normal(latent_key, (LATENT,))).sample(key)

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    clouds = {"Data": points, "The model's draws": jax.vmap(generate)(jax.random.split(key, 2000))}
    for axes, (title, cloud) in zip(figure.subplots(1, 2), clouds.items(), strict=True):
        axes.plot(*cloud.T, ".", markersize=2)
        axes.set(title=title, aspect=1, xlim=(-1.7, 1.7), ylim=(-1.7, 1.7))
    figure.savefig("variational_autoencoder.png")


def main(small: bool = False):
    """Print, and return, the mean log density of fresh points: its bounds, and the true one."""
    keys = jax.random.split(jax.random.key(0), 5)
    start = {
        "encoder": network(keys[0], 2, HIDDEN, HIDDEN, 2 * LATENT),
        "decoder": network(keys[1], LATENT, HIDDEN, HIDDEN, 4),
    }
    trained, points = train(keys[2], start, 2000 if small else 6000), draw_data(keys[3], 2000)
    evaluate = jax.jit(mean_bound, static_argnums=3)
    found = {
        "untrained": evaluate(start, keys[4], points, 100),
        "trained, 8 draws": evaluate(trained, keys[4], points, 8),
        "trained, 100 draws": evaluate(trained, keys[4], points, 100),
        "true": true_log_density(points).mean(),
    }
    for name, value in found.items():
        print(f"{name:20} {value:7.3f}")
    plot(keys[4], trained["decoder"], points)
    return found


if __name__ == "__main__":
    main()
