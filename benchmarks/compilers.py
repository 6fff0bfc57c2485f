"""Compiles for a GPU or a TPU that is not there, and reads the loops of the result.

It gives no timings. `make test-compilers` shows how to install and load the compilers. Run with
"cuda" or "tpu", this module prints their packages.
"""

import os
import re
import socket
import sys
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

# NVIDIA's figures for the A100-SXM4-80GB, in the form of XLA's GpuTargetConfigProto.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}


def packages(platform: str) -> list[str]:
    if platform == "cuda":
        return [f"jax-cuda13-{part}=={metadata.version('jaxlib')}" for part in ("plugin", "pjrt")]
    return [x.split(";")[0] for x in metadata.requires("jax") if x.startswith("libtpu")][:1]


def a100() -> jax.Device:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "A100"'
    described = topologies.get_topology_desc("a100", "cuda", target_config=text, topology="1x1x1")
    return described.devices[0]


def tpu_v5e() -> jax.Device:
    is_offline = [name for _, name in socket.if_nameindex()] == ["lo"]
    if not (is_offline and os.environ.get("TPU_SKIP_MDS_QUERY")):
        raise RuntimeError("load libtpu only with no network, as `make test-compilers` does")
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def compile_for(device: jax.Device, run: Callable, *floats: float) -> str:
    """The optimised HLO of `run(key, *floats)`."""
    placed = jax.NamedSharding(jax.sharding.Mesh([device], ("d",)), jax.P())
    key = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=placed)
    others = (jax.ShapeDtypeStruct((), jnp.float32, sharding=placed) for _ in floats)
    return jax.jit(run).lower(key, *others).compile().as_text()


class Loop(NamedTuple):
    """A `while` on a GPU. The host waits at each turn if the count is None, and at conditionals."""

    name: str  # with JAX's named scopes
    count: int | None
    launches: int  # in one turn, outside the inner loops and the conditionals
    conditionals: int  # those of the inner loops included
    inner: list["Loop"]

    @property
    def is_over_steps(self) -> bool:
        return bool(re.search(r"/steps/(cond/\w+/)?while$", self.name))


def loops(hlo: str) -> list[Loop]:
    """All loops of a program, outer ones first."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    bodies = {name: text.splitlines() for name, text in blocks}

    def lines(name: str) -> list[str]:
        calls = (re.search(r" call\(.*to_apply=%([\w.-]+)", line) for line in bodies[name])
        return bodies[name] + [line for call in calls if call for line in lines(call[1])]

    def read(line: str) -> Loop:
        body = lines(re.search(r"body=%([\w.-]+)", line)[1])
        inner = [read(x) for x in body if " while(" in x]
        name = re.search(r'op_name="([^"]*)"', line)
        count = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
        return Loop(
            name[1] if name else "",
            int(count[1]) if count else None,
            sum(bool(re.search(r" (fusion|custom-call|copy|sort)\(", x)) for x in body),
            sum(" conditional(" in x for x in body) + sum(x.conditionals for x in inner),
            inner,
        )

    return [read(line) for name in reversed(bodies) for line in bodies[name] if " while(" in line]


if __name__ == "__main__":
    print(*packages(sys.argv[1]))
