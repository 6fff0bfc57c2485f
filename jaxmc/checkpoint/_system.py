"""Whether two processes would trace a function alike, and round its data alike."""

import functools
import hashlib
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.runtime.devices import to_host


class Changes(NamedTuple):
    software: list[str]  # each package that may trace differently, with its earlier version
    rounding: bool


def describe_system() -> dict[str, Any]:
    """Describe this process, as JSON data."""
    modules = ((name, x) for name, x in list(sys.modules.items()) if "." not in name)
    versions = {name: getattr(x, "__dict__", {}).get("__version__") for name, x in modules}
    software = {name: x for name, x in versions.items() if isinstance(x, str)}
    software |= {"jaxmc": f"{software['jaxmc']} ({_source()})", "backend": jax.default_backend()}
    return {"software": software, "arithmetic": _arithmetic()}


def changes(old: dict[str, Any]) -> Changes:
    """Compare this process with the one that `old` describes."""
    new, pairs = describe_system(), old["software"].items()
    software = [f"{name} {x}" for name, x in pairs if new["software"].get(name, x) != x]
    is_repeatable = new["arithmetic"] is not None and old["arithmetic"] == new["arithmetic"]
    return Changes(software, bool(software) or not is_repeatable)


@functools.cache
def _source() -> str:
    """Digest the library's own code, since commits between releases share a version."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(x.read_bytes() for x in files)).hexdigest()[:8]


def _arithmetic() -> str | None:
    """Digest how this CPU rounds. An accelerator may sum in another order each time it runs."""
    if jax.default_backend() != "cpu":
        return None
    x = np.linspace(0.01, 0.99, 32**2).reshape(32, 32)
    results = [*to_host(_rounded(x.astype(jnp.result_type(float)))), np.exp(x), np.log(x), x @ x]
    workers = f"{os.cpu_count()} {jax.device_count()}".encode()  # they share out a long sum
    return hashlib.sha256(b"".join(y.tobytes() for y in results) + workers).hexdigest()


@jax.jit
def _rounded(x: Array) -> list[Array]:
    elementary = lax.exp, lax.log, lax.log1p, lax.sin, lax.tanh, lax.rsqrt, lax.erf_inv
    return [jnp.stack([x * x + x, x @ x, *(fn(x) for fn in elementary)]), x.sum(-1)]
