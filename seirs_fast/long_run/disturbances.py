"""How fast disturbances grow along one run.

The kernel solves the variational equations in legs with a fixed step, since no global error can
be held under chaos. Between legs the disturbances are made orthonormal again, past and all.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .._errors import IntegrationError
from ..analysis.declaration import declaration_of
from ..analysis.linearise import linearise
from ..engine.seasons import GOLDEN
from ..engine.solver import Nodes
from ..engine.timing import time_resolution
from ..equations.model import Model, system_of, traced_values
from ..histories.bases import ONE, Basis, Combined, Cubic
from ..histories.implied import reaches
from ..histories.pasts import Pasts
from ..histories.source import Source
from ..histories.starts import Start
from ..histories.trajectory import trajectory_of
from ..runs.settings import Settings
from ..runs.simulate import run_one
from ..runs.solution import Solution
from ..runs.study import Study
from .bookkeeping import extremes_of
from .course import sizeless
from .variational import Variational

#: The mean relative error of a step that is aimed at; a leg is taken again at the second multiple.
_DEFECT, _TOO_ROUGH = 2e-6, 4.0
#: Growth by so many e-folds is chaos, whose chance errors are far larger. Steps may then err more,
#: as they must where the rates have kinks, at which a disturbance's slope jumps.
_CHAOTIC_GROWTH, _LOOSER_DEFECT = 30.0, 2e-5
#: In one leg a disturbance may grow by the first number of e-folds, short of overflow, and may
#: come as many nearer to the others as the second, which leaves it seven digits.
_MOST_GROWTH, _MOST_ALIGNMENT = 400.0, 20.0
#: Steps in the first leg, in the shortest and in the longest, whose nodes stay in the cache.
_FIRST_STEPS, _FEWEST_STEPS, _MOST_NUMBERS = 256, 8, 400_000
_MOST_RETRIES, _MOST_STEPS, _QUICKENING = 40, 2e8, 6.0
#: A disturbance's size counts its past at so many ages, and its error is judged at so many nodes.
_AGES, _JUDGED = 12, 2000
_ROUNDING = 1e-16


class Growth(NamedTuple):
    logs: Floats  # [time, disturbance]: the growth of each beyond the span of the earlier ones
    totals: Floats  # the logarithm of the population at those times
    error: float  # that the steps add to a rate
    peaks: Floats  # of each compartment
    last: Floats  # the final state
    lately: Floats  # [compartment, any]: the extremes in the second half of the run


def _simpson_misses(before: Floats, at: Floats, after: Floats, a: Floats, b: Floats) -> Floats:
    """What Simpson's rule leaves of steps a and b, as a fifth difference, since they may differ."""
    first, second = (at[:, 0] - before[:, 0]) / a, (after[:, 0] - at[:, 0]) / b
    early, late = (at[:, 1] - first) / a, (second - at[:, 1]) / b
    thirds = (
        (early - (first - before[:, 1]) / a) / a,
        (late - early) / (a + b),
        ((after[:, 1] - second) / b - late) / b,
    )
    return np.abs(thirds[0] - 2 * thirds[1] + thirds[2]) * (a + b) ** 3 / 24


def _defect(nodes: Nodes, plain: list[int], size: int, people: int) -> float:
    """The mean error of a step: what Simpson's rule leaves of two, relative to the size there."""
    times, states, flags = nodes
    steps = np.diff(times)
    # Steps grow after each break if a density is rough at age zero.
    is_alike = np.abs(np.diff(steps)) < np.minimum(steps[:-1], steps[1:])
    middles = 1 + np.flatnonzero(is_alike & (flags[0, 1:-1] > 3))
    if 3 * len(middles) < len(steps) - 4:  # the breaks are too close for this step
        return math.inf
    if len(middles) > _JUDGED:  # in no rhythm of the solution's
        middles = middles[(np.arange(_JUDGED) * GOLDEN % 1 * len(middles)).astype(int)]
    before, at, after = (states[middles + shift] for shift in (-1, 0, 1))
    a, b = steps[middles - 1, None], steps[middles, None]
    simpson = (before[:, 1] + 4 * at[:, 1] + after[:, 1]) * (a + b) / 6
    misses = _simpson_misses(before, at, after, a, b) / 2
    sizes = np.maximum(np.abs(before[:, 0]), np.abs(after[:, 0])) + np.abs(simpson)
    peaks = sizes[:, :size].max(axis=0)
    sizes[:, plain] = peaks[plain]
    own = (misses[:, :size] / sizes[:, :size].clip(1e-280)).max(axis=1)
    # A disturbance passes through zero, so it counts as a whole, each part in units of its own.
    misses, sizes = (part[:, size:].reshape(len(part), -1, people) for part in (misses, sizes))
    units = np.exp(np.log(sizes.clip(1e-280)).mean(axis=0))
    disturbed = (misses / units).max(axis=2) / (sizes / units).max(axis=2).clip(1e-280)
    return float(np.maximum(own, disturbed.max(axis=1)).mean())


def _triangles(samples: Floats) -> Floats:
    """R of QR, for [any, row, disturbance]. With the large rows first, small ones keep digits."""
    order = np.argsort(-np.abs(samples).max(axis=2), axis=1)
    return np.asarray(np.linalg.qr(np.take_along_axis(samples, order[..., None], axis=1), "r"))


def _logs(triangles: Floats) -> Floats:
    return np.log(np.abs(triangles.diagonal(axis1=1, axis2=2)).clip(1e-300))


def memory_of(model: Model) -> float:
    system = system_of(model)
    needed = reaches(system, list(system.rates), traced_values(model))
    return max(needed.values(), default=0.0)


class Disturbances:
    def __init__(self, opening: Solution, end: float, count: int, rescales: bool) -> None:
        """The `opening` runs over the longest delay. If it `rescales`, its size does not matter."""
        system = system_of(opening.model)
        nodes = trajectory_of(opening).nodes
        self._model, self._count = Variational(opening.model, count, nodes.times[0], end), count
        self._size, self._people = len(system.compartments), system.people
        self._memory, self._rescales = memory_of(opening.model), rescales
        self._is_kinked = linearise(declaration_of(system, False)).has_kinks
        self._plain = sorted({*sizeless(system), *system.counters})
        self._ages = np.linspace(0, self._memory, max(_AGES, 2 * count) if self._memory else 1)
        peaks = np.abs(nodes.states[:, 0, self._people]).max(axis=0)
        self._units = np.where(peaks > 0, peaks, peaks.max() or 1.0)
        self._past = self._with_waves(nodes)
        self._peaks = np.abs(nodes.states[:, 0]).max(axis=0)
        self._logs, self._shrinkage = np.zeros(count), 0.0
        self._step = 2 * float(np.diff(nodes.times).max())

    def _with_waves(self, nodes: Nodes) -> Nodes:
        """The first disturbances are arbitrary. They wave, so as to differ in one compartment."""
        times, span = nodes.times[:-1], self._memory or 1.0
        random = np.random.default_rng(0)
        phases = random.uniform(0, 2 * np.pi, (self._count, len(self._people)))
        paces = (np.arange(self._count)[:, None] * np.pi / span * bool(self._memory)) + 0 * phases
        angles = phases + paces * (times - times[-1])[:, None, None]
        waves = np.stack([np.cos(angles), -paces * np.sin(angles)], axis=1) * self._units
        states = np.concatenate([nodes.states[:-1], waves.reshape(len(times), 2, -1)], axis=2)
        return Nodes(times, states, nodes.flags[:, :-1])

    @property
    def _time(self) -> float:
        return float(self._past.times[-1])

    @property
    def _aim(self) -> float:
        return _LOOSER_DEFECT if self._is_kinked or self._logs[0] > _CHAOTIC_GROWTH else _DEFECT

    def _leg(self, end: float) -> Nodes:
        times, states, flags = self._past
        pieces, names = Cubic(times, flags[0]), self._model.compartments
        curves: dict[str, Basis] = {
            name: Combined(pieces, states[:, :, index].reshape(-1, 1))
            for index, name in enumerate(names)
        }
        pasts = Pasts(curves, dict.fromkeys(names, ONE), self._time, continues=True)
        study = Study(self._model, Source(pasts), Start())
        solution, _ = run_one(study, Settings(end, 1e-6, self._step), None)
        return trajectory_of(solution).nodes

    def _joined(self, leg: Nodes) -> Nodes:
        """The past and the leg, up to the state before any pulse at its end."""
        return Nodes(
            np.concatenate([self._past.times, leg.times[1:-1]]),
            np.concatenate([self._past.states, leg.states[1:-1]]),
            np.concatenate([self._past.flags, leg.flags[:, 1:-1]], axis=1),
        )

    def _samples(self, nodes: Nodes, times: Floats) -> tuple[Floats, Floats]:
        """The scaled disturbances [time, age and person, disturbance], and the population."""
        when = (times[:, None] - self._ages).reshape(-1, 1)
        values = (
            Cubic(nodes.times, nodes.flags[0])
            .values(
                nodes.states.reshape(-1, nodes.states.shape[2]),
                when,
                -1,
                time_resolution(times[-1]),
            )
            .reshape(len(times), len(self._ages), -1)
        )
        disturbed = values[..., self._size :].reshape(*values.shape[:2], self._count, -1)
        scaled = (disturbed / self._units).swapaxes(2, 3).reshape(len(times), -1, self._count)
        return scaled, values[:, 0, self._people].sum(axis=1)

    def _mix(self, sample: Floats) -> tuple[Floats, float]:
        """What makes the disturbances orthonormal again, and the share of a leg's room used."""
        lengths = np.abs(sample).max(axis=0).clip(1e-300)
        triangle = _triangles((sample / lengths)[None])[0]
        shares = np.abs(triangle.diagonal())
        triangle += np.diag(_ROUNDING * (shares < _ROUNDING))  # a pulse may wipe one out
        growth = np.abs(np.log(lengths)).max()
        alignment = -math.log(max(shares.min(), 1e-300))
        strain = max(growth / _MOST_GROWTH, alignment / _MOST_ALIGNMENT)
        return np.linalg.inv(triangle) / lengths[:, None], strain

    def _keep(self, nodes: Nodes, mix: Floats, total: float) -> None:
        some = np.abs(nodes.states[:: 1 + len(nodes.times) // _JUDGED, 0, : self._size])
        self._peaks = np.maximum(self._peaks, some.max(axis=0))
        first = max(nodes.times.searchsorted(nodes.times[-1] - self._memory * (1 + 1e-9)) - 2, 0)
        states = nodes.states[first:].copy()
        disturbed = states[..., self._size :].reshape(len(states), 2, self._count, -1)
        states[..., self._size :] = np.einsum("tskp,kj->tsjp", disturbed, mix).reshape(
            len(states), 2, -1
        )
        self._logs = self._logs - np.log(np.abs(mix.diagonal()))
        if self._rescales and total > 0:
            factor = self._units.sum() / total
            states[..., : self._size] *= factor
            self._shrinkage -= math.log(factor)
        self._past = Nodes(nodes.times[first:], states, nodes.flags[:, first:])

    def _try(self, end: float, is_shortest: bool) -> tuple[Nodes, Floats, float, float] | str:
        """A leg with its mix, its strain and its defect; or what was too long for it."""
        try:
            leg = self._leg(end)
        except IntegrationError:
            return "both"
        defect = _defect(leg, self._plain, self._size, len(self._people))
        if not defect < _TOO_ROUGH * self._aim:
            self._step *= max((self._aim / defect) ** 0.2, 0.25) if defect < math.inf else 0.5
            return "step"
        nodes = self._joined(leg)
        mix, strain = self._mix(self._samples(nodes, np.array([end]))[0][0])
        return "leg" if strain > 1 and not is_shortest else (nodes, mix, strain, defect)

    def follow(self, times: Floats) -> Growth:
        """Up to the last of the times, all of which lie ahead."""
        logs, totals, error = [np.empty((0, self._count))], [np.empty(0)], 0.0
        span, retries, steps, began = _FIRST_STEPS * self._step, 0, 0.0, self._time
        lately = np.empty((self._size, 0))
        while (start := self._time) < times[-1]:
            longest = self._step * _MOST_NUMBERS / len(self._model.compartments)
            span = max(min(span, longest), _FEWEST_STEPS * self._step)
            end = start + span if start + 1.25 * span < times[-1] else float(times[-1])
            result = self._try(end, span <= _FEWEST_STEPS * self._step)
            steps += span / self._step
            if isinstance(result, str):
                span, retries = span / (1 if result == "step" else 3), retries + 1
                self._step /= 2 if result == "both" else 1
                if retries > _MOST_RETRIES or (times[-1] - start) / self._step > _MOST_STEPS:
                    raise IntegrationError(
                        f"The run cannot be followed past t = {start:.6g}, even with steps of "
                        f"{self._step:.2g}: it blows up there, or is too stiff for this t_end."
                    )
                continue
            (nodes, mix, strain, defect), retries = result, 0
            samples, people = self._samples(
                nodes, np.append(times[(times > start) & (times <= end)], end)
            )
            logs.append(self._logs + _logs(_triangles(samples))[:-1])
            totals.append(self._shrinkage + np.log(np.abs(people[:-1])))
            error += defect * (end - start) / self._step
            late = nodes.states[
                nodes.times.searchsorted((began + times[-1]) / 2) :, 0, : self._size
            ]
            lately = extremes_of(np.hstack([lately, late.T])) if len(late) else lately
            self._keep(nodes, mix, people[-1])
            self._step *= min((self._aim / max(defect, 1e-300)) ** 0.2, _QUICKENING)
            span = (end - start) * min(0.75 / max(strain, 1e-3), 6)
        last, error = self._past.states[-1, 0, : self._size], error / (times[-1] - began)
        return Growth(
            np.concatenate(logs), np.concatenate(totals), error, self._peaks, last, lately
        )
