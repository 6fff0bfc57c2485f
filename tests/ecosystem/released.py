"""The calls behind `format_1.tar.xz`, which release 0.1.0 (commit e52c90b) wrote.

The archive is never written again, and these calls must stay as they are. It was made by

    PYTHONPATH=<a checkout of that commit> python released.py format_1.tar.xz
"""

import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

from jaxmc import checkpoint, constraints, mcmc, mrf
from jaxmc import distributions as dist


def gamma(x):
    """Each coordinate has mean 2."""
    return jnp.sum(jnp.log(x) - x)


def pair(p):
    """a is N(1, 1), and b is N(a, 1)."""
    return -((p["a"] - 1) ** 2) / 2 - (p["b"] - p["a"]) ** 2 / 2


def a_given_b(p):
    return dist.Normal((1 + p["b"]) / 2, 0.5**0.5)


def b_given_a(p):
    return dist.Normal(p["a"], 1.0)


def jump(key, x):
    return x + 2 * jax.random.normal(key, x.shape)


def die(n):
    """On 1, 2 and 3 the mean is 7 / 3."""
    return jnp.log(n)


def exceeds(x):
    """Its mean under `gamma` is 3 exp(-2)."""
    return x > 2


def field():
    """Neighbours agree with a mean product of tanh(0.5)."""
    return mrf.Ising(mrf.chain(6), 0.5)


def agreement(spins):
    return jnp.mean(spins[1:] * spins[:-1])


def runs():
    """The arguments of `checkpoint.sample`, by the name of the run's directory."""
    positive = {"log_density": gamma, "init": jnp.ones(2), "constraints": constraints.positive}
    normal = {"log_density": pair, "init": {"a": 0.0, "b": 0.0}}
    model = field()
    spins = {"log_density": model.log_density, "init": model.random_state, "store": agreement}

    def blocks(a, b):
        return normal | {"kernel": mcmc.Gibbs({"a": a, "b": b})}

    def relaxed(kind, option):
        return blocks(kind(a_given_b, option), kind(b_given_a, option))

    tempering = mcmc.ParallelTempering(mcmc.RandomWalk(), num_temperatures=4, max_temperature=8.0)
    cases = {
        "HMC": positive | {"kernel": mcmc.HMC()},
        "MALA": positive | {"kernel": mcmc.MALA()},
        "NUTS": positive | {"kernel": mcmc.NUTS()},
        "RandomWalk": positive | {"kernel": mcmc.RandomWalk()},
        "Slice": normal | {"kernel": mcmc.Slice()},
        "MetropolisHastings": positive | {"kernel": mcmc.MetropolisHastings(jump)},
        "Gibbs": blocks(mcmc.RandomWalk(), b_given_a),
        "Enumerate": {"log_density": die, "init": 1, "kernel": mcmc.Enumerate([1, 2, 3])},
        "Overrelaxed": relaxed(mcmc.Overrelaxed, -0.5),
        "OrderedOverrelaxed": relaxed(mcmc.OrderedOverrelaxed, 5),
        "ParallelTempering": normal | {"kernel": tempering},
        "BlockGibbs": spins | {"kernel": mrf.BlockGibbs(model)},
        "SwendsenWang": spins | {"kernel": mrf.SwendsenWang(model)},
        "warm-up": positive,  # stopped after 100 of its 400 steps
    }
    return {name: {"key": jax.random.key(0), "num_chains": 16} | x for name, x in cases.items()}


def estimate():
    """The arguments of `checkpoint.expectation`."""
    return runs()["RandomWalk"] | {"f": exceeds}


def values():
    return {"field": field(), "FromDensity": dist.FromDensity(gamma, 0.0, num_cells=256)}


def stop_in_warmup(arguments, directory):
    with mock.patch("jaxmc.checkpoint._journal.new_bar") as new_bar:
        new_bar().__enter__().update.side_effect = KeyboardInterrupt  # after the first checkpoint
        new_bar().__exit__.return_value = False
        try:
            checkpoint.sample(**arguments, directory=directory, every=100, progress=True)
        except KeyboardInterrupt:
            print("stopped in the warm-up")


def write(folder):
    for name, arguments in runs().items():
        if name != "warm-up":
            checkpoint.sample(**arguments, directory=folder / name, num_draws=8)
    stop_in_warmup(runs()["warm-up"], folder / "warm-up")
    checkpoint.expectation(**estimate(), directory=folder / "expectation", num_draws=500)
    for name, value in values().items():
        checkpoint.save(folder / name, value)


def anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def pack(write, path):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        for note in Path(folder).rglob("commit_success.txt"):
            note.write_text("")  # Orbax puts the folder's path there, and never reads it
        with tarfile.open(path, "x:xz") as archive:
            for entry in sorted(Path(folder).iterdir()):
                archive.add(entry, entry.name, filter=anonymous)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the runs are too short for a good verdict
    pack(write, sys.argv[1])
