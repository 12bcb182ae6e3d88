"""Which compartments hold people when there is no infection."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..equations.model import traced_values
from .cycle import Cycle
from .linearise import linearise

_PROBES = 16
_KNOWN: dict[object, "Support"] = {}


class Support(NamedTuple):
    healthy: list[int]  # the compartments that may be nonzero, the susceptible one first
    live_lags: list[int]  # the lags that are then not zero
    is_affine: bool  # whether the equations are then linear


@functools.cache
def _random(rows: int) -> NDArray[np.float64]:
    return np.random.default_rng(0).uniform(0.05, 1, (rows, _PROBES))


def support_of(cycle: Cycle) -> Support:
    """Only a parameter of 0 or 1 can switch a flow off, so a sweep finds this once."""
    key = (
        cycle.program,
        *(value if value in (0, 1) else None for value in traced_values(cycle.model).values()),
    )
    if len(_KNOWN) > 256:
        _KNOWN.clear()
    return _KNOWN.get(key) or _KNOWN.setdefault(key, _find(cycle))


def _find(cycle: Cycle) -> Support:
    model, program = cycle.model, cycle.program
    system, parameters, equations = program.system, traced_values(model), linearise(program)
    count, channel_of = len(program.roles), [channel for channel, _ in program.reads.lags]
    generic = _random(count) * model.population / count
    times = (np.arange(_PROBES) + 0.37) / _PROBES * cycle.forcing

    def probe(filled: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], Support]:
        """What the filled compartments flow into."""
        states = generic * filled[:, None]
        channels = equations.channels(parameters, states)
        lags = np.roll(channels.values[channel_of], 1, axis=1)
        parts = [equations.rates(parameters, times, states, lags)]
        parts += [equations.pulse(train, parameters, states) for train in range(len(system.pulses))]
        reached = np.any([np.abs(part.values) > 0 for part in parts], axis=(0, 2))
        live = np.flatnonzero((np.abs(lags) > 0).any(axis=1))
        slopes = [part.by_state[filled][:, filled] for part in parts]
        slopes += [parts[0].by_lag[filled][:, live], channels.by_state[channel_of][live][:, filled]]
        is_affine = all(np.allclose(slope, slope[..., :1], rtol=1e-13, atol=0) for slope in slopes)
        return filled | reached, Support([], live.tolist(), is_affine)

    def closed(filled: NDArray[np.bool_]) -> NDArray[np.bool_]:
        while ((more := probe(filled)[0]) != filled).any():
            filled = more
        return filled

    infectious = list(system.infectious)
    filled = closed(np.zeros(count, bool))
    for index in range(count):
        if not filled[index] and index not in infectious:
            wider = closed(filled | (np.arange(count) == index))
            filled = filled if wider[infectious].any() else wider
    if filled[infectious].any():
        raise ValueError(
            f"{type(model).__name__} has no infection-free state, so no threshold: "
            f"{system.compartments[infectious[filled[infectious].argmax()]]} grows "
            "from zero, as with imported cases."
        )
    return probe(filled)[1]._replace(healthy=np.flatnonzero(filled).tolist())
