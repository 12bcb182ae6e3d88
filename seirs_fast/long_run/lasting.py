"""The bookkeeping that lasts, where pulses or rates do not repeat.

What happens once, as a cull does, has no part in a mean rate of growth. So the run's second half
is cut into stretches, each with its own books, and the middling one counts.
"""

import dataclasses
import functools
import itertools

import numpy as np

from ..analysis.cycle import Cycle, cycle_under
from ..analysis.declaration import declaration_of
from ..analysis.variants import Variants
from ..equations.model import system_of, traced_values
from ..equations.tracing import PulseTrain
from .bookkeeping import Books
from .run import Run

#: An event may touch two stretches, which the others must outnumber.
_STRETCHES = 5
#: A loss that is too rare for them still goes on, if it comes in each of so many parts of the run.
_RECURRENCES = 4
#: Rates that do not repeat are tried at so many times in a stretch.
_TIMES_TRIED = 1024
#: The end of the run is its last stretch, of this share of the whole.
_THE_END = 1e-6


def lasting_books(run: Run, start: float, end: float) -> tuple[Cycle, Books]:
    """Of a run between these times, of which `run` is the opening."""
    model, none = run.solution.model, np.zeros((1, 0))
    system, variants = system_of(model), Variants(model)
    dates = [np.array(system.graph.evaluate(t.at, traced_values(model))) for t in system.pulses]
    # Pulses by a calendar leave the season as it is, though they count in what is conserved.
    regular = dataclasses.replace(system, pulses=tuple(t for t in system.pulses if not t.at))
    try:
        season = cycle_under(variants, declaration_of(regular, False))
    except ValueError:
        season = None

    @functools.cache
    def books_with(
        trains: tuple[PulseTrain, ...], since: float, span: float
    ) -> tuple[Cycle, Books]:
        declaration = declaration_of(dataclasses.replace(system, pulses=trains), False)
        if season:
            cycle = dataclasses.replace(season, declaration=declaration)
        else:
            times = np.random.default_rng(0).uniform(0, span, (1, _TIMES_TRIED))
            cycle = Cycle(variants, declaration, np.zeros(1), np.array([span]), times, none, [])
        return cycle, dataclasses.replace(run.books(cycle), visited=None, since=since)

    def between(first: float, last: float, is_dated: bool = True) -> tuple[Cycle, Books]:
        trains = tuple(
            train
            for train, own in zip(system.pulses, dates, strict=True)
            if not train.at or (is_dated and ((first < own) & (own <= last)).any())
        )
        return books_with(trains, *((0.0, 0.0) if season else (first, last - first)))

    def modes(found: tuple[Cycle, Books]) -> int:
        return len(found[1].exponents(0.0, False))

    def in_parts(first: float, count: int) -> list[tuple[Cycle, Books]]:
        """Those with the fewest modes come first."""
        edges = np.linspace(first, end, count + 1).tolist()
        return sorted(itertools.starmap(between, itertools.pairwise(edges)), key=modes)

    stretches = in_parts((start + end) / 2, _STRETCHES)
    # Where only shares count, any change of the whole is taken out exactly.
    usual = stretches[0 if system.scale_free else _STRETCHES // 2]
    if modes(stretches[0]) < modes(usual):
        usual = min(usual, in_parts(start, _RECURRENCES)[-1], key=modes)
    # A late change of the rates that is still in force at the end lasts too.
    return min(usual, between(end - _THE_END * (end - start), end, is_dated=False), key=modes)
