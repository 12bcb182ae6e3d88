"""The recipe for an ensemble's members: cheap to cut into parts, and to send to a worker."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .. import _checks
from .._checks import Floats
from ..engine.problem import Indices
from ..equations.model import Model
from .draws import Selection, uniforms
from .histories import GivenPasts, Histories, common_length
from .pasts import Pasts, read_history
from .posing import Values
from .random_pasts import RandomPasts
from .solution import Solution
from .starts import Start, read_start

_CHECKED_IN_ADVANCE = 1 << 20


@dataclasses.dataclass(frozen=True, eq=False)
class Cohort:
    model: Model
    source: GivenPasts | RandomPasts
    outline: Pasts  # the bases
    start: Start
    varied: Mapping[str, Any]  # parameters: an array over members, or a frozen distribution
    members: Selection  # their numbers in the whole ensemble

    def __len__(self) -> int:
        return len(self.members)

    def take(self, chosen: slice | Indices) -> Self:
        members: Any = self.members
        if isinstance(members, range) and not isinstance(chosen, slice):
            members = members.start + chosen
        else:
            members = members[chosen]
        varied = {n: v[chosen] if isinstance(v, np.ndarray) else v for n, v in self.varied.items()}
        return type(self)(
            self.model,
            self.source.take(chosen),
            self.outline,
            self.start.take(chosen),
            varied,
            members,
        )

    def _uniforms(self, name: str) -> Floats:
        return uniforms(self.source.seed or 0, f"parameter {name}", self.members, 1)[0]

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
        parameters = self.model._traced_parameters
        arrays = {n: v for n, v in self.varied.items() if isinstance(v, np.ndarray)}
        if len(arrays) == len(self.varied):
            parameters.update(arrays)
        else:
            early = self.take(slice(_CHECKED_IN_ADVANCE))
            drawn = [
                arrays[name] if name in arrays else early._uniforms(name) for name in self.varied
            ]
            ends = np.unique([[values.argmin(), values.argmax()] for values in drawn])
            parameters.update(self.take(ends).own_parameters())
        self.model._system.check_bounds(parameters)
        return parameters

    def values(self) -> Values:
        if not self.varied:
            return Values.of(self.model)
        own = self.own_parameters()
        parameters = {**self.model._traced_parameters, **own}
        self.model._system.check_bounds(parameters)
        period = None if self.model.period is None else self._property("period", own)
        return Values(parameters, period, self._property("population", own))

    def _property(self, name: str, own: Mapping[str, Floats]) -> Any:
        try:
            values = getattr(self.model._with_unchecked(own), name)
        except (TypeError, ValueError):  # written for plain numbers
            rows = np.transpose(list(own.values())).tolist()
            values = [
                getattr(self.model._with_unchecked(dict(zip(own, row, strict=True))), name)
                for row in rows
            ]
        values = _checks.array(name, values)
        _checks.positive(name, values.min())
        return values if values.ndim else float(values)

    def realise(self) -> tuple[Pasts, Start, Values]:
        values = self.values()
        pasts, implied = self.source.draw(self.model, self.outline, self.members, values)
        return pasts, Start({**implied.values, **self.start.values}, self.start.implied), values


def _checked(model: Model, name: str, given: Any) -> Floats:
    values = _checks.array(f"parameter {name}", given)
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"parameter {name} must be a number, one number for each member or a frozen "
            f"scipy.stats distribution, got shape {values.shape}."
        )
    for extreme in (values.min(), values.max()):
        model._declared[name].check(name, extreme)
    return values.flatten()


def gather(model: Model, histories: Any, parameters: Any, start: Any) -> Cohort:
    """Read the arguments of `monte_carlo` that make its members."""
    if not isinstance(histories, Histories):
        if not isinstance(histories, (Mapping, Solution, str)):
            raise TypeError(
                "histories must come from sf.Histories.random, .scaled, "
                ".constant or .sampled, or be "
                f"one history for all members, got {_checks.brief(histories)}."
            )
        histories = Histories._given(read_history(histories))
    varied = {}
    if parameters is not None:
        parameters = dict(parameters) if hasattr(parameters, "columns") else parameters
        parameters = _checks.mapping("parameters", parameters, "names to arrays or distributions")
        _checks.known_names("parameters", "numeric parameter", parameters, model._traced_parameters)
        for name, given in parameters.items():
            if not hasattr(given, "ppf"):
                varied[name] = _checked(model, name, given)
            elif not hasattr(given, "freeze"):
                varied[name] = given
            else:
                raise TypeError(
                    f"parameter {name} must be a frozen distribution, such as "
                    "uniform(0.1, 0.2), got an unfrozen one."
                )
    given_start = read_start(start, model._system, per_member=True)
    arrays = {name: values for name, values in varied.items() if isinstance(values, np.ndarray)}
    count = common_length(
        {
            "histories": len(histories),
            **{f"parameter {name}": len(values) for name, values in arrays.items()},
            **{f"start of {name}": len(values) for name, values in given_start.values.items()},
        }
    )
    source = histories._source
    if isinstance(source, GivenPasts):
        source = GivenPasts(source.pasts.spelt_as(model.compartments))
    if isinstance(source, RandomPasts) and count != len(histories):
        raise ValueError(
            f"Histories.random must have as many members as the arrays, {count:,}, got 1."
        )
    shared = {
        name: float(varied.pop(name)[0]) for name, values in arrays.items() if len(values) == 1
    }
    model = model.replace(**shared) if shared else model
    return Cohort(model, source, source.outline(model), given_start, varied, range(count))
