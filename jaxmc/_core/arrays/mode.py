"""Whether code runs on the host or is traced."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

_is_host = contextvars.ContextVar("is_host", default=False)


def is_tracing() -> bool:
    """Tell whether `jit`, `vmap`, `grad` or any other transformation is under way."""
    return get_opaque_trace_state() != _UNTRACED


def on_host() -> bool:
    """Tell whether this is a bare driver's own code, outside of anything that it traces."""
    return _is_host.get() and not is_tracing()


@contextlib.contextmanager
def host_mode(is_host: bool = True) -> Iterator[None]:
    """Run `xp` and the control flow on the host. As in JAX, NaN and overflow raise no warning."""
    token = _is_host.set(is_host)
    try:
        with np.errstate(all="ignore") if is_host else contextlib.nullcontext():
            yield
    finally:
        _is_host.reset(token)
