"""Former names, until their callers move."""

from jaxmc._core.gradients.order import Condition as Condition
from jaxmc._core.gradients.order import doubt_derivative
from jaxmc._core.gradients.order import is_differentiated as is_differentiated
from jaxmc._core.jaxpr.primitives import absorbing_product as absorbing_product
from jaxmc._core.jaxpr.primitives import score as score

tripwire = doubt_derivative
