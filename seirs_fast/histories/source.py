"""Where the pasts of a study's members come from."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from .. import _checks
from ..equations.model import Model, signed_names
from .bases import Cubic, table_coefficients
from .draws import Selection
from .pasts import Pasts
from .random_pasts import draw_random_pasts, random_basis
from .signs import negative
from .starts import Start


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Given pasts, or with a seed random ones, of which `pasts` then holds only the bases.

    For a `Cubic` basis the coefficients are a table's values. Their slopes are found as members
    are drawn, which halves the memory.
    """

    pasts: Pasts
    seed: int | None = None
    ranges: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def for_model(self, model: Model) -> Self:
        if self.seed is None:
            return self.with_pasts(self.pasts.spelt_as(model.compartments))
        _checks.known_names("ranges", "compartment", self.ranges, model.compartments)
        for name, (low, _) in self.ranges.items():
            if low < 0 and name not in signed_names(model):
                raise ValueError(negative(f"range of {name}", low))
        return self.with_pasts(Pasts(dict.fromkeys(model.compartments, random_basis(model)), {}))

    def with_pasts(self, pasts: Pasts) -> Self:
        return dataclasses.replace(self, pasts=pasts)

    def draw(
        self, model: Model, numbers: Selection, parameters: Mapping[str, Any], population: Any
    ) -> tuple[Pasts, Start]:
        """The pasts of the members with these numbers, and any starts that come with them."""
        if self.seed is not None:
            return draw_random_pasts(
                model, self.pasts.bases, self.seed, self.ranges, numbers, parameters, population
            )
        coefficients = dict(self.pasts.coefficients)
        for name, basis in self.pasts.bases.items():
            if isinstance(basis, Cubic):
                coefficients[name] = table_coefficients(basis, coefficients[name])
        return dataclasses.replace(self.pasts, coefficients=coefficients), Start()
