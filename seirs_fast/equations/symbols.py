"""Traced values, and the mathematical functions that accept them as well as numbers."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .. import _checks
from .calendars import Timetable
from .conditions import choose, is_condition, less
from .graph import ARITHMETIC

SAMPLED_DENSITY = "A density with a branch is sampled, so it cannot use parameters."


class TraceError(TypeError):
    """Python asked a traced value for something that only a number has."""


class Recording(Timetable):
    """A graph being traced, with what the declaration says on the side."""

    def __init__(self) -> None:
        super().__init__()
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


def _comparison(is_reversed: bool, holds: bool) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.ndim:
            return np.frompyfunc(lambda item: method(self, item), 1, 1)(other)
        return _less(other, self, holds) if is_reversed else _less(self, other, holds)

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

    def tanh(self) -> "Symbol":
        _refuse_in_plain_density(self)
        return Symbol(self.graph, self.graph.apply("tanh", self.index))

    def expm1(self) -> Any:
        _refuse_in_plain_density(self)
        return (self / 2).tanh() * (exp(self) + 1)  # which keeps the digits of a small result

    def __mod__(self, period: Any) -> "Symbol":
        self.refuse_in_density()
        graph = self.graph
        index = graph.remainder(self.index, graph.fixed(period, "What t is divided by", 0, True))
        if index is None:
            raise TraceError(
                "%, // and floor take only t, which may be shifted or scaled. For a rate that "
                "repeats, write sf.piecewise or sf.interpolate with every=."
            )
        return Symbol(graph, index)

    def __floordiv__(self, period: Any) -> Any:
        return _Quotient(self, period)

    def __floor__(self) -> Any:
        return self // 1

    def refuse_in_density(self) -> None:
        """Stored results know a model by its nodes, so a density that was sampled must stay so."""
        if "age" in self.graph.inputs[self.index]:
            raise TraceError(SAMPLED_DENSITY)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> Any:
        return maximum(self, -self)

    __lt__, __gt__ = _comparison(False, holds=True), _comparison(True, holds=True)
    __ge__, __le__ = _comparison(False, holds=False), _comparison(True, holds=False)

    def __and__(self, other: Any) -> Any:
        return where(self, where(other, 1, 0), 0)

    def __or__(self, other: Any) -> Any:
        return where(self, 1, where(other, 1, 0))

    def __invert__(self) -> Any:
        return where(self, 0, 1)

    __rand__, __ror__ = __and__, __or__

    def _refuse_branch(self, other: object = None) -> NoReturn:
        raise TraceError(
            "A traced value cannot be used in `if`, `and`, `or`, ==, a < x < b, min() or max(). "
            "Write sf.where(x.I > c, a, b) for a switch, and join its tests with & and |; "
            "sf.minimum(a, b) or sf.maximum(a, b) for a cap; sf.piecewise(t, times, values) for a "
            "switch in time; or a parameter annotated `bool` to choose between two forms."
        )

    def _refuse_number(self, other: object = None) -> NoReturn:
        raise TraceError(
            "A traced value is not a Python number, so math.exp(), float() and an array's index "
            "cannot take it. Write sf.exp, sf.log, sf.sqrt, sf.sin, sf.cos or sf.tanh, or their "
            "NumPy namesakes; and for a rate from data, sf.interpolate(t, times, values)."
        )

    __bool__ = __eq__ = __ne__ = _refuse_branch
    __float__ = __int__ = __index__ = __round__ = _refuse_number

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal):
            self._refuse_branch()
        function, (out, *_) = _UFUNCS.get(ufunc), options.pop("out", (None,))
        if function is None or method != "__call__" or options:
            raise TraceError(
                f"numpy.{ufunc.__name__} cannot take a traced value. Write it with arithmetic, **, "
                "sf.exp, sf.log, sf.sqrt, sf.sin, sf.cos, sf.tanh, sf.minimum, sf.maximum, "
                "sf.where and sf.interpolate."
            )
        if out is None:
            return _each(function, *inputs)
        if getattr(out, "dtype", None) != np.dtype(object):
            raise TraceError(
                "An array of numbers cannot take a traced value in place. Write a = a * b instead "
                "of a *= b, or make the array with dtype=object."
            )
        _refuse_in_plain_density(*inputs)
        out[...] = _each(function, *inputs)
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in NUMPY_FUNCTIONS:
            return NUMPY_FUNCTIONS[function](*args, **options)
        # NumPy's own code, which takes a traced value as an object.
        return getattr(function, "_implementation", function)(*args, **options)

    def __repr__(self) -> str:
        return "<traced value>"


class _Quotient(Symbol):
    """A count of whole periods. Its own remainder repeats, as the week in (t // 7) % 2 does."""

    __slots__ = ("dividend", "period")

    def __init__(self, dividend: Symbol, period: Any) -> None:
        self.dividend, self.period = dividend, period
        super().__init__(dividend.graph, self._periods_in(dividend).index)

    def _periods_in(self, span: Symbol) -> Any:
        # The remainder knows on which side of a whole number a step lies.
        return apply("floor", (span - self.dividend % self.period) / self.period + 0.5)

    def __mod__(self, count: Any) -> Any:
        if isinstance(count, Symbol) or count % 1:
            return super().__mod__(count)
        return self._periods_in(self.dividend % (count * self.period))


def _refuse_in_plain_density(*values: Any) -> None:
    """One with parameters cannot be sampled, so it is traced."""
    items = (item for value in values for item in np.array(value, dtype=object).flat)
    traced = [item for item in items if isinstance(item, Symbol)]
    for item in traced:
        graph = item.graph
        if "age" in graph.inputs[item.index] and not graph.leaves(
            (x.index for x in traced), "parameter"
        ):
            item.refuse_in_density()


def apply(op: str, *values: Any) -> Any:
    traced = next((value for value in values if isinstance(value, Symbol)), None)
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    if traced is not None and all(array.size == 1 for array in arrays):
        return Symbol(traced.graph, traced.graph.apply(op, *map(traced.graph.node, values)))
    if traced is not None or any(array.dtype == object for array in arrays):
        if op in ("min", "max"):
            _refuse_in_plain_density(*values)
        return _each(functools.partial(apply, op), *values)
    return ARITHMETIC[op](*values)


def _each(function: Callable[..., Any], *values: Any) -> Any:
    boxed = [np.array(value, dtype=object) for value in values]
    return np.frompyfunc(function, len(values), 1)(*boxed)


def _less(a: Any, b: Any, holds: bool = True) -> Any:
    traced = [value for value in (a, b) if isinstance(value, Symbol)]
    if not traced:
        return (a < b) == holds
    graph = traced[0].graph
    for value in traced:
        value.refuse_in_density()
    return Symbol(graph, less(graph, *graph.planned(graph.node(a), graph.node(b)), holds))


def where(condition: Any, a: Any, b: Any) -> Any:
    """Switch between two values, as for a measure that holds while infection is high.

    The solver finds each time at which the condition changes. If both values push the state back
    to the boundary, the solution slides along it, under the mixture of the two that keeps it there.

    Parameters
    ----------
    condition : bool or array
        A comparison of the state, its past or t, such as ``x.I > self.level``. Join several with
        ``&`` and ``|``, each in brackets.
    a, b : float or array
        The values where it holds, and where it does not.

    Returns
    -------
    float or array
        `a` or `b`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.where(0.08 > 0.05, 0.3, 0.5))
    0.3
    """
    values = [np.array(value, dtype=object) for value in (condition, a, b)]
    traced = next((x for array in values for x in array.flat if isinstance(x, Symbol)), None)
    if traced is None:
        return np.where(condition, a, b)[()]
    graph = traced.graph

    def pick(test: Any, yes: Any, no: Any) -> Any:
        index = graph.node(test, "The condition of where")
        if not is_condition(graph, index):
            raise TraceError(
                "The condition of where, and each side of & and |, must be a comparison in "
                f"brackets, as in (x.I > 0.05) & (t < 100), got {_checks.brief(test)}."
            )
        return Symbol(graph, choose(graph, index, graph.node(yes), graph.node(no)))

    return np.frompyfunc(pick, 3, 1)(*values)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    ends = (
        ("max", a_min, -np.inf),
        ("max", min, -np.inf),
        ("min", a_max, np.inf),
        ("min", max, np.inf),
    )
    _refuse_in_plain_density(a, a_min, a_max, min, max)
    for op, end, none in ends:
        if end is not None and not (isinstance(end, float) and end == none):
            a = apply(op, a, end)
    return a


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if not any(isinstance(condition, Symbol) for condition in condlist):
        # Stored results know a model by its nodes, so NumPy's own must stay.
        return np.select.__wrapped__(condlist, choicelist, default)  # type: ignore[attr-defined]
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: where,
    np.clip: _clip,
    np.select: _select,
}
_UFUNCS: dict[Any, Callable[..., Any]] = {
    **{ufunc: (lambda *values, op=op: apply(op, *values)) for op, ufunc in ARITHMETIC.items()},
    np.tanh: lambda x: x.tanh() if isinstance(x, Symbol) else np.tanh(x),
    np.expm1: lambda x: x.expm1(),
    np.floor: lambda x: x // 1,
    np.floor_divide: lambda x, period: x // period,
    np.remainder: lambda x, period: x % period,
    np.square: lambda x: x * x,
    np.less: _less,
    np.greater: lambda a, b: _less(b, a),
    np.less_equal: lambda a, b: _less(b, a, holds=False),
    np.greater_equal: lambda a, b: _less(a, b, holds=False),
    **dict.fromkeys((np.logical_and, np.bitwise_and), lambda a, b: where(a, where(b, 1, 0), 0)),
    **dict.fromkeys((np.logical_or, np.bitwise_or), lambda a, b: where(a, 1, where(b, 1, 0))),
    **dict.fromkeys((np.logical_not, np.invert), lambda a: where(a, 0, 1)),
    np.heaviside: lambda x, at_zero: where(_less(0, x), 1, where(_less(x, 0), 0, at_zero)),
    np.sign: lambda x: where(_less(0, x), 1, where(_less(x, 0), -1, 0)),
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
    return apply("exp", x)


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
    return apply("log", x)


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
    return apply("sqrt", x)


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
    return apply("sin", x)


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
    return apply("cos", x)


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
    return apply("min", a, b)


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
    return apply("max", a, b)


def tanh(x: Any) -> Any:
    """Take the hyperbolic tangent, as for a smooth switch. This works in a model's equations.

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
    >>> print(sf.tanh(0.0))
    0.0
    """
    return np.tanh(x)
