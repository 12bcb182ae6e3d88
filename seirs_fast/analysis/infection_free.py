"""The infection-free orbit as a `Solution`."""

from collections.abc import Mapping

import numpy as np

from .._errors import warn
from ..equations.model import Model, check_model
from ..runs.settings import Settings
from ..runs.solution import Solution
from .cycle import cycle_of
from .dense import nodes_of, repeating_past
from .free_state import FreeState, read_near
from .stability import instability, own_growth
from .variants import Variants

_ERROR = 1e-10


def infection_free(model: Model, *, near: Mapping[str, float] | None = None) -> Solution:
    """One period of the periodic orbit without infection, from t = 0.

    Parameters
    ----------
    model : Model
    near : mapping from compartments to numbers, optional
        A state that fixes the totals which the equations leave open, and picks among several
        infection-free states. What it leaves out is 0. By default everyone is susceptible.

    Returns
    -------
    Solution
        Without pulses or forcing it is an equilibrium. A counter shows what it gathers from 0.
        Pass it to `simulate` as a history, with a `start`, to bring in an infection.

    Warns
    -----
    SeirsWarning
        If the orbit is unstable even without infection, or negative.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> orbit = sf.infection_free(model)
    >>> print(f"{orbit['S'].min():.6f}")
    3.570756
    >>> invasion = sf.simulate(model, orbit, t_end=200, start={"I": 1e-6})
    """
    state = read_near(check_model(model), near)
    with np.errstate(all="ignore"):
        free = FreeState(cycle_of(Variants(model), counting=True), state, everything=True)
        orbit, growth = free.orbit, own_growth(free).item()
        nodes = nodes_of(orbit, _ERROR)
    if message := free.negative():
        warn(message)
    if growth:
        warn(instability(free, 0, growth))
    settings = Settings(orbit.grid.period.item(), _ERROR)
    before = repeating_past(nodes, model.compartments)
    return Solution(model, nodes, settings, _ERROR, len(nodes.times) - 3, None, before)
