"""Restores a binary image with a fifth of its pixels flipped (Geman and Geman 1984)."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxmc import mcmc, mrf

FLIP = 0.2


def picture(side):
    """A ring and a bar, as pixels of ±1."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    ring = np.abs(np.hypot(x, y) - 0.65) < 0.17
    return np.where(ring | ((np.abs(x + y) < 0.2) & (np.hypot(x, y) < 0.6)), 1, -1)


def main(small: bool = False):
    truth = picture(40 if small else 128)
    noise_key, key = jax.random.split(jax.random.key(0))
    noisy = np.where(jax.random.bernoulli(noise_key, FLIP, truth.shape), -truth, truth)

    # The prior couples neighbours, and the likelihood is a field toward each observed pixel.
    posterior = mrf.Ising(mrf.lattice(truth.shape), 0.7, noisy * np.log((1 - FLIP) / FLIP) / 2)
    kernel = mrf.BlockGibbs(posterior)
    start = noisy.astype(np.int8)
    chains = mcmc.sample(key, posterior.log_density, start, kernel=kernel, num_draws=50, thin=40)
    mean = chains.draws.mean((0, 1))
    restored = np.where(mean > 0, 1, -1)
    before, after = np.mean(noisy != truth), np.mean(restored != truth)
    print(f"wrong pixels: {before:.1%} before, {after:.1%} after")

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    images = {"truth": truth, "noisy": noisy, "posterior mean": mean, "restored": restored}
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=-1, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("image_denoising.png")
    return before, after


if __name__ == "__main__":
    main()
