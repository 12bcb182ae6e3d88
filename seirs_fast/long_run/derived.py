"""A model whose equations are made from another's graph, and not traced."""

from typing import Any

from ..equations.model import Model, declared_parameters
from ..equations.tracing import System


class DerivedModel(Model):
    """It has the original's parameters, period and population."""

    _original: Model

    def __init__(self, original: Model, system: System, **attributes: Any) -> None:
        declared = declared_parameters(original)
        vars(self).update(original.parameters, _declared=declared, _original=original, **attributes)
        self._adopt(system)

    @property
    def period(self) -> float | None:
        return self._original.period

    @property
    def population(self) -> float:
        return self._original.population
