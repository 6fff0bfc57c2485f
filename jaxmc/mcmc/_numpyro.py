"""Chains on a NumPyro model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmc._core.checks import check_callable
from jaxmc._core.extras import require
from jaxmc._core.random.keys import check_key
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._sample import sample


def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: dict[str, Any] | None = None,
    log_likelihood: bool = False,
    **options: Any,
) -> Chains:
    """Draw from the posterior of a NumPyro model (Phan et al. 2019), as `sample` does.

    Args:
        key: A PRNG key.
        model: The model, whose latent sites are continuous.
        *args: Its arguments.
        model_kwargs: Its keyword arguments.
        log_likelihood: Also keep that of each observation at each draw, in `info`. `to_arviz`
            passes it on, for `arviz.loo`.
        **options: Those of `sample`, but for `constraints` and `store`, which the model gives.

    Returns:
        Chains whose `draws` hold each latent and deterministic site by name, [chain, draw, ...].

    >>> import numpyro
    >>> import numpyro.distributions as nd
    >>> def model(count):
    ...     numpyro.sample("count", nd.Poisson(numpyro.sample("rate", nd.Gamma(2, 1))), obs=count)
    >>> f"{sample_numpyro(jax.random.key(0), model, 3).draws['rate'].mean():.1f}"
    '2.5'
    """
    from jaxmc._arviz import pointwise_info

    check_key(key)
    check_callable("model", model)
    if given := options.keys() & {"constraints", "store"}:
        raise TypeError(f"the model decides {min(given)}; for your own, call mcmc.sample")
    util, kwargs = require("numpyro.infer.util", "numpyro", "sample_numpyro"), model_kwargs or {}
    start_key, key = jax.random.split(key)
    start, potential, constrain, _ = util.initialize_model(
        start_key, model, model_args=args, model_kwargs=kwargs
    )
    chains = sample(key, lambda z: -potential(z), start.z, store=constrain, **options)
    if not log_likelihood:
        return chains

    def terms(draw: PyTree) -> PyTree:
        return util.log_likelihood(model, draw, *args, batch_ndims=0, **kwargs)

    return dataclasses.replace(chains, info=chains.info | pointwise_info(terms, chains.draws))
