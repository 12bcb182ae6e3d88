"""The leading Floquet exponents of an orbit, or the leading eigenvalues of an equilibrium.

Compartments that all act on one another form a block, and the spectrum is that of the blocks. So
an infection that would grow by 1e100 in a period leaves the others' multipliers their digits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..analysis.collocation import Collocation
from ..analysis.floquet import ByMean, balanced_units, floquet
from ..analysis.grid import Grid, OutOfReach
from ..analysis.linearise import Linear
from ..analysis.stability import loops
from ..analysis.steady import masses
from .course import DEGREE, Course, Kind, NotFound
from .newton import Solved
from .step import LONG_IF_STEADY

Complexes = NDArray[np.complex128]

#: So many are reported, and any more that are unstable.
LEADING = 6
#: Radau's rule damps what it does not resolve, so an element spans at most so many e-folds or
#: radians of a mode that may grow. It takes several elements to damp a fast decay to nothing.
_TURN_IN_AN_ELEMENT, _LEAST_ELEMENTS, _MOST_ELEMENTS = 2.5, 5, 1500
#: The roughness allowed in the modes that decide, and in the others that are reported.
_SHARP, _FAIR, _REFINEMENTS = 1e-7, 1e-4, 8
#: A multiplier below this share of its block's first has lost its digits.
_FAINT = 1e-9
#: A block that grows or fades by more e-folds in a period is solved relative to that.
_MOST_E_FOLDS = 100
#: Up to this length of history the whole matrix is quicker than its action on a few vectors.
_LARGEST_MATRIX, _LARGEST_BASIS, _RESIDUAL = 70, 480, 1e-10
#: Past so many vectors, the modes that decide are enough.
_AMPLE_BASIS = 100
#: An equilibrium is followed for this many of its longest delays: not a whole number, at which a
#: pair of roots could share a multiplier.
_HORIZON = 1.0831
#: Known multipliers are recognised within this share. Two that meet are off by its square root.
_SAME = 1e-3
#: Where a known one is not found, only a mode that grows by so many e-folds in a period is sure.
_UNMISTAKABLE = 3.0
#: Growth by less than this share in a period, or in an equilibrium's fastest time, is rounding.
_NEUTRAL, _NEUTRAL_IF_STEADY = 1e-7, 1e-11


class Spectrum(NamedTuple):
    exponents: Complexes  # largest real part first
    neutral: float  # a real part within this is zero
    is_whole: bool = True  # or else a huge multiplier has cost those near 1 their digits

    @property
    def unstable(self) -> int:
        return int((self.exponents.real > self.neutral).sum())

    def of_rank(self, rank: int) -> complex:
        """One too faint to be known is far below zero."""
        return complex(self.exponents[rank] if rank < len(self.exponents) else -1e9 * self.neutral)

    @property
    def critical(self) -> complex:
        """The one that is nearest to crossing."""
        return self.of_rank(int(np.argmin([*np.abs(self.exponents.real), np.inf])))

    @property
    def is_marginal(self) -> bool:
        """At a point: whether none grows faster than those that cross there."""
        return self.of_rank(0).real <= 2 * abs(self.critical.real) + self.neutral

    @property
    def is_stable(self) -> bool:
        return bool((self.exponents.real < -self.neutral).all())


class _Monodromy:
    """Takes what a period reads of the past to what the next one reads, in scaled unknowns."""

    def __init__(self, matrix: Collocation, values: Floats, weights: Floats) -> None:
        from scipy.sparse import csc_array, csr_array
        from scipy.sparse.linalg import splu

        count, is_kept = len(weights), values != 0
        rows, columns = matrix.rows[is_kept], matrix.columns[0, is_kept]
        values = values[is_kept] * weights[columns % count] / weights[rows]
        is_past = columns < 0
        read = np.unique(columns[is_past])
        self.turns = math.ceil(-read.min(initial=-1) / count)
        kept = np.unique(read[:, None] + count * np.arange(self.turns))
        kept = kept[kept < 0]
        self.size, following = len(kept), kept + count
        self._sources = np.where(following < 0, kept.searchsorted(following), self.size + following)
        places = rows[is_past], kept.searchsorted(columns[is_past])
        self._past = csr_array((-values[is_past], places), shape=(count, self.size))
        block = count // matrix.grid.shape[0]
        rows, columns, values = rows[~is_past], columns[~is_past], values[~is_past]

        def factors(places: Any, chosen: Any, threshold: float) -> Any:
            own = csc_array((values[chosen], (places[chosen], columns[chosen])), (count, count))
            return splu(own, "NATURAL", threshold, options={"SymmetricMode": True})

        # Pivots stay within their element. One from a later time would cap growth at 1e16.
        try:
            order = factors(rows, rows // block == columns // block, 1.0).perm_r
            self._solve = factors(order[rows], slice(None), 0.0).solve
        except RuntimeError:
            raise OutOfReach from None
        self._past = self._past[order.argsort()]

    def course(self, histories: Floats) -> Floats:
        return self._solve(self._past @ histories)

    def __call__(self, histories: Floats) -> Floats:
        return np.vstack([histories, self.course(histories)])[self._sources]


def _by_size(values: Any, vectors: Any) -> tuple[Complexes, Complexes]:
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order].astype(complex), vectors[:, order]


def _eigenpairs(monodromy: _Monodromy, wanted: int, least: float) -> tuple[Complexes, Complexes]:
    """The `wanted` largest and all above `least`. Blocks of vectors find repeated ones too."""
    size = monodromy.size
    if size <= _LARGEST_MATRIX:
        return _by_size(*np.linalg.eig(monodromy(np.eye(size))))
    basis = images = np.empty((size, 0))
    block, check_at = np.random.default_rng(0).standard_normal((size, wanted // 2 + 1)), 4 * wanted
    while basis.shape[1] < _LARGEST_BASIS:
        block = block / np.linalg.norm(block, axis=0).clip(1e-300)
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
            block, lengths, _ = np.linalg.svd(block, full_matrices=False)
            block = block[:, lengths > 1e-13]
        is_whole = not block.size
        if not is_whole:
            basis, block = np.hstack([basis, block]), monodromy(block)
            images = np.hstack([images, block])
            # Until the whole history is new. That favours the first modes, so it stops in time.
            for _ in range((monodromy.turns - 1) * (basis.shape[1] < _AMPLE_BASIS)):
                block = monodromy(block / np.abs(block).max(initial=1e-300))
        if is_whole or basis.shape[1] >= check_at:
            values, mixes = _by_size(*np.linalg.eig(basis.T @ images))
            count = max(wanted, int((np.abs(values) > least).sum()) + 2)
            values, vectors = values[:count], basis @ mixes[:, :count]
            misses = np.linalg.norm(images @ mixes[:, :count] - vectors * values, axis=0)
            is_faint = np.abs(values) < _FAINT * abs(values[0])
            sure = int(((misses <= _RESIDUAL * abs(values[0])) | is_faint).cumprod().sum())
            if is_whole or sure == len(values):
                return values, vectors
            is_enough = sure > wanted - LEADING + 1 and abs(values[sure - 1]) < least
            if is_enough and basis.shape[1] > _AMPLE_BASIS:
                return values[:sure], vectors[:, :sure]
            check_at = int(1.4 * basis.shape[1])
    raise OutOfReach


def _paces(course: Course, linear: Linear, lags: list[int]) -> Floats:
    """By element, how fast a mode may grow or turn, or the slowest one fade."""
    values = np.linalg.eigvals(linear.now[:, :, 0].transpose(2, 0, 1))
    rightmost = values.real.max(axis=1)
    paces = np.maximum(rightmost if lags else np.abs(rightmost), np.abs(values.imag).max(axis=1))
    if lags:
        outer, inner = (np.abs(part[:, :, 0]).max(axis=2) for part in linear[1:3])
        weights = np.abs(masses(course.delays(lags)))
        paces += np.abs(np.linalg.eigvals((outer * weights).T @ inner)).max()
    return course.grid.by_element(paces).max(axis=1)


class _Block:
    def __init__(self, solved: Solved, whole: Linear, lags: list[int], group: list[int]) -> None:
        self._solved, self._rows, self._group = solved, solved.course.system.people, group
        self._compartments = [self._rows[row] for row in group]
        self._acting = whole.part(group, range(len(lags))).acting_lags()
        self._lags = [lags[k] for k in self._acting]
        self._linear = whole.part(group, self._acting)

    def exponents(self, wanted: int) -> tuple[Complexes, float]:
        """Its leading ones, and the real part below which it may have others."""
        course, linear = self._solved.course, self._linear
        if not all(np.isfinite(part).all() for part in linear):
            raise NotFound("the rates have no finite slope on it, as with I**l for l < 1")
        if course.kind is Kind.STEADY and not self._lags:
            return np.linalg.eigvals(linear.now[:, :, 0, 0]).astype(complex), -np.inf
        if len(self._group) == 1 and not self._lags:
            if course.places_of_stays(self._compartments):
                return np.empty(0, complex), -np.inf
            rate = ByMean(course.grid).exponent(linear, np.zeros(1), [0])
            return rate + 1j * np.pi * ((linear.jumps < 0).sum() % 2) / course.period, -np.inf
        grid = self._first_grid()
        for _ in range(_REFINEMENTS):
            exponents, roughness, floor = self._on(grid, wanted)
            deciding = 1 + int((exponents.real > 0).sum())
            if deciding > 1 and exponents[deciding - 1 : deciding].real.sum() * grid.period < -1:
                deciding -= 1  # the first stable one is far from crossing
            is_rough = (roughness[:deciding] > _SHARP).any(axis=0)
            if not is_rough.any():
                break
            grid = grid.split(np.where(is_rough, 3, 1))
        count = int((roughness.max(axis=1) <= _FAIR).cumprod().sum())
        if count < min(deciding, len(exponents)):
            raise OutOfReach
        if not self._lags and count == len(self._group) - 1:
            return np.append(exponents[:count], self._last(exponents[:count])), -np.inf
        return exponents[:count], floor if count == len(exponents) else exponents[count].real

    def _last(self, others: Complexes) -> complex:
        """Without delays, Liouville's formula gives the sum of them all."""
        course, (now, _, _, jumps) = self._solved.course, self._linear
        signs, kicks = np.linalg.slogdet(jumps[:, :, 0].transpose(2, 0, 1))
        rate = course.mean(np.trace(now[:, :, 0])) + kicks.sum() / course.period - others.real.sum()
        is_negative = signs.prod() * math.cos(others.imag.sum() * course.period) < 0
        return complex(rate, is_negative * np.pi / course.period)

    def _first_grid(self) -> Grid:
        course = self._solved.course
        grid, paces = course.grid, _paces(course, self._linear, self._lags)
        if course.places_of_stays(self._compartments):  # its trough has shaped the grid already
            paces = 0 * paces
        if course.kind is Kind.STEADY:
            longest = max(delay.length.item() for delay in course.delays(self._lags))
            horizon = np.array([_HORIZON * longest or 1 / (paces.item() or 1.0)])
            grid = Grid.over(course.cycle, horizon, np.zeros((1, 0)), DEGREE)
        lengths = 2 * grid.halves[0]
        parts = lengths * np.maximum(paces / _TURN_IN_AN_ELEMENT, _LEAST_ELEMENTS / grid.period)
        parts *= min(_MOST_ELEMENTS / parts.sum(), 1)
        return grid.split(np.ceil(parts - 1e-9).clip(1).astype(np.int64))

    def _units(self, course: Course, linear: Linear) -> Floats:
        """[row, point]: the orbit's own sizes, or where it is empty, ones that balance."""
        own, solved = self._compartments, self._solved
        if solved.course.sizes[own].all():
            # One for a whole element, or a mode would look rough.
            holders = solved.course.grid.edges[0, 1:-1].searchsorted(
                course.grid.edges[0, :-1], "right"
            )
            return solved.sizes[own][:, holders].repeat(course.grid.shape[1], axis=1)
        units = balanced_units(course.grid, course.delays(self._lags), linear)
        return units.repeat(course.states.shape[1], axis=1)

    def _on(self, grid: Grid, wanted: int) -> tuple[Complexes, Floats, float]:
        """The exponents, their modes' roughness [mode, element], and a bound on the others."""
        course, linear = self._solved.course, self._linear
        if grid is not course.grid:
            course = course.on(grid)
            linear = course.linearised(self._rows)[0].part(self._group, self._acting)
        matrix = course.collocation(self._compartments, linear, self._lags)
        units, shift = self._units(course, linear).T.ravel(), np.zeros(1)
        monodromy = _Monodromy(matrix, matrix.values(linear, shift)[0], units)
        if not monodromy.size:  # pulses empty it
            return np.empty(0, complex), np.zeros((0, grid.shape[0])), -np.inf
        probe = np.abs(monodromy(np.cos(np.arange(monodromy.size))[:, None])).max()
        if not abs(np.log(probe)) < _MOST_E_FOLDS:
            stays = course.places_of_stays(self._compartments)
            method = floquet(grid, course.delays(self._lags), linear, stays, is_positive=False)
            shift = np.nan_to_num(method.exponent(linear, shift, [0]), posinf=0, neginf=0)
            monodromy = _Monodromy(matrix, matrix.values(linear, shift)[0], units)
        values, vectors = _eigenpairs(monodromy, wanted, np.exp(-shift.item() * course.period))
        sizes, least = np.abs(values), np.exp(-shift.item() * course.period)
        count = min((sizes > _FAINT * sizes[0]).sum(), max(wanted, (sizes > least).sum() + 2))
        floor = np.log(max(sizes[min(count, len(sizes) - 1)], _FAINT * sizes[0])) / course.period
        if count == (monodromy.size if self._lags else min(len(self._group), monodromy.size)):
            floor = -np.inf
        scaled: Any = _complex(monodromy.course, vectors[:, :count])
        scaled = scaled.reshape(len(units) // len(self._group), len(self._group), count).T
        local = np.abs(grid.by_element(scaled)).max(axis=(1, 3))
        largest = local.max(axis=1, keepdims=True)
        # A minor mode that rises from the grid's error within the period is made of it.
        is_minor = sizes[:count, None] < min(least, sizes[0] / 2)
        local = np.where(is_minor, np.maximum(local, _FAINT**2 * largest), largest)
        roughness = grid.roughness(scaled).max(axis=1) / local
        logs: Complexes = np.log(values[:count])
        if course.kind is Kind.STEADY:  # the mode's own turning tells the logarithm's branch
            own = grid.by_element(scaled)
            slopes = own @ grid.rule.derivative.T / grid.halves[0, :, None]
            rates = (own.conj() * slopes).sum(axis=(1, 2, 3)) / (np.abs(own) ** 2).sum(
                axis=(1, 2, 3)
            )
            logs += 2j * np.pi * np.round((rates.imag * course.period - logs.imag) / (2 * np.pi))
        return logs / course.period + shift, roughness, floor + shift.item()


def _complex(linear_map: Callable[[Floats], Floats], vectors: Complexes) -> Complexes:
    return linear_map(vectors.real.copy()) + 1j * linear_map(vectors.imag.copy())


def _without(exponents: Complexes, known: list[float], span: float) -> tuple[Complexes, float]:
    """Less those that are known; and by how much the worst neutral one was missed.

    `span` is a time over which differences show.
    """
    missed = 0.0
    for value in known:
        gaps = np.abs(exponents - value)
        order = np.argsort(gaps)
        is_near = gaps[order] <= _SAME * max(1 / span, abs(value))
        if is_near[1:2].any():  # two that meet split apart, but their sum keeps its digits
            second = exponents[order[:2]].sum() - value
            if abs(second.imag) <= abs(exponents[order[1]].imag) / 2:
                exponents[order[1]] = second.real
        if is_near.any():
            exponents = np.delete(exponents, order[0])
        elif not value:
            missed = max(missed, gaps.min(initial=np.inf))
    return exponents, missed


def spectrum_of(solved: Solved, only_empty: bool = False) -> Spectrum:
    """Of all compartments, or of those alone that are empty on the orbit."""
    course = solved.course
    rows = course.system.people
    whole, lags = course.linearised(rows)
    known = solved.books.exponents(course.growth, course.degrees is not None, course.staying)
    known += [0.0] * (solved.frozen + (course.kind is Kind.FREE))
    known = [] if only_empty else known
    try:
        parts = [(np.empty(0, complex), -np.inf)] + [
            _Block(solved, whole, lags, group).exponents(LEADING + len(known))
            for group in loops(whole.links(), list(range(len(rows))))
            if not (only_empty and course.sizes[rows][group].any())
        ]
    except (OutOfReach, np.linalg.LinAlgError):
        raise NotFound("its multipliers hold more detail than can be resolved") from None
    exponents = np.concatenate([found for found, _ in parts])
    span, neutral = course.period, _NEUTRAL / course.period
    if course.kind is Kind.STEADY:
        fastest = np.abs(np.append(exponents, whole.now[:, :, 0, 0].diagonal())).max() or 1.0
        span, neutral = LONG_IF_STEADY / fastest, _NEUTRAL_IF_STEADY * fastest
    exponents, missed = _without(exponents[np.isfinite(exponents)], known, span)
    exponents = exponents[np.lexsort((-exponents.imag, -exponents.real))]
    floor = max(floor for _, floor in parts)
    if missed or floor > neutral:
        if not exponents.real[:1].sum() * span > _UNMISTAKABLE:
            raise NotFound("its multipliers cannot be told from those of its bookkeeping")
        count = int((exponents.real >= max(floor, exponents[0].real / 2)).sum())
        return Spectrum(exponents[: max(count, 1)], neutral, is_whole=False)
    unstable = int((exponents.real > -neutral).sum())
    count = max(min(int((exponents.real >= floor - neutral).sum()), LEADING), unstable + 1)
    # A pair stays together.
    count += 0 < count < len(exponents) and exponents[count] == exponents[count - 1].conjugate()
    return Spectrum(exponents[:count], neutral)
