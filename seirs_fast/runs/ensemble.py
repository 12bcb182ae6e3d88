"""The result of many runs."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _limits
from .._checks import Floats
from ..engine.problem import Indices
from ..engine.solver import OUTCOMES
from ..equations.model import Model
from .frames import (
    ByCompartment,
    Named,
    free_name,
    indexed_frame,
    optional_module,
    percent,
    table_of,
    time_name,
)
from .settings import Settings
from .simulate import run_one
from .solution import Solution
from .study import Study
from .tally import FAILED, Records, Tally
from .undecided import TRIED_MEMBERS, explain_undecided

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = ("final", "minimum", "maximum", "mean")


class NotKept(ValueError, AttributeError):
    """An array over members was asked of a summary."""


class Ensemble:
    """The results of `monte_carlo`, as arrays over members. A failed member's numbers are NaN.

    With ``keep="summary"`` there are no such arrays, but the methods still work.

    Attributes
    ----------
    compartments : tuple of str
        The names, in the order of `y`.
    t : ndarray or None
        The output times, if `t_eval` was given.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
    >>> len(ensemble), ensemble.final["I"].shape
    (100, (100,))
    """

    def __init__(
        self,
        study: Study,
        settings: Settings,
        times: Floats | None,
        tally: Tally,
        records: Records | None,
    ) -> None:
        self._study = study
        self._settings = settings
        self._tally = tally
        self._records = records
        self._times = times
        #: The output times, or None.
        self.t = None if times is None else times.copy()  # `member` may come after t /= 365

    def __len__(self) -> int:
        return sum(self._tally.counts)

    @property
    def model(self) -> Model:
        """The model, with the parameters that the members share."""
        return self._study.model

    @property
    def compartments(self) -> tuple[str, ...]:
        """The compartments' names, in the order of `y`."""
        return tuple(self.model.compartments)

    @property
    def seed(self) -> int | None:
        """The seed of the random histories, also where it was chosen for you."""
        return self._study.source.seed

    @property
    def error(self) -> float:
        """The members' largest estimated error, on the scale of `tol`; NaN under `step`."""
        return self._tally.error

    @property
    def steps(self) -> float:
        """The mean number of steps taken for a member."""
        return self._tally.steps / len(self)

    def _kept(self, what: str) -> Records:
        if self._records is None:
            raise NotKept(
                f'{what} needs keep="members", but this run had keep="summary". It has share(), '
                "quantiles(), members_with() and member()."
            )
        return self._records

    def _state(self, name: str) -> Mapping[str, Floats]:
        return Named(
            dict(zip(self.compartments, self._kept(name).states[_STATES.index(name)], strict=True))
        )

    @property
    def final(self) -> Mapping[str, Floats]:
        """Each compartment at `t_end`."""
        return self._state("final")

    @property
    def minimum(self) -> Mapping[str, Floats]:
        """Each compartment's least value over the closing periods, the last tenth of the run."""
        return self._state("minimum")

    @property
    def maximum(self) -> Mapping[str, Floats]:
        """Each compartment's greatest value over the closing periods."""
        return self._state("maximum")

    @property
    def mean(self) -> Mapping[str, Floats]:
        """Each compartment's mean over the closing periods."""
        return self._state("mean")

    @property
    def peak(self) -> Floats:
        """The greatest infectious total in the whole run."""
        return self._kept("peak").peaks[0]

    @property
    def peak_time(self) -> Floats:
        """The time of `peak`."""
        return self._kept("peak_time").peaks[1]

    @property
    def negative(self) -> NDArray[np.bool_]:
        """Whether the equations drove a compartment negative."""
        return self._kept("negative").negative

    @functools.cached_property
    def outcome(self) -> NDArray[np.str_]:
        """Each member's fate: "extinct", "persistent", "undecided" or "failed"."""
        return np.array(OUTCOMES)[self._kept("outcome").outcomes]

    @property
    def y(self) -> Floats | None:
        """Shaped (member, compartment, time), if `t_eval` was given."""
        return None if self.t is None else self._kept("y").outputs

    @functools.cached_property
    def parameters(self) -> Mapping[str, Floats]:
        """Each member's values of the parameters that vary."""
        self._kept("parameters")
        # Copies, since `member` solves again from the study's.
        return Named({name: v.copy() for name, v in self._study.own_parameters().items()})

    def _code(self, outcome: str) -> int:
        _checks.known_names("outcome", "outcome", [outcome], OUTCOMES)
        return OUTCOMES.index(outcome)

    def share(self, outcome: str) -> tuple[float, float, float]:
        """Estimate the share of members with an outcome.

        Parameters
        ----------
        outcome : {"extinct", "persistent", "undecided", "failed"}
            The fate.

        Returns
        -------
        estimate, low, high : float
            The share, and its exact (Clopper-Pearson) 95% interval.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> [round(value, 3) for value in ensemble.share("persistent")]
        [1.0, 0.964, 1.0]
        """
        from scipy.special import betaincinv

        count, total = self._tally.counts[self._code(outcome)], len(self)
        low = betaincinv(count, total - count + 1, 0.025) if count else 0.0
        high = betaincinv(count + 1, total - count, 0.975) if count < total else 1.0
        return count / total, float(low), float(high)

    def members_with(self, outcome: str) -> Indices:
        """Find the members with an outcome.

        Parameters
        ----------
        outcome : {"extinct", "persistent", "undecided", "failed"}
            The fate.

        Returns
        -------
        ndarray of int
            Their numbers, for `member`. A summary knows only the first sixteen.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ensemble.members_with("persistent")[:3].tolist()
        [0, 1, 2]
        """
        if self._records is None:
            return np.array(self._tally.firsts[self._code(outcome)], dtype=np.int64)
        return np.flatnonzero(self._records.outcomes == self._code(outcome))

    def quantiles(self, q: ArrayLike, of: str = "state") -> Floats:
        """Take quantiles over the members that did not fail. A summary's are within 0.4%.

        Parameters
        ----------
        q : float or array_like
            Levels between 0 and 1.
        of : {"state", "peak"}
            Of each compartment at each output time, or of the peak.

        Returns
        -------
        ndarray
            Those of the state are shaped (q, compartment, time), and also take a compartment's
            name as an index. Without `t_eval`, the one time is `t_end`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ensemble.quantiles([0.025, 0.5, 0.975])["I"].shape
        (3, 1)
        """
        levels = _checks.array("q", q)
        _checks.within("q", levels, 0, 1)
        _checks.known_names("of", "quantity", [of], ("state", "peak"))
        shape = (len(self.compartments), 1 if self.t is None else len(self.t))
        records = self._records
        if of == "peak" and not self.model.infectious:  # a summary has counted it as 0
            return levels * np.nan
        if records is None or self._tally.counts[FAILED] == len(self):
            found = self._tally.sketch.quantiles(levels, 1 + shape[0] * shape[1])
            found = found[..., 0] if of == "peak" else found[..., 1:].reshape(levels.shape + shape)
        else:
            values = records.states[0].T[..., None] if records.outputs is None else records.outputs
            values = self.peak if of == "peak" else values
            alive = records.outcomes != FAILED if self._tally.counts[FAILED] else slice(None)
            found = np.quantile(values[alive], levels, axis=0)
        if of == "peak":
            return found
        named = found.view(ByCompartment)
        named.compartments = self.compartments
        return named

    def member(self, i: int) -> Solution:
        """Solve one member again, for its whole trajectory.

        Parameters
        ----------
        i : int
            Its number.

        Returns
        -------
        Solution
            Its model has that member's own parameters.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ax = ensemble.member(7).plot()
        """
        return rerun(self, _checks.integer("i", i, -len(self), len(self) - 1) % len(self))[0]

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"outcome": self.outcome}
        for kind in _STATES:
            columns.update({f"{kind}_{name}": values for name, values in self._state(kind).items()})
        columns.update(peak=self.peak, peak_time=self.peak_time, negative=self.negative)
        return {
            **columns,
            **{f"parameter_{n}" if n in columns else n: v for n, v in self.parameters.items()},
        }

    def _shares(self) -> dict[str, Any]:
        share, low, high = np.transpose([self.share(outcome) for outcome in OUTCOMES])
        return {"count": np.array(self._tally.counts), "share": share, "low": low, "high": high}

    def to_pandas(self) -> Any:
        """Convert to a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each member; of a summary, a row for each outcome.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ensemble.to_pandas()["final_I"].size
        100
        """
        return indexed_frame(table_of(self))

    def to_xarray(self) -> Any:
        """Convert to labelled arrays. This needs xarray.

        Returns
        -------
        xarray.Dataset
            Results over `member`, with each compartment over `t` if `t_eval` was given. A summary
            has the shares over `outcome`, and the compartments over `quantile` and `t`.
            A name that a compartment has too, such as `low`, gets an underscore after it.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ensemble.to_xarray()["peak"].dims
        ('member',)
        """
        if self._records is None:
            levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
            columns, labels = self._shares(), {"outcome": list(OUTCOMES), "quantile": levels}
            paths: Any = self.quantiles(levels)
        else:
            columns, labels, paths = self._columns(), {"member": np.arange(len(self))}, self.y
        taken = () if paths is None else self.compartments
        coordinates = {free_name(name, taken): values for name, values in labels.items()}
        rows = list(coordinates)
        variables: dict[str, Any] = {free_name(n, taken): (rows[0], v) for n, v in columns.items()}
        if paths is not None:
            time = time_name(taken)
            coordinates[time] = [self._settings.t_end] if self.t is None else self.t
            variables |= {name: ((rows[-1], time), paths[:, i]) for i, name in enumerate(taken)}
        return optional_module("xarray").Dataset(
            variables, coordinates, {"model": repr(self.model)}
        )

    def plot(
        self,
        kind: str | None = None,
        compartments: Any = None,
        *,
        ax: "Axes | None" = None,
        log: bool = False,
    ) -> "Axes":
        """Draw the ensemble.

        Parameters
        ----------
        kind : {"bands", "shares", "basin"}, optional
            Quantiles over time, the shares of the outcomes, or which histories lead to which
            outcome. The default is "bands" if `t_eval` was given, and otherwise "shares".
        compartments : str or list of str, optional
            For bands, which to draw; by default the infectious. For the basin, its two axes: each
            a compartment, for its mean past or else its start, or a parameter that varies.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        log : bool
            Whether the vertical axis is logarithmic. If not, it includes 0.

        Returns
        -------
        matplotlib.axes.Axes
            Its `figure.savefig` writes the picture, and `pyplot.show` shows it.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ax = ensemble.plot("basin", ("S", "I"))
        """
        from ..plots.ensemble import plot_ensemble

        return plot_ensemble(self, kind, compartments, ax, log)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file. An older one is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or Path
            A .npz file, which `load` reads, or a .csv table like that of `to_pandas`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> model = sf.example("zhang-teng-fig2").model
        >>> ensemble = sf.monte_carlo(model, sf.Histories.random(100, seed=1), t_end=400)
        >>> ensemble.save("ensemble.npz")
        >>> len(sf.load("ensemble.npz"))
        100
        """
        from ..files.results import save

        save(self, path)

    @functools.cached_property
    def _about_undecided(self) -> list[str]:
        """Found when first printed, since it takes some short runs."""
        members = self.members_with("undecided")
        some = np.unique(members[np.linspace(0, len(members) - 1, TRIED_MEMBERS).astype(int)])
        if not isinstance(self._study.numbers, range):  # a saved summary
            some = np.searchsorted(self._study.numbers, some)
        return explain_undecided(self._study, self._settings, self._tally, some)

    def __repr__(self) -> str:
        lines = [
            f"{len(self):,} members of {type(self.model).__name__} to t = {self._settings.t_end:g}"
        ]
        counts = dict(zip(OUTCOMES, self._tally.counts, strict=True))
        for outcome, count in counts.items():
            if count or outcome != "failed":
                share, low, high = (percent(value, len(self), 4) for value in self.share(outcome))
                lines.append(f"  {outcome:<11}{share:>10}   95% interval {low} to {high}")
        if counts["undecided"] and self.model.infectious:
            lines += self._about_undecided
        elif counts["undecided"]:
            lines.append("The model names no `infectious` compartments, so it has no outcomes.")
        return "\n".join(lines)


class Contents(NamedTuple):
    study: Study
    settings: Settings
    times: Floats | None
    tally: Tally
    records: Records | None


def contents_of(ensemble: Ensemble) -> Contents:
    return Contents(
        ensemble._study, ensemble._settings, ensemble._times, ensemble._tally, ensemble._records
    )


def kept_records(ensemble: Ensemble, what: str) -> Records:
    """The arrays over members, or an error that says `what` needs them."""
    return ensemble._kept(what)


def rerun(ensemble: Ensemble, number: int) -> tuple[Solution, dict[str, str]]:
    """One member's solution, and the warnings about it by their kind."""
    study, settings = ensemble._study, ensemble._settings
    if not isinstance(study.numbers, range):  # a saved summary
        if number not in study.numbers:
            raise ValueError(
                f"i must be one of the members that members_with() lists, got {number}."
            )
        number = int(np.searchsorted(study.numbers, number))
    # Tighter, so that the two errors together stay within tol.
    tol = max(settings.tol / 4, _limits.SMALLEST_TOL)
    return run_one(study.alone(number), dataclasses.replace(settings, tol=tol), ensemble._times)


@table_of.register
def _(ensemble: Ensemble) -> dict[str, Any]:
    if ensemble._records is None:
        return {"outcome": np.array(OUTCOMES), **ensemble._shares()}
    return {"member": np.arange(len(ensemble)), **ensemble._columns()}
