"""Whatever goes in, only documented errors come out, and what comes back is sound."""

import contextlib
import dis
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import DATA
from test_cli import SCENARIO
from test_tables import CLEAN

import seirs_fast as sf
from seirs_fast.cli.main import main

many = settings(max_examples=4 * settings().max_examples)
EXTREMES = [
    0,
    -0.0,
    5e-324,
    1e-300,
    1e-12,
    1,
    1e18,
    1e308,
    -1,
    10**400,
    np.nan,
    np.inf,
    -np.inf,
    1j,
    True,
    None,
    "x",
    b"",
    ...,
    [],
    {},
]
extremes = st.sampled_from(EXTREMES)
junk = st.one_of(
    extremes,
    st.floats(0, 3),
    st.lists(st.one_of(extremes, st.floats(0, 3)), max_size=3),
    st.dictionaries(
        st.sampled_from(["S", "I", "beta", "tau", "kind", 3]),
        st.one_of(extremes, st.lists(st.floats(0, 3), max_size=2)),
        max_size=2,
    ),
    st.sampled_from(
        [
            np.zeros((2, 2)),
            np.array(1.0),
            np.array(["a"]),
            np.ma.masked_all(2),
            np.sin,
            range(3),
            ([-9, 0], [1, 2]),
        ]
    ),
)
cases = st.sampled_from(
    [name for name in sf.examples() if name.endswith(("endemic", "fig2", "chen"))]
).map(sf.example)


def is_our_own(error):
    """Whether a `raise` in the package made it, and not NumPy or Python on the way."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    is_in_package = Path(code.co_filename).is_relative_to(Path(sf.__file__).parent)
    return is_in_package and dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


@contextlib.contextmanager
def documented(*others):
    try:
        with warnings.catch_warnings(action="ignore", category=sf.SeirsWarning):
            yield
    except (ValueError, TypeError, sf.IntegrationError, *others) as error:
        if not (is_our_own(error) or isinstance(error, OSError)):
            raise


def test_an_error_from_inside_numpy_is_not_one_of_ours():
    with pytest.raises(ValueError, match="broadcast"), documented():
        sf.minimum(np.ones(2), np.ones(3))
    with documented():
        sf.Histories.random(-1)


@many
@given(cases, st.data(), junk)
def test_any_parameter(case, data, value):
    name = data.draw(st.sampled_from(list(case.model.parameters)))
    with documented():
        assert np.isfinite(
            sf.simulate(case.model.replace(**{name: value}), case.history, 3).y
        ).all()
    with documented():
        assert not np.isnan(list(sf.thresholds(case.model.replace(**{name: value})).values())).any()
    with documented():
        assert (
            len(sf.monte_carlo(case.model, sf.Histories.random(2, 1), 3, parameters={name: value}))
            == 2
        )


@many
@given(
    cases,
    st.sampled_from(
        [
            "t_end",
            "t_eval",
            "tol",
            "step",
            "start",
            "pulse_at_start",
            "history",
            "past",
            "parameters",
            "keep",
            "settle",
            "executor",
        ]
    ),
    junk,
)
def test_any_argument_of_a_run(case, name, value):
    options = {"history": case.history, "t_end": 3, name: value}
    history = options.pop("history")
    if "past" in options:
        history = {**history, case.model.compartments[0]: options.pop("past")}
    if name not in ("parameters", "keep", "settle", "executor"):
        with documented():
            assert np.isfinite(sf.simulate(case.model, history, **options).y).all()
    with documented():
        assert len(sf.monte_carlo(case.model, history, **options).outcome) >= 1


@many
@given(junk, junk)
def test_any_argument_of_the_rest(a, b):
    case = sf.example("zhang-teng-fig2")
    solution, ensemble = (
        sf.simulate(case.model, case.history, 1),
        sf.monte_carlo(case.model, case.history, 1),
    )
    calls = [
        lambda: sf.Histories.random(3, a, b),
        lambda: sf.Histories.random(a),
        lambda: sf.Histories.constant(a),
        lambda: sf.Histories.scaled(a, b),
        lambda: sf.Histories.scaled(case.history, a),
        lambda: sf.Histories.sampled(a, b),
        lambda: solution(a),
        lambda: solution(0, a),
        lambda: solution[a],
        lambda: ensemble.share(a),
        lambda: ensemble.member(a),
        lambda: ensemble.quantiles(a),
        lambda: sf.thresholds(a),
        lambda: sf.critical(case.model, a, b),
        lambda: sf.sweep(case.model, a),
        lambda: sf.example(a),
        lambda: sf.load(a),
        lambda: sf.densities.Gamma(a, b),
        lambda: sf.Pulse(a, b),
        lambda: sf.parameter(low=a, high=b),
    ]
    for call in calls:
        with documented(KeyError, OSError):
            assert call() is not None


@st.composite
def mangled(draw, original):
    data = bytearray(original)
    inserts = st.one_of(
        st.binary(max_size=2),
        st.sampled_from([b",", b";", b'"', b"\n", b"-", b"e9", b"e308", b"[", b"=", b".", b"\0"]),
    )
    for at in draw(st.lists(st.integers(0, len(data) - 1), min_size=1, max_size=3)):
        data[at : at + draw(st.integers(0, 3))] = draw(inserts)
    return bytes(data)


@many
@given(mangled(CLEAN.encode()))
def test_any_table(tmp_path, content):
    (tmp_path / "past.csv").write_bytes(content)
    with documented():
        assert np.isfinite(
            sf.simulate(sf.example("zhang-teng-fig2").model, sf.load(tmp_path / "past.csv"), 1).y
        ).all()


@many
@pytest.mark.filterwarnings("ignore::seirs_fast.SeirsWarning")
@given(mangled(SCENARIO.encode()))
def test_any_scenario(tmp_path, content):
    (tmp_path / "case.toml").write_bytes(content)
    assert main(["simulate", str(tmp_path / "case.toml")]) in (0, 1, 2)


@many
@given(mangled((DATA / "version1" / "solution.npz").read_bytes()))
def test_a_damaged_result_is_refused_or_whole(tmp_path, content):
    (tmp_path / "result.npz").write_bytes(content)
    with documented():
        assert np.array_equal(
            sf.load(tmp_path / "result.npz").y, sf.load(DATA / "version1" / "solution.npz").y
        )
