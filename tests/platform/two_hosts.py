"""Run as one of two processes that form a cluster on the loopback interface."""

import functools
import ipaddress
import json
import sys

import jax
import psutil
from jaxlib import _jax

from jaxmc import checkpoint, mcmc


def results(mesh, directory):
    from tests.platform.methods import density, with_gradient  # this starts the backend

    key, found = jax.random.key(0), {}
    for name in ("expectation", "mcmc.RandomWalk"):
        estimate, gradient = jax.jit(with_gradient(name, mesh=mesh))(key, 0.5)
        estimate.check()
        found[name] = [float(x) for x in (estimate.value, estimate.stderr, gradient)]
    options = {"kernel": mcmc.RandomWalk(2.0), "mesh": mesh, "directory": directory}
    checkpoint.sample(key, density(0.5), 0.0, num_draws=1000, **options)
    chains = checkpoint.sample(key, density(0.5), 0.0, num_draws=2000, **options)
    return found | {"last draws": chains.draws[:, -1].tolist()}


if __name__ == "__main__":
    index, port, directory = sys.argv[1:]
    # Gloo would listen on the machine's own address, and JAX has no public option for that.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate",
    )
    assert (jax.local_device_count(), jax.device_count()) == (2, 4)
    found = results(jax.make_mesh((4,), ("devices",)), directory)
    ends = [end for x in psutil.Process().net_connections() for end in (x.laddr, x.raddr) if end]
    addresses = [ipaddress.ip_address(end.ip.removeprefix("::ffff:")) for end in ends]
    assert addresses and all(address.is_loopback for address in addresses), addresses
    print("results", json.dumps(found))
