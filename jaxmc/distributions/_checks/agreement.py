"""Whether the `sample` and `log_prob` of a foreign distribution describe the same law.

For any densities p and r, and any h, the mean of h r / (p + r) over draws of p equals the mean of
h p / (p + r) over draws of r (Bennett 1976). The terms are bounded, so a test of that has no heavy
tails to mislead it. Here r is a smooth density fitted to other draws of p.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.gradients.order import if_differentiated
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, as_float, matmul, ravel, unravel
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal, normal_log_pdf

_SIGMAS = 6.5  # passed by chance once in 1e10 comparisons
_SLACK = 0.01  # of a density, for rounding in its formula
_MAX_DIMENSION = 128  # beyond it no fit to a few thousand draws overlaps them
_FAR = 64  # points, a thousand spreads out


class Faults(NamedTuple):
    """Two statuses."""

    shape: Array  # `log_prob` is not the log density of the draws, whatever constant is added
    any: Array  # that, or it is not normalised


def probe_key(index: int) -> Array:
    """Make a fixed key, so that a distribution is judged once for a whole `vmap`."""
    # The barrier keeps XLA from making the draws while it compiles.
    return fast_key(lax.optimization_barrier(jnp.array([0, index], jnp.uint32)))


def num_probes(point: PyTree) -> int:
    """Return a power of two that resolves a few percent in a density, and takes milliseconds."""
    size = sum(leaf.size for leaf in jax.tree.leaves(point))
    return 2 ** min(max(19 - math.ceil(math.log2(size)), 8), 14)


def at_each(fn: Callable[[PyTree], Array], points: PyTree) -> Array:
    """Map `fn` over a power of two of `points`, in bounded memory."""
    point = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), points)
    batch = 2 ** math.floor(math.log2(64 * chunk_size(footprint(fn, point))))
    return as_float(lax.map(fn, points, batch_size=batch))


def is_numeric(point: PyTree) -> bool:
    """Tell whether a draw is made of real numbers alone, with no PRNG key for one."""
    kinds = jnp.floating, jnp.integer, jnp.bool
    return all(any(jnp.issubdtype(x.dtype, k) for k in kinds) for x in jax.tree.leaves(point))


def differ(a: Array, b: Array) -> Array:
    """Test whether independent terms [n, ...] of size about 1 differ in any mean."""
    error = jnp.sqrt((a.var(0) + b.var(0)) / len(a))
    unseen = _SIGMAS**2 / len(a)  # what terms too rare to have come up may add
    allowed = _SIGMAS * error + unseen + _SLACK * jnp.abs(a).mean(0)
    return jnp.any(jnp.abs(a.mean(0) - b.mean(0)) > allowed)


def _is_lattice(x: Array) -> Array:
    """Mark the columns that hold whole numbers, though floats have others there."""
    return jnp.all((x == jnp.round(x)) & (jnp.abs(x) < 0.5 / jnp.finfo(x.dtype).eps), 0)


def has_atoms(x: Array) -> Array:
    """Tell whether rows [n, d] repeat values that are not whole, and so have no density."""
    return jnp.any((jnp.sum(x[1:] == x[:-1], 0) > 2) & ~_is_lattice(x))


def faults(p: Any) -> Faults:
    """Flag `INCONSISTENT_DISTRIBUTION` if the draws show it. A trusted `p` costs nothing."""
    if not protocol.is_trusted(p) and protocol.can_draw(p) and is_numeric(protocol.example_draw(p)):
        shape, mass = detached(lambda: _compare(p))
        return Faults(*(flag(Status.INCONSISTENT_DISTRIBUTION, x) for x in (shape, shape | mass)))
    return Faults(jnp.int32(0), jnp.int32(0))


def score_faults(p: Any) -> Array:
    """Flag `faults(p).shape` in a derivative alone, since a plain mean never reads `log_prob`."""
    if protocol.is_trusted(p):
        return jnp.int32(0)
    differs = stage(lambda: faults(p).shape != 0).fn
    return flag(Status.INCONSISTENT_DISTRIBUTION, if_differentiated(lambda fn: fn(), differs))


class _Reference(NamedTuple):
    """A normal in asinh((x - center) / spread), which follows heavy tails too."""

    center: Array
    spread: Array
    mean: Array
    root: Array
    is_flat: Array  # whether the draws lie in a plane, as on a simplex

    @staticmethod
    def fit(x: Array, jitter: Array) -> "_Reference":
        few = (x + jitter)[:256]
        low, center, high = jnp.quantile(few, jnp.array([0.05, 0.5, 0.95], x.dtype), axis=0)
        bent = jnp.arcsinh((x - center + jitter) / (high - low))
        straight = (x - center) / (high - low)
        both = jnp.stack([bent - bent.mean(0), straight - straight.mean(0)])
        covariances = matmul(both.mT, both) / len(x)
        is_constant = jnp.all(x == x[0], 0)
        covariances = covariances.at[1].add(jnp.diag(is_constant).astype(x.dtype))
        root, raw = jnp.linalg.cholesky(covariances)
        # A pivot of a hundredth of its deviation is still far above rounding.
        is_flat = ~jnp.all(jnp.diag(raw) > 0.01 * jnp.sqrt(jnp.diag(covariances[1])))
        return _Reference(center, high - low, bent.mean(0), root, is_flat)

    def place(self, z: Array) -> Array:
        return self.center + self.spread * jnp.sinh(self.mean + matmul(z, self.root.T))

    def whiten(self, x: Array) -> tuple[Array, Array]:
        """Return the unit normals behind `x`, and its log density."""
        t = (x - self.center) / self.spread
        z = solve_triangular(self.root, (jnp.arcsinh(t) - self.mean).T, lower=True).T
        log_volume = jnp.sum(jnp.log(self.spread) + jnp.log(jnp.diag(self.root)))
        return z, jnp.sum(normal_log_pdf(z) - jnp.log1p(t**2) / 2, 1) - log_volume


def _compare(p: Any) -> tuple[Array, Array]:
    """Test whether the density has another shape than the draws, and another mass."""
    point = protocol.example_draw(p)
    n = num_probes(point)
    keys = jax.random.split(probe_key(0))
    pilot, x = materialize(jax.vmap(lambda key: jax.vmap(ravel)(protocol.draw(p, key, n)))(keys))
    rows, dimension = jnp.vstack([pilot, x]), x.shape[1]
    if dimension > _MAX_DIMENSION:
        return jnp.bool(False), jnp.bool(False)

    # Whole numbers are spread over their cells, which turns a mass into a density.
    is_lattice = _is_lattice(rows)
    jitter = is_lattice * (jax.random.uniform(probe_key(1), rows.shape, rows.dtype) - 0.5)
    reference = _Reference.fit(pilot, jitter[:n])
    noise = normal(probe_key(2), x.shape, x.dtype)
    is_far = jnp.arange(n) < _FAR
    y = reference.place(noise)
    y = jnp.where(is_far[:, None], reference.center + 1000 * reference.spread * noise, y)
    z, log_reference = reference.whiten(jnp.vstack([x + jitter[n:], y]))
    both = jnp.vstack([x, jnp.where(is_lattice, jnp.round(y), y)])
    points = jax.tree.map(lambda a, b: a.astype(b.dtype), unravel(both, point), point)
    log_p = at_each(lambda x: protocol.log_prob(p, x), points)

    # A proposal's formula may run on past its support, so only the box of the draws is compared.
    counts = jnp.all((both >= pilot.min(0)) & (both <= pilot.max(0)), 1) & (log_p > -jnp.inf)
    counts &= ~jnp.tile(is_far, 2)
    logits = jnp.where(counts, log_p - log_reference, 0)
    shape, mass = _bridge_test(logits, counts, jnp.where(counts[:, None], z, 0))

    # The box proves nothing if the support may be a curved part of it. A density then is zero all
    # over the box, or runs on without falling.
    typical = jnp.mean(log_p[:n], where=jnp.isfinite(log_p[:n]))
    falls = ~jnp.any(log_p[n : n + _FAR] > typical - 1)
    fills_box = (dimension == 1) | (falls & (counts[n:].mean() > 0.01) & ~reference.is_flat)
    stray = jnp.mean(~(log_p[:n] > -jnp.inf)) > _SLACK
    is_regular = ~has_atoms(rows)
    return is_regular & (stray | fills_box & shape), is_regular & fills_box & mass


def _bridge_test(logits: Array, counts: Array, z: Array) -> tuple[Array, Array]:
    """Test shape and mass, given log(p / r) and coordinates at n draws of p and then n of r."""
    sign = jnp.repeat(jnp.array([-1, 1], logits.dtype), len(logits) // 2)

    def terms(log_mass: Array | float) -> Array:
        return jnp.where(counts, jax.nn.sigmoid(sign * (logits - log_mass)), 0).reshape(2, -1)

    def improve(_: Array, log_mass: Array) -> Array:
        a, b = terms(log_mass).sum(1) + 1
        return log_mass + jnp.log(b / a) / 2  # the slope is between 0 and 2, so this contracts

    start = jnp.mean(logits, where=counts & (sign < 0) & jnp.isfinite(logits))
    log_mass = lax.fori_loop(0, 16, improve, start)
    weights = terms(log_mass)[..., None]
    h = jnp.tanh(jnp.column_stack([logits - log_mass, z, z**2 / 4])).reshape(2, len(z) // 2, -1)
    h -= jnp.sum(weights[0] * h[0], 0) / weights[0].sum()  # so that the mass's own error cancels
    return differ(*(weights * h)), differ(*terms(0.0))
