"""The former name of `derivative_only`, until its callers move."""

from jaxmc._core.gradients.order import derivative_only

dormant = derivative_only
