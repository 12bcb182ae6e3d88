"""Run a declaration on symbols, and keep the equations that it wrote."""

import dataclasses
import functools
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import _checks, _limits
from .._pickling import by_value
from .calendars import Calendar
from .conditions import is_condition, margin, unplanned_switches
from .densities import as_density
from .derivative import differentiate
from .graph import Graph, compartments_under
from .pulse import Pulse
from .symbols import SAMPLED_DENSITY, Recording, Symbol, TraceError

if TYPE_CHECKING:
    from .model import Model


@dataclasses.dataclass(frozen=True)
class PulseTrain:
    """A traced pulse. Its numbers are nodes."""

    updates: tuple[tuple[int, int], ...]  # (compartment, new value)
    every: int | None
    first: int | None
    at: tuple[int, ...]
    when: int | None = None  # it fires as this rises through zero
    condition: int | None = None  # if `when` was written as one


@dataclasses.dataclass(frozen=True)
class System:
    """A model's equations with symbolic parameters. Equal declarations give equal systems.

    The graph is shared between threads: to add nodes, copy it with ``Graph(system.nodes)``.
    """

    compartments: tuple[str, ...]
    infectious: tuple[int, ...]
    counters: tuple[int, ...]
    signed: tuple[int, ...]
    scale_free: bool
    nodes: tuple[Any, ...]
    rates: tuple[int, ...]
    pulses: tuple[PulseTrain, ...]
    # (compartment, value), where a `state` node is the start of another compartment
    implied: tuple[tuple[int, int], ...]
    switch_times: tuple[int, ...]
    calendars: tuple[Calendar, ...]
    bounds: tuple[tuple[int, float, bool, str], ...]
    graph: Graph = dataclasses.field(compare=False)

    @property
    def people(self) -> list[int]:
        """The compartments that are not counters."""
        return [index for index in range(len(self.compartments)) if index not in self.counters]

    @property
    def switches_only_count(self) -> bool:
        """Whether no piecewise acts on people."""
        return not any("segment_time" in self.graph.inputs[self.rates[i]] for i in self.people)

    @property
    def has_repeating_switches(self) -> bool:
        return any(calendar.clock.every is not None for calendar in self.calendars)

    @functools.cached_property
    def varying_delays(self) -> tuple[int, ...]:
        """Those that depend on t or on the state. One that another reads comes before it."""
        graph, found, roots = self.graph, set[int](), list(self.rates)
        if not any(op == "delayed" and graph.inputs[ends[0]] for op, ends, _ in self.nodes):
            return ()
        while roots:
            delays = {self.nodes[leaf][1][0] for leaf in graph.leaves(roots, "delayed")}
            roots = [delay for delay in delays - found if graph.inputs[delay]]
            found.update(roots)
        return tuple(sorted(found))

    @functools.cached_property
    def read_at_varying_delays(self) -> set[str]:
        reads = self.graph.leaves([*self.rates, *self.varying_delays], "delayed")
        nodes = [self.nodes[read] for read in reads]
        return {self.compartments[i] for _, (delay,), i in nodes if delay in self.varying_delays}

    @functools.cached_property
    def irregularity(self) -> str | None:
        """What keeps the breaking points from being known beforehand, if anything does."""
        if any(train.when is not None for train in self.pulses):
            return "a pulse that the state triggers"
        if self.varying_delays:
            return "a delay that depends on t or on the state"
        integrands = [self.nodes[i][1][0] for i in self.graph.leaves(self.rates, "integral")]
        if unplanned_switches(self.graph, [*self.rates, *integrands]):
            return "a switch whose times are not known beforehand"
        return None

    def check_bounds(self, parameters: Mapping[str, Any]) -> None:
        """Refuse a negative delay and the like; a parameter may be an array over members."""
        values = self.graph.evaluate([bound[0] for bound in self.bounds], parameters)
        for (index, low, strict, what), value in zip(self.bounds, values, strict=True):
            valid = ((value > low) if strict else (value >= low)) & (abs(value) < np.inf)
            if valid is not True and not np.all(valid):
                names = [self.nodes[i][2] for i in self.graph.leaves([index], "parameter")]
                source = f" (from {', '.join(names)})" if names else ""
                rule = f" and {'above' if strict else 'at least'} {low:g}" if low > -np.inf else ""
                worst = np.extract(np.logical_not(valid), value)[0]
                raise ValueError(f"{what}{source} must be finite{rule}, got {worst:g}.")


class State:
    """The type of `x` in a model's `rates`, and of what `past(delay)` returns.

    A compartment is ``x.S`` or ``x["S"]``, and acts like a float. ``sum(x)`` is the total,
    without the counters. The package makes these objects; you need the name only to annotate.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> def incidence(beta: float, x: sf.State) -> float:
    ...     return beta * x.S * x.I / sum(x)
    """

    def __init__(
        self, names: tuple[str, ...], counters: tuple[str, ...], symbol: Callable[[int], Symbol]
    ) -> None:
        self.__names, self.__counters, self.__symbol = names, counters, symbol

    def __getitem__(self, name: str) -> Any:
        if name not in self.__names:
            _checks.known_names("The declaration", "compartment", [name], self.__names)
        return self.__symbol(self.__names.index(name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return (self[name] for name in self.__names if name not in self.__counters)


class Past:
    """The type of `past` in a model's `rates` and `implied_start`.

    ``past(delay)`` is an earlier `State`, and `integral` is a distributed delay. The package
    makes these objects; you need the name only to annotate.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> class Delayed(sf.Model):
    ...     compartments = ("y",)
    ...
    ...     def rates(self, t: float, x: sf.State, past: sf.Past) -> dict[str, float]:
    ...         return {"y": past(1).y}
    >>> print(f"{sf.simulate(Delayed(), {'y': 1}, t_end=2)['y'][-1]:.3f}")
    3.500
    """

    def __init__(self, graph: Recording, names: tuple[str, ...], counters: tuple[str, ...]) -> None:
        self._graph, self._names, self._counters = graph, names, counters

    def _state(self, op: str, *operands: int) -> State:
        graph = self._graph
        return State(
            self._names, self._counters, lambda index: Symbol(graph, graph.add(op, operands, index))
        )

    def __call__(self, delay: Any) -> State:
        """Look back by a delay.

        Parameters
        ----------
        delay : float
            A number or any term of the equations: it may depend on t and on the state, and be 0.

        Returns
        -------
        State
            The compartments `delay` ago.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> def leaving_latency(self, past: sf.Past):
        ...     then = past(self.omega)
        ...     return self.beta * then.S * then.I * sf.exp(-self.mu * self.omega)
        """
        index = self._graph.node(delay, "A delay")
        if not self._graph.inputs[index]:
            self._graph.fixed(delay, "A delay", low=0)
        return (
            self._state("state") if self._graph.value(index) == 0 else self._state("delayed", index)
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name in self._names:
            raise TypeError(f"past.{name} needs a delay. Write past(delay).{name}.")
        raise AttributeError(f"past has no {name!r}. It has past(delay) and past.integral.")

    def integral(
        self,
        g: Callable[[State], Any],
        length: Any,
        decay: Any = 0,
        density: Any = None,
        *,
        survival: bool = False,
    ) -> Any:
        """Integrate g(the state s ago) exp(-decay s) f(s) over s from 0 to `length`.

        Parameters
        ----------
        g : callable
            Takes a `State`. It may also use parameters, but not t or the present state.
        length : float
            How far back to look.
        decay : float
            The rate of loss on the way, such as the death rate.
        density : density, mapping or callable, optional
            The weight f, which is scaled to integrate to 1: one of `sf.densities`, a mapping such
            as ``{"kind": "gamma", "shape": 3, "rate": 2}``, or a function of s. By default f is 1.
        survival : bool
            In `implied_start`, weigh by the share of the density beyond s: those still waiting.

        Returns
        -------
        float
            The integral, for use in the equations.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> def pressure(past: sf.Past):
        ...     return past.integral(lambda x: x.I, 14, density=sf.densities.Gamma(3, 0.6))
        """
        graph = self._graph
        if not callable(g):
            raise TypeError(
                f"past.integral needs a function, such as lambda x: x.I, got {_checks.brief(g)}."
            )
        integrand = graph.node(g(self._state("sample")), "The integrand")
        if graph.inputs[integrand] - {"sample"}:
            raise ValueError(
                "The function in past.integral may use only its own argument and parameters. "
                "Move factors with t or the present state outside the integral."
            )
        samples = graph.leaves([integrand], "sample")
        states = {index: graph.add("state", (), graph.nodes[index][2]) for index in samples}
        operands = [
            *graph.substitute([integrand], states),
            graph.fixed(length, "The length of a distributed delay", low=0),
            graph.fixed(decay, "The decay of a distributed delay"),
        ]
        if density is not None:
            operands.append(self._density(as_density(density)))
        elif survival:
            raise ValueError("survival=True needs a density, got density=None.")
        return Symbol(graph, graph.add("integral", tuple(operands), bool(survival)))

    def _density(self, function: Callable[[Any], Any]) -> int:
        graph = self._graph
        age = graph.add("age")
        try:
            index = graph.node(function(Symbol(graph, age)), "A density")
        except (TypeError, ValueError, AttributeError):
            # It has a branch or a library call, so it is sampled instead.
            return graph.add("call", (age,), ArrayFunction(function, "density"))
        if graph.inputs[index] - {"age"}:
            raise ValueError("A density may depend on its argument and on parameters only.")
        return index


@dataclasses.dataclass(frozen=True)
class ArrayFunction:
    """A user's function of one number, called on whole arrays where it allows that."""

    function: Callable[[Any], Any]
    name: str

    def __call__(self, points: _checks.Floats) -> _checks.Floats:
        flat = points.ravel()
        try:
            values = self.function(flat.copy())
            if getattr(values, "shape", None) != flat.shape:
                raise ValueError
        except TraceError:
            raise
        except Exception:  # written for scalars; a real fault shows again below
            values = [self.function(point) for point in flat.tolist()]
        if self.name == "density" and any(isinstance(value, Symbol) for value in values[:1]):
            raise TraceError(SAMPLED_DENSITY)
        if self.name == "density" and getattr(values, "dtype", None) == np.dtype(bool):
            values = values.astype(float)  # a test counts as 1 or 0, as in the rates
        result = _checks.array(self.name, values)
        if result.shape != flat.shape:
            raise ValueError(
                f"{self.name} must return one number a point, got shape {result.shape[1:]}."
            )
        return result.reshape(points.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_value(ArrayFunction, function=self.function, name=self.name)


def _names(model: "Model", attribute: str) -> tuple[str, ...]:
    names = getattr(model, attribute)
    is_list = isinstance(names, (tuple, list)) and all(isinstance(name, str) for name in names)
    if not is_list or len(set(names)) < len(names):
        raise TypeError(
            f"{attribute} must be a tuple of distinct names, such as "
            f'("I",), got {_checks.brief(names)}.'
        )
    return tuple(names)


def _by_compartment(
    graph: Recording, names: tuple[str, ...], where: str, result: Any
) -> tuple[tuple[int, int], ...]:
    result = _checks.mapping(f"What {where} returns", result, "compartments to values")
    _checks.known_names(where, "compartment", result, names)
    return tuple(
        (index, graph.node(result[name], f"The value of {name} in {where}"))
        for index, name in enumerate(names)
        if name in result
    )


def _trigger(graph: Recording, value: Any) -> tuple[int, int | None]:
    index = graph.node(value, "What `when` returns")
    if "state" not in graph.inputs[index]:
        raise ValueError(
            "when must depend on the state, as in lambda x: x.I - 0.01, got a fixed value. "
            "For a pulse at set times, write at=[...]."
        )
    return (margin(graph, index), index) if is_condition(graph, index) else (index, None)


def _train(graph: Recording, names: tuple[str, ...], now: State, pulse: Pulse) -> PulseTrain:
    updates = _by_compartment(graph, names, "a pulse's map", pulse.map(now))
    if pulse.when is not None:
        return PulseTrain(updates, None, None, (), *_trigger(graph, pulse.when(now)))
    if pulse.at is not None:
        at = tuple(graph.fixed(time, "A time in a pulse's calendar", low=0) for time in pulse.at)
        return PulseTrain(updates, None, None, at)
    every = graph.fixed(pulse.every, "A pulse's interval `every`", low=0, strict=True)
    first = every if pulse.first is None else graph.fixed(pulse.first, "A pulse's `first`", low=0)
    return PulseTrain(updates, every, first, ())


def _check_counters(system: System) -> None:
    graph, names = Graph(system.nodes), system.compartments
    if not system.people or set(system.counters) & set(system.infectious):
        raise ValueError(
            "counters must leave some people, and the infectious among them, got "
            f"{tuple(names[index] for index in system.counters)}."
        )
    updates = [update for train in system.pulses for update in train.updates]
    readers: list[tuple[str, int, int | None]]
    readers = [(f"The rate of {names[i]}", node, None) for i, node in enumerate(system.rates)]
    readers += [(f"The implied start of {names[i]}", node, None) for i, node in system.implied]
    readers += [(f"A pulse's value of {names[i]}", node, i) for i, node in updates]
    for what, node, own in readers:
        for index in compartments_under(graph, [node]) & set(system.counters) - {own}:
            raise ValueError(
                f"{what} must not read a counter, got {names[index]}. If it acts on the model, "
                "take it out of `counters`."
            )
    for index, node in updates:
        if index in system.counters:
            (slope,) = differentiate(graph, [node], {graph.add("state", (), index): graph.const(1)})
            if graph.value(slope) != 1:
                name = names[index]
                raise ValueError(
                    f"A pulse may only add to the counter {name}, as in x.{name} + doses. For the "
                    "count in each interval, take np.diff of its values."
                )


def _rates_of(model: "Model", t: Symbol, now: State, past: Past) -> Any:
    """A library's own error about a traced value would not say what to do."""
    try:
        return model.rates(t, now, past)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        libraries = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
        is_about_symbol = isinstance(error.__cause__, TraceError) or (
            isinstance(error, IndexError) and "integers" in str(error)
        )
        if not (libraries & {"scipy", "pandas", "xarray"} or is_about_symbol):
            raise
        raise TraceError(
            "rates is traced once, with stand-ins for t and the state, which SciPy, pandas and an "
            "array's index cannot take. For a rate from data, write sf.interpolate(t, times, "
            'values), with kind="cubic" for a smooth one. Write anything else with arithmetic, '
            f"sf.exp, sf.where and the like. The error was: {type(error).__name__}: {error}"
        ) from error


def trace(
    model: "Model", traced: Collection[str], stand_in: Callable[[Mapping[str, Any]], "Model"]
) -> System:
    """`stand_in` makes a copy of the model in which the `traced` parameters have other values."""
    names, infectious = _names(model, "compartments"), _names(model, "infectious")
    if not 1 <= len(names) <= _limits.COMPARTMENTS:
        raise ValueError(
            f'compartments must hold 1 to {_limits.COMPARTMENTS} names, such as ("S", "I"), '
            f"got {len(names)}."
        )
    _checks.known_names("infectious", "compartment", infectious, names)
    counters = _names(model, "counters")
    _checks.known_names("counters", "compartment", counters, names)
    signed = () if "signed" in model.parameters else _names(model, "signed")
    _checks.known_names("signed", "compartment", signed, names)
    if both := set(signed) & set(infectious):
        raise ValueError(f"signed must leave out the infectious compartments, got {min(both)}.")
    _checks.known_names("transmission", "parameter", _names(model, "transmission"), traced)

    graph = Recording()
    symbolic = stand_in({n: Symbol(graph, graph.add("parameter", (), n)) for n in traced})
    past = Past(graph, names, counters)
    now = past._state("state")
    rates = dict(
        _by_compartment(
            graph, names, "rates", _rates_of(symbolic, Symbol(graph, graph.add("time")), now, past)
        )
    )
    missing = [name for index, name in enumerate(names) if index not in rates]
    if missing:
        raise ValueError(
            f"rates must return every compartment, but {', '.join(missing)} is missing. "
            f'For one that stays constant, write "{missing[0]}": 0.'
        )
    if any(node[0] == "integral" and node[2] for node in graph.nodes):
        raise ValueError(
            "survival=True is for implied_start only. In rates, pass the weight as density."
        )
    pulses = symbolic.pulses()
    if not isinstance(pulses, (list, tuple)) or not all(isinstance(p, Pulse) for p in pulses):
        raise TypeError(f"pulses must return a list of sf.Pulse, got {_checks.brief(pulses)}.")
    if len(pulses) > _limits.PULSE_TRAINS:
        raise ValueError(f"pulses may return at most {_limits.PULSE_TRAINS}, got {len(pulses)}.")
    trains = tuple(_train(graph, names, now, pulse) for pulse in pulses)
    implied = _by_compartment(graph, names, "implied_start", symbolic.implied_start(past))
    reads = graph.leaves([node for _, node in implied], "delayed")
    if any(graph.inputs[graph.nodes[read][1][0]] for read in reads):
        raise ValueError(
            "A delay in implied_start must be a number or an expression in parameters, but it "
            "depends on the state. Give that compartment's start in the history instead."
        )
    if len(graph.nodes) > _limits.OPERATIONS:
        raise ValueError(
            f"A declaration may have at most {_limits.OPERATIONS:,} "
            f"operations, got {len(graph.nodes):,}."
        )
    system = System(
        compartments=names,
        infectious=tuple(map(names.index, infectious)),
        counters=tuple(sorted(map(names.index, counters))),
        signed=tuple(sorted(map(names.index, signed))),
        scale_free=bool(model.scale_free),
        nodes=tuple(graph.nodes),
        rates=tuple(rates.values()),
        pulses=trains,
        implied=implied,
        switch_times=tuple(graph.switch_times),
        calendars=tuple(dict.fromkeys(graph.calendars)),
        bounds=tuple(dict.fromkeys(graph.bounds)),
        graph=graph,
    )
    if counters:
        _check_counters(system)
    return system
