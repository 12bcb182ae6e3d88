"""An infection that falls below what numbers can hold never comes back, even where it should."""

import numpy as np

from .._checks import Floats
from ..analysis.cycle import cycle_of
from ..analysis.variants import Variants
from ..engine.solver import LOST
from ..equations.model import Model, system_of
from .course import NotFound, constant
from .newton import PATIENT, solve
from .spectrum import spectrum_of
from .step import Aim

#: Only the sign of an exponent is wanted.
_ERROR = 1e-4


def would_return(model: Model, state: Floats) -> bool:
    """Whether a run that ended here without infection nears an orbit on which one would grow."""
    state = state * (np.abs(state) > LOST)
    state[list(system_of(model).counters)] = 0
    try:
        course = constant(cycle_of(Variants(model)), state)
        return spectrum_of(solve(course, Aim(state), _ERROR, PATIENT), only_empty=True).unstable > 0
    except (ValueError, NotFound):  # there is no orbit to tell by
        return False


def loss_warning(where: str) -> str:
    return (
        f"The infection falls below {LOST:g}{where} and is lost to rounding, although it would "
        "grow again. The result shows it as gone. Start nearer to the endemic state, or add a "
        "small import of infection."
    )
