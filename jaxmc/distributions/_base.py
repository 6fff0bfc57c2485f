"""What the library's distributions share: validation, shapes and the public methods."""

import copy
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc._core.jaxpr.choices import as_sampler, mark_choice
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.trees import Node, PyTree, is_traced
from jaxmc.distributions._math.noise import Shape, normal_quantile, normal_tails, uniform
from jaxmc.distributions._math.special import strictly_inside


def as_parameters(*values: Any) -> list[Array]:
    """Return the values as arrays of one float dtype, of at least single precision."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"parameters must be real numbers, got {dtype}")
    return [jnp.asarray(array, jnp.promote_types(dtype, jnp.float32)) for array in arrays]


def as_shape(shape: int | Sequence[int]) -> Shape:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(check_count("each size in shape", size, minimum=0) for size in sizes)


def as_point(x: PyTree) -> PyTree:
    """Turn a list into an array, so that `compiled` sees one argument and no static ints."""
    return x if isinstance(x, jax.Array | np.ndarray | float) else jnp.asarray(x)


def is_finite(x: Any) -> Any:
    return abs(x) < np.inf


def is_positive(x: Any) -> Any:
    return (x > 0) & (x < np.inf)


def mask_invalid(valid: Any, x: Array) -> Array:
    """Return `x` where `valid`. Elsewhere NaN, with NaN derivatives, or -1 for integers."""
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jnp.where(valid, x, -1)
    return x * jnp.where(valid, 1, jnp.nan).astype(x.dtype)


@functools.partial(compiled, is_problem=False)
def _call(p: Any, method: str, *args: Any) -> Any:
    return getattr(p, method)(*args)


def call_compiled(method: Any, *args: Any) -> Any:
    """Call a distribution's method, compiled once for each class and set of shapes."""
    return _call(method.__self__, method.__name__, *args)


def _choice_parameters(p: Any) -> list[Array]:
    """Collect the floats of the parts of `p` whose draws are not known to follow them smoothly."""
    if isinstance(p, Distribution) and p._parts():
        return [x for part in p._parts() for x in _choice_parameters(part)]
    leaves = [] if getattr(p, "_pathwise", False) else jax.tree.leaves(p)
    return [x for x in leaves if isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)]


def _tally(p: "Univariate", x: Array) -> tuple[Array, Array]:
    """Give the log mass, value, mean, variance and `_chances` of each draw, for its score."""
    x = x.astype(p._dtype)
    rows = jnp.stack(jnp.broadcast_arrays(p._log_density(x), x, *p._moments(x)))
    chances = p._chances(x)
    return rows, jnp.broadcast_to(chances, x.shape + chances.shape[-1:])


class Distribution(Node):
    """A pytree with `sample` and `log_prob`. The private methods serve `_interop.protocol`."""

    _pathwise: ClassVar[bool] = True
    _is_scored: ClassVar[bool] = False  # whether `sample` marks all of its discrete choices
    _piles_up: ClassVar[bool] = False  # whether draws may round to 0 or 1; see `_math.rounding`
    _is_gaussian: ClassVar[bool] = False  # normal or log-normal, provided that its parts are
    _has_users_inverse: ClassVar[bool] = False  # a cdf or quantile of a float u, maybe with atoms
    _has_slow_quantile: ClassVar[bool] = False  # `_from_standard` is far slower than `sample`

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> PyTree:
        """Make independent draws, with `shape` ahead of the shape of one draw."""
        check_key(key)
        return call_compiled(self._sample_with_any_key, key, as_shape(shape))

    def log_prob(self, x: PyTree) -> Array:
        """Return the log density or mass: a scalar for one draw, or one for each of many."""
        return call_compiled(self._log_prob, as_point(x))

    def _sample_with_any_key(self, key: Array, shape: Shape) -> PyTree:
        def draw() -> PyTree:
            return self._sample(fast_key(key), shape)

        count = math.prod(shape)
        check_peak(f"{count} draws", draw, count * self._draw_size(), IN_PARTS)
        return as_sampler(draw, _choice_parameters(self), self._is_scored)

    def _draw_size(self) -> int:
        """Count, roughly, the numbers in one draw."""
        return self._standard_size() or sum(map(np.size, jax.tree.leaves(self)))

    def _parts(self) -> list[Any]:
        """Return the distributions that this one is made of."""
        return []

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        raise NotImplementedError

    def _log_prob(self, x: PyTree) -> Array:
        raise NotImplementedError

    def _standard_size(self) -> int | None:
        raise NotImplementedError

    def _from_standard(self, z: Array) -> PyTree:
        raise NotImplementedError

    def _to_standard(self, x: PyTree) -> Array:
        raise NotImplementedError(f"a {type(self).__name__} is no one-to-one map of normals")

    def _zero_offsets(self) -> PyTree:
        """Return unconstrained offsets from the present parameters, all zero."""
        return {}

    def _with_offsets(self, free: PyTree) -> Self:
        return self

    def _requirements(self) -> dict[str, Any]:
        """Tell where each rule holds. Use operators alone, so that NumPy can run it too."""
        return {}

    def _valid(self) -> Any:
        return functools.reduce(operator.and_, self._requirements().values(), np.True_)

    def _invalid(self) -> Array:
        return ~jnp.all(self._valid())

    def _validate(self) -> None:
        """Raise for parameters that are known and invalid."""
        if is_traced(self):
            return
        on_host = jax.device_get(self)
        for rule, holds in on_host._requirements().items():
            if not np.all(holds):
                raise ValueError(f"invalid parameter: {rule}, got {on_host!r:.300}")

    def _check_event_shape(self, event_shape: Shape, x: ArrayLike) -> None:
        if jnp.shape(x)[-len(event_shape) :] != event_shape:
            raise self._shape_error(event_shape, x)

    def _shape_error(self, event_shape: Shape, x: ArrayLike) -> ValueError:
        return ValueError(
            f"one draw of this {type(self).__name__} has shape {event_shape}, "
            f"which does not match the last axes of shape {jnp.shape(x)}"
        )

    def _replace(self, **fields: Any) -> Self:
        new = copy.copy(self)
        vars(new).update(fields)
        return new


class Univariate(Distribution):
    """Independent scalar coordinates, as many as the parameters broadcast to.

    A subclass gives `_log_density`, `_tails` and `_invert`, which act on each coordinate.
    """

    _positive: ClassVar[tuple[str, ...]] = ()

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x) for each coordinate."""
        return call_compiled(self._checked_cdf, as_point(x))

    def quantile(self, u: ArrayLike) -> Array:
        """Find each coordinate's least x with cdf(x) ≥ u. NaN, or -1, for u outside [0, 1]."""
        return call_compiled(self._checked_quantile, as_point(u))

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """Return P(X ≤ x) and P(X > x)."""
        raise NotImplementedError

    def _invert(self, u: Array, v: Array) -> Array:
        """Return the quantile of u, where v = 1 - u."""
        raise NotImplementedError

    def _support(self) -> tuple[Any, Any] | None:
        """Return the ends that a draw must not reach, if it could."""
        return None

    def _draw(self, key: Array, shape: Shape) -> Array:
        return self._invert(*uniform(key, shape, self._dtype))

    def _transform(self, z: Array) -> Array:
        """Return the quantile of the normal cdf of z."""
        return self._invert(*normal_tails(z))

    def _untransform(self, x: Array) -> Array:
        tiny = jnp.finfo(x.dtype).tiny
        return normal_quantile(*(jnp.maximum(tail, tiny) for tail in self._tails(x)))

    def _set(self, **parameters: Any) -> None:
        vars(self).update(zip(parameters, as_parameters(*parameters.values()), strict=True))
        shapes = {name: getattr(self, name).shape for name in parameters}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"the parameters of {type(self).__name__} must broadcast together, got {shapes}"
            ) from None
        self._validate()

    @property
    def _shape(self) -> Shape:
        return np.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(self), float)

    def _requirements(self) -> dict[str, Any]:
        rules = {
            f"{name} must be positive and finite": is_positive(getattr(self, name))
            for name in self._positive
        }
        if "loc" in vars(self):
            rules["loc must be finite"] = is_finite(vars(self)["loc"])
        return rules

    def _broadcast(self, x: ArrayLike) -> Array:
        try:
            shape = np.broadcast_shapes(jnp.shape(x), self._shape)
        except ValueError:
            raise self._shape_error(self._shape, x) from None
        return jnp.broadcast_to(jnp.asarray(x, jnp.result_type(x, self._dtype)), shape)

    def _finalize_draws(self, draws: Array) -> Array:
        """Keep draws off the ends of the support, to which rounding or overflow can take them."""
        if (support := self._support()) is not None:
            draws = strictly_inside(draws, *support)
        return mask_invalid(self._valid(), draws)

    def _sample(self, key: Array, shape: Shape) -> Array:
        draws = self._finalize_draws(self._draw(key, shape + self._shape))
        return mark_choice(_tally, self, key, draws) if self._is_scored else draws

    def _moments(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the variance. If they are not known, `x` stands for its own mean."""
        return x, jnp.ones_like(x)

    def _chances(self, x: Array) -> Array:
        """Give the chances of the outcomes that may be rare, on a last axis. Roughly, if large."""
        return self._moments(x)[1][..., None]

    def _log_prob(self, x: Array) -> Array:
        terms = mask_invalid(self._valid(), self._log_density(self._broadcast(x)))
        return terms.sum(range(-len(self._shape), 0))

    def _checked_cdf(self, x: Array) -> Array:
        x = self._broadcast(x)
        return mask_invalid(self._valid() & ~jnp.isnan(x), self._tails(x)[0])

    def _checked_quantile(self, u: Array) -> Array:
        u = self._broadcast(u)
        invert = functools.partial(self._invert, u, 1 - u)
        is_searched = self._has_slow_quantile and not self._pathwise  # out of sight of derivatives
        x = as_sampler(invert, [u, *_choice_parameters(self)]) if is_searched else invert()
        return mask_invalid(self._valid() & (u >= 0) & (u <= 1), x)

    def _standard_size(self) -> int:
        return math.prod(self._shape)

    def _from_standard(self, z: Array) -> Array:
        return self._finalize_draws(self._transform(z.reshape(self._shape).astype(self._dtype)))

    def _to_standard(self, x: Array) -> Array:
        if not self._pathwise:
            return super()._to_standard(x)
        return mask_invalid(self._valid(), self._untransform(self._broadcast(x))).ravel()

    def _zero_offsets(self) -> PyTree:
        names = self._positive + (("loc",) if "loc" in vars(self) else ())
        return {name: jnp.zeros(self._shape, self._dtype) for name in names}

    def _with_offsets(self, free: PyTree) -> Self:
        old = vars(self)
        new = {name: old[name] * jnp.exp(free[name]) for name in self._positive}
        if "loc" in free:
            new["loc"] = old["loc"] + old["scale"] * free["loc"]
        return self._replace(**new)


def minus_inf_where(condition: Array, x: Array, log_density: Array) -> Array:
    """Return `log_density`, but -inf where `condition` holds. A NaN x gives NaN."""
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(condition, -jnp.inf, log_density))
