"""The one description of what is to be run, and the one way to draw members from it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .. import _checks
from .._checks import Floats
from ..compiler.program import compile_system
from ..engine.driver import Earlier
from ..engine.problem import Indices, Members
from ..engine.seasons import GOLDEN
from ..engine.timing import rates_period
from ..equations.model import (
    Model,
    declared_parameters,
    stand_in,
    system_of,
    traced_values,
    with_values,
)
from ..histories.draws import Selection, uniforms
from ..histories.histories import common_length, read_histories
from ..histories.pasts import Pasts
from ..histories.source import Source
from ..histories.starts import Start, read_start, starting_values
from .distributions import as_distribution

#: Members whose parameters are drawn in advance, to find the most extreme.
_FORESEEN = 1 << 20
#: Of the members that are far out in several parameters at once, a sample takes so many.
_CORNERS = 4


class Drawn(NamedTuple):
    """Some members: as the solver takes them, and the pasts and starts that they came from."""

    members: Members
    pasts: Pasts
    start: Start


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A recipe for members, cheap to cut into parts and to send away. One run is one member."""

    model: Model
    source: Source
    start: Start
    # Parameters: an array over members, or a `Distribution`.
    varied: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    numbers: Selection = range(1)  # of its members, in the whole ensemble
    earlier: Earlier = Earlier()  # noqa: RUF009  It is immutable.

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, chosen: slice | Indices) -> Self:
        numbers: Any = self.numbers
        if isinstance(numbers, range) and not isinstance(chosen, slice):
            numbers = numbers.start + chosen
        else:
            numbers = numbers[chosen]
        varied = {n: v[chosen] if isinstance(v, np.ndarray) else v for n, v in self.varied.items()}
        source = self.source.with_pasts(self.source.pasts.take(chosen))
        start = self.start.take(chosen)
        return type(self)(self.model, source, start, varied, numbers, self.earlier)

    def sample(self, size: int) -> Self:
        """Up to half are the fringe, where errors can rise steeply and unseen by the watch."""
        if len(self) <= size:
            return self
        fringe = np.array([*self._corners, *self._ends][: size // 2], dtype=np.int64)
        given = (*self.varied.values(), *self.start.values.values())
        if self.source.seed is not None and not any(isinstance(v, np.ndarray) for v in given):
            rest = np.arange(size - len(fringe))
        else:
            # These may be sorted. Steps of the golden ratio do not fall in with the rows of a grid.
            spread = np.arange(size - 1 - len(fringe)) * GOLDEN % 1 * len(self)
            rest = np.append(spread.astype(np.int64), len(self) - 1)
        return self.take(np.union1d(fringe, rest))

    def _in_order(self, name: str) -> Floats:
        """Numbers in the order of a parameter's values. A quantile function can be slow."""
        if isinstance(values := self.varied[name], np.ndarray):
            return values
        shares = self.take(slice(_FORESEEN))._uniforms(name)
        return np.log(shares / (1 - shares))

    @functools.cached_property
    def _ends(self) -> list[int]:
        """The members with the least and the greatest value of each parameter."""
        orders = map(self._in_order, self.varied)
        return [int(end) for values in orders for end in (values.argmin(), values.argmax())]

    @functools.cached_property
    def _corners(self) -> list[int]:
        if len(self.varied) < 2:
            return []
        distances = np.zeros(min(len(self), _FORESEEN))
        for values in map(self._in_order, self.varied):
            with np.errstate(all="ignore"):
                squares = (values[:_FORESEEN] - values.mean()) ** 2
                if 0 < (variance := squares.mean()) < np.inf:
                    distances += squares / variance
        return np.argpartition(distances, -_CORNERS)[-_CORNERS:].tolist()

    def alone(self, index: int) -> Self:
        """One member, whose model has its own parameters."""
        one = self.take(slice(index, index + 1))
        own = {name: float(values[0]) for name, values in one.own_parameters().items()}
        model = with_values(self.model, own) if own else self.model
        return dataclasses.replace(one, model=model, varied={})

    def _uniforms(self, name: str) -> Floats:
        return uniforms(self.source.seed or 0, f"parameter {name}", self.numbers, 1)[0]

    def own_parameters(self) -> dict[str, Floats]:
        """Each member's values of the parameters that vary."""
        return {
            name: values
            if isinstance(values, np.ndarray)
            else _checked(self.model, name, values.ppf(self._uniforms(name)))
            for name, values in self.varied.items()
        }

    def extremes(self) -> dict[str, Any]:
        """Parameters that include those of the members that look furthest back. Checks them too."""
        parameters = traced_values(self.model)
        if not self.varied:
            return parameters
        arrays = {n: v for n, v in self.varied.items() if isinstance(v, np.ndarray)}
        if len(arrays) == len(self.varied):
            parameters.update(arrays)
        else:
            chosen = np.unique(self._ends)
            if self._has_joint_delay():
                chosen = np.union1d(chosen, np.arange(min(len(self), _FORESEEN)))
            parameters.update(self.take(chosen).own_parameters())
        system_of(self.model).check_bounds(parameters)
        return parameters

    def _has_joint_delay(self) -> bool:
        """The longest a + b need not belong to the member with the greatest a or b."""
        graph = system_of(self.model).graph
        lengths = [o[op == "integral"] for op, o, _ in graph.nodes if op in ("delayed", "integral")]
        return any(
            sum(graph.nodes[i][2] in self.varied for i in graph.leaves([length], "parameter")) > 1
            for length in lengths
        )

    def period_and_population(self, parameters: Mapping[str, Any]) -> tuple[Any, Any]:
        """Of members with these parameters: each one number or an array. The period may be None."""
        own = {name: parameters[name] for name in self.varied}
        period = None if self.model.period is None else self._property("period", own)
        return period, self._property("population", own)

    def _property(self, name: str, own: Mapping[str, Floats]) -> Any:
        if not own:
            return _checks.positive(name, getattr(self.model, name))
        count = len(next(iter(own.values())))

        def one_by_one(members: Iterable[int]) -> list[Any]:
            rows = ({key: float(column[i]) for key, column in own.items()} for i in members)
            return [getattr(stand_in(self.model, row), name) for row in rows]

        try:
            values = getattr(stand_in(self.model, own), name)
            # On arrays, np.sum([self.a, self.b]) raises nothing, but adds up all the members.
            ends = list({int(end) for v in own.values() for end in (v.argmin(), v.argmax())})
            errors = np.broadcast_to(values, count)[ends] - (wanted := np.array(one_by_one(ends)))
            is_right = (np.abs(errors) <= 1e-12 * np.abs(wanted)).all()
        except (TypeError, ValueError, AttributeError):  # written for plain numbers
            is_right = False
        if not is_right:
            values = one_by_one(range(count))
        values = _checks.array(name, values)
        _checks.positive(name, values.min())
        return values if values.ndim else float(values)

    def draw(self) -> Drawn:
        model, own = self.model, self.own_parameters()
        system, parameters = system_of(model), {**traced_values(model), **own}
        if own:
            system.check_bounds(parameters)
        program, (period, population) = compile_system(system), self.period_and_population(own)
        pasts, implied = self.source.draw(model, self.numbers, parameters, population)
        start = self.start.over(implied, system)
        members = Members(
            len(self),
            parameters,
            rates_period(program, period),
            np.array(population, dtype=float).reshape(1, -1),
            starting_values(system, pasts, start, parameters, len(self)),
            {i: pasts.coefficients[system.compartments[i]] for i in program.remembered},
        )
        return Drawn(members, pasts, start)


def _checked(model: Model, name: str, given: Any) -> Floats:
    values = _checks.array(f"parameter {name}", given)
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"parameter {name} must be a number, one number for each member or a frozen "
            f"scipy.stats distribution, got shape {values.shape}."
        )
    for extreme in (values.min(), values.max()):
        declared_parameters(model)[name].check(name, extreme)
    return values.flatten()


def read_study(model: Model, histories: Any, parameters: Any, start: Any) -> Study:
    """Read the arguments of `monte_carlo` that make its members."""
    source, given_count = read_histories(histories)
    varied: dict[str, Any] = {}
    if parameters is not None:
        parameters = dict(parameters) if hasattr(parameters, "columns") else parameters
        parameters = _checks.mapping("parameters", parameters, "names to arrays or distributions")
        _checks.known_names("parameters", "numeric parameter", parameters, traced_values(model))
        for name, given in parameters.items():
            varied[name] = as_distribution(name, given) or _checked(model, name, given)
    given_start = read_start(start, system_of(model), per_member=True)
    arrays = {name: values for name, values in varied.items() if isinstance(values, np.ndarray)}
    count = common_length(
        {
            "histories": given_count,
            **{f"parameter {name}": len(values) for name, values in arrays.items()},
            **{f"start of {name}": len(values) for name, values in given_start.values.items()},
        }
    )
    if source.seed is not None and count != given_count:
        raise ValueError(
            f"Histories.random must have as many members as the arrays, {count:,}, got 1."
        )
    shared = {
        name: float(varied.pop(name)[0]) for name, values in arrays.items() if len(values) == 1
    }
    model = with_values(model, shared) if shared else model
    return Study(model, source.for_model(model), given_start, varied, range(count))
