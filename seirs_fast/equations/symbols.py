"""Traced values, and the mathematical functions that accept them as well as numbers."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from .. import _checks
from .derivative import differentiate
from .graph import ARITHMETIC, Graph


class TraceError(TypeError):
    """Python asked a traced value for something that only a number has."""


class Recording(Graph):
    """A graph being traced, with what the declaration says on the side."""

    def __init__(self) -> None:
        super().__init__()
        self.switch_times: list[int] = []
        # (node, least value, whether the least value itself is refused, what the node is)
        self.bounds: list[tuple[int, float, bool, str]] = []

    def node(self, value: Any, what: str = "A term of the equations") -> int:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, Symbol):
            is_flag = isinstance(value, (bool, np.bool_))
            return self.const(float(value) if is_flag else _checks.number(what, value))
        if value.graph is not self:
            raise TraceError(f"{what} was kept from another call. Compute it anew in each method.")
        return value.index

    def fixed(self, value: Any, what: str, low: float = -np.inf, strict: bool = False) -> int:
        """The node of a value that may depend on parameters only."""
        index = self.node(value, what)
        if self.inputs[index]:
            raise ValueError(
                f"{what} must be a number or an expression in parameters, but it depends on the "
                "state or on t. Write it with parameters only, such as self.tau."
            )
        self.bounds.append((index, low, strict, what))
        return index


def _operator(op: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.ndim:
            return np.frompyfunc(lambda item: method(self, item), 1, 1)(other)
        operands = (self.index, self.graph.node(other))
        return Symbol(
            self.graph, self.graph.apply(op, *(operands[::-1] if reflected else operands))
        )

    return method


def _method(op: str) -> Callable[["Symbol"], "Symbol"]:
    return lambda self: Symbol(self.graph, self.graph.apply(op, self.index))


class Symbol:
    """Stands for a parameter, a compartment or t while a declaration is traced."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: Recording, index: int) -> None:
        self.graph = graph
        self.index = index

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", reflected=True)
    __neg__ = _method("neg")
    # NumPy looks for these methods on the items of an object array.
    exp, log, sqrt, sin, cos = map(_method, ("exp", "log", "sqrt", "sin", "cos"))

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> Any:
        return maximum(self, -self)

    def _refuse_branch(self, other: object = None) -> NoReturn:
        raise TraceError(
            "A traced value cannot be compared or used in `if`, min() or max(). Write "
            "sf.minimum(a, b) or sf.maximum(a, b) for a cap, sf.piecewise(t, times, values) for a "
            "switch in time, or a parameter annotated `bool` to choose between two forms."
        )

    def _refuse_number(self, other: object = None) -> NoReturn:
        raise TraceError(
            "A traced value is not a Python number, so math.exp(), float() and % cannot take it. "
            "Write sf.exp, sf.log, sf.sqrt, sf.sin or sf.cos, or their NumPy namesakes."
        )

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse_branch
    __float__ = __int__ = __index__ = __round__ = __mod__ = __floordiv__ = _refuse_number

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__.startswith(("less", "greater", "equal", "not_equal")):
            self._refuse_branch()
        function = _UFUNCS.get(ufunc)
        if function is None or method != "__call__" or options:
            raise TraceError(
                f"numpy.{ufunc.__name__} cannot take a traced value. Write it with arithmetic, **, "
                "sf.exp, sf.log, sf.sqrt, sf.sin, sf.cos, sf.minimum and sf.maximum."
            )
        boxed = [np.array(item, dtype=object) for item in inputs]
        return np.frompyfunc(function, len(inputs), 1)(*boxed)

    def __repr__(self) -> str:
        return "<traced value>"


def _apply(op: str, *values: Any) -> Any:
    for value in values:
        if isinstance(value, Symbol):
            graph = value.graph
            return Symbol(graph, graph.apply(op, *map(graph.node, values)))
    return ARITHMETIC[op](*values)


_UFUNCS: dict[Any, Callable[..., Any]] = {
    **{ufunc: (lambda *values, op=op: _apply(op, *values)) for op, ufunc in ARITHMETIC.items()},
    np.square: lambda x: x * x,
    np.absolute: abs,
    np.positive: lambda x: x,
}


def exp(x: Any) -> Any:
    """Take e to the power x. Unlike `math.exp`, this works in a model's equations.

    Parameters
    ----------
    x : float or array
        A number, or any term of the equations.

    Returns
    -------
    float or array
        Like `x`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.exp(0.0))
    1.0
    """
    return _apply("exp", x)


def log(x: Any) -> Any:
    """Take the natural logarithm. Unlike `math.log`, this works in a model's equations.

    Parameters
    ----------
    x : float or array
        A number, or any term of the equations.

    Returns
    -------
    float or array
        Like `x`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.log(1.0))
    0.0
    """
    return _apply("log", x)


def sqrt(x: Any) -> Any:
    """Take the square root. Unlike `math.sqrt`, this works in a model's equations.

    Parameters
    ----------
    x : float or array
        A number, or any term of the equations.

    Returns
    -------
    float or array
        Like `x`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.sqrt(9.0))
    3.0
    """
    return _apply("sqrt", x)


def sin(x: Any) -> Any:
    """Take the sine, of radians. Unlike `math.sin`, this works in a model's equations.

    Parameters
    ----------
    x : float or array
        A number, or any term of the equations.

    Returns
    -------
    float or array
        Like `x`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.sin(0.0))
    0.0
    """
    return _apply("sin", x)


def cos(x: Any) -> Any:
    """Take the cosine, of radians. Unlike `math.cos`, this works in a model's equations.

    Parameters
    ----------
    x : float or array
        A number, or any term of the equations.

    Returns
    -------
    float or array
        Like `x`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.cos(0.0))
    1.0
    """
    return _apply("cos", x)


def minimum(a: Any, b: Any) -> Any:
    """Take the smaller of two values. Unlike `min`, this works in a model's equations.

    Parameters
    ----------
    a, b : float or array
        Numbers, or any terms of the equations.

    Returns
    -------
    float or array
        The smaller.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.minimum(2.0, 3.0))
    2.0
    """
    return _apply("min", a, b)


def maximum(a: Any, b: Any) -> Any:
    """Take the larger of two values. Unlike `max`, this works in a model's equations.

    Parameters
    ----------
    a, b : float or array
        Numbers, or any terms of the equations.

    Returns
    -------
    float or array
        The larger.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.maximum(2.0, 3.0))
    3.0
    """
    return _apply("max", a, b)


def piecewise(t: Any, times: Iterable[Any], values: Iterable[Any]) -> Any:
    """Switch a rate at given times, as for a lockdown. The solver steps exactly onto them.

    Parameters
    ----------
    t : float
        The time. It may be shifted, as in ``t - self.tau``.
    times : list of float
        The times of the switches, in order: numbers, or expressions in parameters.
    values : list of float
        One more than `times`: the value before the first, and then from each one on.

    Returns
    -------
    float
        The value at `t`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.piecewise(15, [10, 20], [1.0, 0.3, 0.8]))
    0.3
    """
    try:
        times, values = list(times), list(values)
    except TypeError:
        raise TypeError(
            f"piecewise needs lists of times and values, got {_checks.brief(times)} and "
            f"{_checks.brief(values)}."
        ) from None
    if len(values) != len(times) + 1:
        raise ValueError(
            f"piecewise needs one more value than times, got {len(values)} values and "
            f"{len(times)} times."
        )
    if isinstance(t, Symbol):
        t = _record_switches(t, times)
    else:
        _checks.ascending("piecewise times", times)
    result = values[-1]
    for time, value in zip(reversed(times), reversed(values[:-1]), strict=True):
        result = _apply("below", t, time, value, result)
    return result


def _record_switches(t: Symbol, times: list[Any]) -> Symbol:
    graph = t.graph
    clock = graph.add("time")
    (slope,) = differentiate(graph, [t.index], {clock: graph.const(1.0)})
    if graph.inputs[t.index] != {"time"} or graph.value(slope) != 1:
        raise ValueError(
            "The first argument of piecewise must be t, or t minus a delay. For a cap that "
            "depends on the state, write sf.minimum or sf.maximum."
        )
    (shift,) = graph.substitute([t.index], {clock: graph.const(0.0)})
    for time in times:
        graph.switch_times.append(graph.apply("sub", graph.fixed(time, "A piecewise time"), shift))
    for earlier, later in itertools.pairwise(times):
        graph.fixed(later - earlier, "Times of piecewise must increase: each gap", low=0)
    return Symbol(graph, graph.apply("add", graph.add("segment_time"), shift))
