"""What a check finds, and how an answer or a speed is judged."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc._core.results.status import problems

PASS, FAIL, SLOW, SKIPPED = "pass", "FAIL", "SLOW", "skipped"
_ERROR_BARS = 5  # a sound run of all parts compares hundreds of numbers
_ROUNDING = 1e-6  # of float32, over the largest of the exact numbers


class Size(str):
    """One of "full", for an accelerator, "cpu" and "quick"."""

    def pick(self, full, cpu, quick):
        return {"full": full, "cpu": cpu, "quick": quick}[self]


class Finding(NamedTuple):
    verdict: str
    text: str

    def __and__(self, other):
        worst = min(self.verdict, other.verdict, key=[FAIL, SLOW, PASS, SKIPPED].index)
        return Finding(worst, "; ".join(filter(None, [self.text, other.text])))


def holds(condition, text):
    return Finding(PASS if condition else FAIL, text)


def note(text):
    return Finding(PASS, text)


def is_ok(status):
    return holds(not np.any(status), f"flagged {problems(status).name}" if np.any(status) else "")


def agrees(value, stderr, exact, label="", rounding=_ROUNDING):
    """Whether every number is within a few error bars of the exact one. It shows the worst."""
    arrays = (np.asarray(x, float) for x in (value, stderr, exact))
    value, stderr, exact = map(np.ravel, np.broadcast_arrays(*arrays))
    bars = abs(value - exact) / np.hypot(stderr, rounding * (abs(exact).max() or 1))
    i = np.argmax(bars)  # or the first NaN
    label = label or (f"worst of {len(bars)}:" if len(bars) > 1 else "")
    text = f"{label} {value[i]:.7g} ± {stderr[i]:.2g}, exact {exact[i]:.7g}"
    return holds(bars[i] <= _ERROR_BARS and np.isfinite(stderr).all(), text.strip())


def estimates(estimate, exact, label="", **options):
    return agrees(estimate.value, estimate.stderr, exact, label, **options) & is_ok(estimate.status)


def mean_of(replicates, exact, label=""):
    """For independent `replicates` [n, ...]."""
    x = np.asarray(replicates, float)
    return agrees(x.mean(0), x.std(0, ddof=1) / np.sqrt(len(x)), exact, label)


def goal(size, is_met, text, target):
    """A target of speed. Those are set for a GPU, at the full sizes."""
    if size != "full" or jax.default_backend() != "gpu":
        return note(text)
    return Finding(PASS if is_met else SLOW, f"{text} (target: {target})")
