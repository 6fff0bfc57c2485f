"""Distributions: pytrees with `sample(key, shape=())` and `log_prob(x)`.

Array parameters describe one draw with independent coordinates; batches of distributions come from
`vmap`. Univariate ones also have `cdf` and `quantile`. A constructor raises `ValueError` for an
invalid parameter. If that is traced, densities and draws are NaN instead (-1 for integers).
"""

from jaxmc.distributions._composite import Product
from jaxmc.distributions._copula import GaussianCopula
from jaxmc.distributions._counts import Binomial, Poisson
from jaxmc.distributions._density import FromDensity
from jaxmc.distributions._discrete import Bernoulli, Categorical
from jaxmc.distributions._elementary import (
    Cauchy,
    Exponential,
    Gumbel,
    Laplace,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from jaxmc.distributions._gamma import Beta, Dirichlet, Gamma, InverseGamma, StudentT
from jaxmc.distributions._inversion import FromCDF, FromQuantile
from jaxmc.distributions._key import Key
from jaxmc.distributions._mixture import Mixture
from jaxmc.distributions._multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions._restricted import Truncated
from jaxmc.distributions._transforms import box_muller, box_muller_polar, uniform_from_bits
from jaxmc.distributions._truncated import TruncatedNormal
from jaxmc.distributions._von_mises import VonMises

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
