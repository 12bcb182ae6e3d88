"""Delayed epidemic models with pulse vaccination.

Take a model from `models`, or declare a `Model`. `simulate` solves it, `thresholds` and `critical`
say whether the infection can spread, and `monte_carlo` runs it from many histories.

The names in `__all__` are the public API. The subpackages that hold them are private.
"""

from . import densities, models
from ._errors import IntegrationError, SeirsWarning
from ._version import VERSION as __version__
from .analysis.critical import critical
from .analysis.infection_free import infection_free
from .analysis.sweep import Sweep, sweep
from .analysis.thresholds import Thresholds, thresholds
from .engine.machine import build_info
from .equations.model import Model
from .equations.parameters import parameter
from .equations.pulse import Pulse
from .equations.schedules import interpolate, piecewise
from .equations.symbols import cos, exp, log, maximum, minimum, sin, sqrt, tanh, where
from .equations.tracing import Past, State
from .files.results import load
from .histories.histories import Histories
from .long_run.branch import Branch, continuation
from .long_run.diagram import Diagram, bifurcation_diagram
from .long_run.lyapunov import Lyapunov, lyapunov
from .long_run.orbit import Orbit, Point, orbit
from .models.catalogue import example, examples
from .runs.ensemble import Ensemble
from .runs.monte_carlo import monte_carlo
from .runs.simulate import simulate
from .runs.solution import Solution

__all__ = [
    "Branch",
    "Diagram",
    "Ensemble",
    "Histories",
    "IntegrationError",
    "Lyapunov",
    "Model",
    "Orbit",
    "Past",
    "Point",
    "Pulse",
    "SeirsWarning",
    "Solution",
    "State",
    "Sweep",
    "Thresholds",
    "__version__",
    "bifurcation_diagram",
    "build_info",
    "continuation",
    "cos",
    "critical",
    "densities",
    "example",
    "examples",
    "exp",
    "infection_free",
    "interpolate",
    "load",
    "log",
    "lyapunov",
    "maximum",
    "minimum",
    "models",
    "monte_carlo",
    "orbit",
    "parameter",
    "piecewise",
    "simulate",
    "sin",
    "sqrt",
    "sweep",
    "tanh",
    "thresholds",
    "where",
]
