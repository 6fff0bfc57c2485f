"""nutpie's NUTS, charged for its gradients alone, each at what it costs inside XLA.

Timing it through Python callbacks would make it look a hundred times slower than it is.
"""

import itertools

import jax
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks import samplers
from benchmarks.timing import compare

_TIMED = 5000  # gradients


def gradient_seconds(posterior):
    log_density, start, _ = samplers.unconstrained(posterior)

    @jax.jit
    def in_sequence(z):
        return jax.lax.fori_loop(0, _TIMED, lambda _, z: z + 1e-20 * jax.grad(log_density)(z), z)

    z = start(jax.random.key(0))
    return compare(lambda: in_sequence(z))[0].run / _TIMED


def sample(posterior, low_rank):
    """Its draws at its default settings, and the gradients that they and the warm-up took."""
    log_density, start, report = samplers.unconstrained(posterior)
    like, calls = start(jax.random.key(0)), itertools.count()
    compiled, is_double = jax.jit(jax.value_and_grad(log_density)), like.dtype == np.float64

    def evaluate(z):
        next(calls)
        with jax.enable_x64(is_double):  # nutpie calls from threads of its own
            value, gradient = compiled(z.astype(like.dtype))
        return float(value), np.array(gradient, np.float64)

    def first(seed):
        with jax.enable_x64(is_double):
            return np.array(start(jax.random.key(seed % 2**31)), np.float64)

    model = from_pyfunc(
        len(like),
        lambda: evaluate,
        lambda *_: lambda z: {"z": z.copy()},
        [np.dtype("float64")],
        [like.shape],
        ["z"],
        make_initial_point_fn=first,
    )
    options = {"chains": samplers.CHAINS, "draws": samplers.DRAWS, "cores": 1, "seed": 0}
    trace = nutpie.sample(
        model, adaptation="low_rank" if low_rank else "diag", progress_bar=False, **options
    )
    return report(trace.posterior["z"].values.astype(like.dtype)), next(calls)
