"""Random numbers that belong to a member, whatever else is drawn."""

import numpy as np

from .._checks import Floats
from ..engine.problem import Indices

Selection = range | Indices


def _runs(members: Selection) -> list[range]:
    """Of consecutive members, whose numbers are drawn in one call."""
    if isinstance(members, range):
        return [members]
    firsts = members[np.diff(members, prepend=-2) != 1]
    lasts = members[np.diff(members, append=-2) != 1]
    return list(map(range, firsts.tolist(), (lasts + 1).tolist()))


def uniforms(seed: int, stream: str, members: Selection, width: int) -> Floats:
    """[number, member] in (0, 1). Member i has the same numbers in any ensemble, on any worker."""
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=tuple(stream.encode())))
    source, result = np.random.Generator(generator), np.empty((len(members), width))
    position = row = 0
    for run in _runs(members):
        generator.advance((run.start - position) * width % 2**128)
        source.random(out=result[row : row + len(run)])
        position, row = run.stop, row + len(run)
    return np.maximum(result.T, 2.0**-54, order="C")
