"""Runs a driver twice under an eager derivative: bare, and then as one small program.

The bare pass fills a memo with what has no derivative: the fit, the error bar and the verdict. The
second pass reads it, and so compiles only the sum over the draws.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxmc._core.runtime.compile import at_values
from jaxmc._core.trees import PyTree
from jaxmc.importance._estimate.samplers import Budget

T = TypeVar("T")
Memo = dict[str, PyTree]

_MOST_DRAWS = 2**20  # more take longer to draw twice than to compile


def run(driver: Callable[..., T], budget: Budget, *args: Any) -> T:
    """Call `driver(memo, budget, *args)`, after a bare pass if one is possible and pays."""

    def bare(*args: Any) -> Memo:
        driver(memo := Memo(), *args)
        return memo

    is_short = budget.tolerance is None and budget.num_draws <= _MOST_DRAWS
    found = at_values(bare, budget, *args) if is_short else None
    return driver(found[0] if found else {}, budget, *args)


def remembered(memo: Memo, name: str, compute: Callable[[], T]) -> T:
    if name not in memo:
        memo[name] = compute()
    return memo[name]
