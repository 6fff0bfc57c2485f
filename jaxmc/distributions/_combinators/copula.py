"""The Gaussian copula: given marginals, joined by correlated normals."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import Distribution, Univariate, as_parameters, mask_invalid
from jaxmc.distributions._combinators.truncated import check_univariate, moves_smoothly
from jaxmc.distributions._families.multivariate import MultivariateNormal
from jaxmc.distributions._math.noise import Shape, normal, normal_log_pdf

_SLACK = 1e-4  # of the diagonal, for a matrix that was itself computed


class GaussianCopula(Distribution):
    """A vector [d] with these `marginals`, whose normal scores have this `correlation` [d, d].

    Each marginal is a continuous distribution of one scalar. This is Nataf's model (Liu and Der
    Kiureghian 1986), and both tails are exact to 12.9 standard deviations in float32.

    >>> import jax
    >>> from jaxmc.distributions import Gumbel, LogNormal
    >>> p = GaussianCopula([LogNormal(0.0, 0.1), Gumbel(0.0, 1.0)], [[1.0, 0.5], [0.5, 1.0]])
    >>> p.sample(jax.random.key(0), (3,)).shape
    (3, 2)
    """

    _is_gaussian = True

    def __init__(self, marginals: Sequence[Univariate], correlation: ArrayLike) -> None:
        if not isinstance(marginals, Sequence):
            raise TypeError(f"marginals must be a list of distributions, got {marginals!r:.80}")
        for p in marginals:
            check_univariate("each marginal", p)
            if p._shape or not p._pathwise:
                raise ValueError(
                    f"each marginal must be of one scalar, with no atoms and no cut, got {p!r:.80}"
                )
        (matrix,) = as_parameters(correlation)
        if matrix.shape != (len(marginals),) * 2 or not marginals:
            raise ValueError(
                f"correlation must be [d, d] for d = {len(marginals)} marginals, got {matrix.shape}"
            )
        self.marginals, self._scores = list(marginals), MultivariateNormal(0.0, matrix)
        self._validate()

    @property
    def correlation(self) -> Array:
        return self._scores.cov

    @property
    def _pathwise(self) -> bool:  # type: ignore[override]
        return all(map(moves_smoothly, self.marginals))

    def _parts(self) -> list[Any]:
        return self.marginals

    def _requirements(self) -> dict[str, Any]:
        variances = (self._scores._factor.root**2).sum(-1)
        return {"correlation must have ones on its diagonal": (abs(variances - 1) < _SLACK).all()}

    def _valid(self) -> Array:
        return jnp.stack([super()._valid(), *(p._valid() for p in self.marginals)]).all()

    def _from_latent(self, scores: Array) -> Array:
        pairs = zip(self.marginals, jnp.unstack(scores, axis=-1), strict=True)
        return mask_invalid(
            self._valid(), jnp.stack([p._finalize_draws(p._transform(z)) for p, z in pairs], -1)
        )

    def _columns(self, x: Array) -> list[tuple[Univariate, Array]]:
        self._check_event_shape((len(self.marginals),), x)
        return [(p, p._broadcast(x[..., i])) for i, p in enumerate(self.marginals)]

    def _scores_of(self, x: Array) -> Array:
        scores = jnp.stack([p._untransform(column) for p, column in self._columns(x)], -1)
        return jnp.where(jnp.isinf(scores), 0, scores)  # outside the support

    def _log_prob(self, x: Array) -> Array:
        scores = self._scores_of(x)
        dependence = self._scores._log_prob(scores) - normal_log_pdf(scores).sum(-1)
        alone = sum(p._log_prob(column) for p, column in self._columns(x))
        return mask_invalid(self._valid(), alone + dependence)

    def _sample(self, key: Array, shape: Shape) -> Array:
        z = normal(key, (*shape, len(self.marginals)), self._scores.loc.dtype)
        return self._from_latent(self._scores._from_latent(z))

    def _standard_size(self) -> int:
        return len(self.marginals)

    def _from_standard(self, z: Array) -> Array:
        return self._from_latent(self._scores._from_standard(z))

    def _to_standard(self, x: Array) -> Array:
        return self._scores._to_standard(self._scores_of(x))

    def _zero_offsets(self) -> PyTree:
        return [p._zero_offsets() for p in self.marginals]

    def _with_offsets(self, free: PyTree) -> Self:
        pairs = zip(self.marginals, free, strict=True)
        return self._replace(marginals=[p._with_offsets(x) for p, x in pairs])
