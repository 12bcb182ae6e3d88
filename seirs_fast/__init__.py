"""Delayed epidemic models with pulse vaccination.

The names in `__all__` are the public API. The subpackages that hold them are private.
"""

from . import densities
from ._errors import IntegrationError, SeirsWarning
from .equations.model import Model
from .equations.parameters import parameter
from .equations.pulse import Pulse
from .equations.symbols import cos, exp, log, maximum, minimum, piecewise, sin, sqrt
from . import models
from .engine.machine import build_info
from .runs.ensemble import Ensemble
from .runs.histories import Histories
from .runs.monte_carlo import monte_carlo
from .runs.simulate import simulate
from .runs.solution import Solution
