"""Distributions: pytrees with `sample(key, shape=())` and `log_prob(x)`.

Array parameters describe one draw with independent coordinates; batches of distributions come from
`vmap`. Univariate ones also have `cdf` and `quantile`. A constructor raises `ValueError` for an
invalid parameter. If that is traced, densities and draws are NaN instead (-1 for integers).
"""

from jaxmc.distributions._combinators.copula import GaussianCopula
from jaxmc.distributions._combinators.mixture import Mixture
from jaxmc.distributions._combinators.product import Product
from jaxmc.distributions._combinators.truncated import Truncated
from jaxmc.distributions._families.categorical import Bernoulli, Categorical
from jaxmc.distributions._families.counts import Binomial, Poisson
from jaxmc.distributions._families.elementary import (
    Cauchy,
    Exponential,
    Gumbel,
    Laplace,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from jaxmc.distributions._families.gamma import Beta, Dirichlet, Gamma, InverseGamma, StudentT
from jaxmc.distributions._families.key import Key
from jaxmc.distributions._families.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions._families.truncated_normal import TruncatedNormal
from jaxmc.distributions._families.von_mises import VonMises
from jaxmc.distributions._numerical.density import FromDensity
from jaxmc.distributions._numerical.inversion import FromCDF, FromQuantile
from jaxmc.distributions._samplers.transforms import box_muller, box_muller_polar, uniform_from_bits

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirichlet",
    "Exponential",
    "FromCDF",
    "FromDensity",
    "FromQuantile",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "InverseGamma",
    "Key",
    "Laplace",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "Poisson",
    "Product",
    "StudentT",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "Weibull",
    "box_muller",
    "box_muller_polar",
    "uniform_from_bits",
]
