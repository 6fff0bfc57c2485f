"""Saving states and proposals, and runs that survive their process. It needs Orbax."""

from jaxmc.checkpoint._errors import CheckpointError
from jaxmc.checkpoint._runs import expectation, sample
from jaxmc.checkpoint._values import load, save

__all__ = ["CheckpointError", "expectation", "load", "sample", "save"]
