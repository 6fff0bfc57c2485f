"""Terms that a derivative may miss: a warning while it is traced, and a status in `gradient`."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from jaxmc._core.errors import count_gradient_warnings, warn
from jaxmc._core.results.status import Check, Status

_collected: contextvars.ContextVar[tuple[list[Check], ...]] = contextvars.ContextVar(
    "doubts", default=()
)
_warning_epoch = jax.make_user_context(0)


def doubt(name: str, advice: str) -> Check:
    """Define a reason why a derivative may miss a term."""
    return Check(name, Status.UNRESOLVED_INTEGRAL, advice, may_be_rounding=False)


def raise_doubt(check: Check) -> None:
    """Warn of a doubt, and tell every `collect_doubts` that is open."""
    for found in _collected.get():
        if check not in found:
            found.append(check)
    warn(check.advice)


@contextlib.contextmanager
def collect_doubts() -> Iterator[list[Check]]:
    """Gather the doubts about all derivatives that are taken inside.

    JAX caches the derivative of a jitted function, which would raise its doubts only once. So its
    caches are keyed on the number of doubts so far: what they then hold has raised none.
    """
    found: list[Check] = []
    token = _collected.set((*_collected.get(), found))
    try:
        with _warning_epoch(count_gradient_warnings()):
            yield found
    finally:
        _collected.reset(token)
