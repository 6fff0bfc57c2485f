"""Importance sampling, with given proposals and with fitted ones."""

from jaxmc.importance._draws import WeightedDraws
from jaxmc.importance._events import Events, events
from jaxmc.importance._expectation import expectation
from jaxmc.importance._fit import Fit, fit_proposal
from jaxmc.importance._integrate import integrate
from jaxmc.importance._lower_bound import lower_bound
from jaxmc.importance._modes import Modes
from jaxmc.importance._probability import probability
from jaxmc.importance._proposal.adaptive import Adaptive
from jaxmc.importance._result import FittedEstimate
from jaxmc.importance._sample import sample

__all__ = [
    "Adaptive",
    "Events",
    "Fit",
    "FittedEstimate",
    "Modes",
    "WeightedDraws",
    "events",
    "expectation",
    "fit_proposal",
    "integrate",
    "lower_bound",
    "probability",
    "sample",
]
