"""History tables as people really save them."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from declared import declare
from references import FIG2, gap

import seirs_fast as sf

CLEAN = "t,S,E,I,R\n-4,0.5,1,2,0.25\n-2.5,0.75,1,1.5,0\n-1,1,1,1e-3,0.5\n0,1.25,1,2,0.5\n"
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def numbered(header, form):
    return "\n".join([header, *(form.format(n, line) for n, line in enumerate(LINES[1:], 1))])


def beside(name, *cells):
    return "\n".join(f"{line},{cell}" for line, cell in zip(LINES, (name, *cells), strict=True))


VARIANTS = {
    "dates beside t": beside("when", "2020-03-01", "2020-03-02", "2020-03-04", "2020-03-05"),
    "dotted dates beside t": beside("Tag", "01.03.2020", "02.03.2020", "04.03.2020", "05.03.2020"),
    "dates as numbers beside t": beside("date", 20200301, 20200302, 20200304, 20200305),
    "weeks beside t": beside("week", 9, 9, 9, 10),
    "R's NA among remarks": beside("what", "NA", "campaign", "NA", "NA"),
    "remarks with digits": beside("what", "", "2nd campaign", "3", '"a, b"'),
    "a remark of two lines": beside("what", "", '"one\ntwo"', "", ""),
    "stray quotes": beside("what", '"about', "", 'so"', ""),
    "no remarks yet": beside("notes", "", "", "", ""),
    "R's thinned rows": numbered('"t" "S" "E" "I" "R"', '"{}1" {}').replace(",", " "),
    "R's thinned rows, unquoted": numbered("t S E I R", "{}1 {}").replace(",", " "),
    "R's named rows": numbered("t S E I R", "row{} {}").replace(",", " "),
    "R's thinned X": numbered("X," + LINES[0], "{}1,{}"),
    "MATLAB's header": "% A past\n% " + CLEAN.replace(",", " "),
    "a header typed with spaces": "\n".join(["%t S E I R", *LINES[1:]]),
    "day": "Counts by day\n" + CLEAN.replace("t,", "Day,"),
    "weeks beside days": beside("week", 9, 9, 9, 10).replace("t,", "day,"),
    "week": CLEAN.replace("t,", "week,"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": ("Données 2020 \u2013 été\n" + GERMAN.replace("-", "\u2013")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()
    ),
    "excel's hint": "sep=;\n" + GERMAN,
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , ").replace("\n", ",,\n"),
    "a unit between spaces": CLEAN.replace("t,", "t (days since onset),").replace(",", " "),
    "no remarks yet, between spaces": CLEAN.replace("R", "R,notes").replace(",", " "),
    "case": CLEAN.replace("t,S,E,I,R", "T,s,e,i,r"),
    "time": CLEAN.replace("t,", "Time (days),"),
    "title": "The past, t, in days,,\n\n" + CLEAN,
    "numpy's header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "pandas' index": numbered("," + LINES[0], "{},{}"),
    "pandas' index, twice saved": numbered("Unnamed: 0," + LINES[0], "{},{}"),
    "R's write.csv": numbered('"","t","S","E","I","R"', '"{}",{}'),
    "R's write.table": numbered('"t" "S" "E" "I" "R"', '"{}" {}').replace(",", " "),
    "R's X": numbered("X," + LINES[0], "{},{}"),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]),
    "comments": CLEAN.replace("-1,", "# a gap, 2 days\n#-2,1,1,1,1\n-1,"),
    "remarks": numbered(LINES[0] + ",Remarks", "{1},checked"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
}


def run(tmp_path, content):
    path = tmp_path / "past.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sf.simulate(FIG2.model, sf.load(path), 8).y


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(name, tmp_path):
    columns = np.array([line.split(",") for line in LINES[1:]], dtype=float).T
    expected = sf.simulate(
        FIG2.model,
        {key: (columns[0], values) for key, values in zip("SEIR", columns[1:], strict=True)},
        8,
    ).y
    assert np.array_equal(run(tmp_path, VARIANTS[name]), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "an empty file"),
        ("\n".join(LINES[1:]), "line 1: .*needs a header with the column t"),
        (LINES[0], "line 1: .*at least two rows"),
        (CLEAN.replace("0.75", ""), "line 3: S is empty"),
        (CLEAN.replace("0.75", "NA"), "line 3: S must be a number, got 'NA'"),
        (CLEAN.replace("-2.5", "#N/A"), "line 3: t must be a number, got '#N/A'"),
        (CLEAN.replace("0.75", "-0.75"), "line 3: S must not be negative, got -0.75"),
        (CLEAN.replace("0.75", "1e999"), "line 3: S must be finite"),
        (CLEAN.replace("0.75", "0,75"), "line 3: the row has 6 cells"),
        (GERMAN.replace("0,75", "1.250"), "line 3: S is ambiguous"),
        (GERMAN.replace("0,75", "0.75"), "line 3: S must be a number with ','"),
        ("t;S;E;I;R\n-4;1,250;1;1;1\n0;1;1;1;1", "line 2: S is ambiguous"),
        (CLEAN.replace("-1,", "-3,"), "line 4: the times must be in order"),
        (CLEAN.replace("-4,", "-3,"), "line 2: the history of R is too short"),
        ("\n".join(LINES[:-1]), "line 4: the times must run up to 0"),
        (CLEAN.replace("I,R", "I,I"), "line 1: column 5 needs a name of its own"),
        (CLEAN.replace("I,R", "I,Rec"), "line 1: .*unknown compartment 'Rec'"),
        ("t,S,I,R\n-4,1,1,1\n0,1,1,1", "line 1: the history must include E"),
        ("t\tS\tI\n0\t93.250\t880\n4\t92.700\t1.000", "line 2: S is ambiguous"),
        ("t,S,I\n0,950,880\n4,1.700,900", "line 3: S is ambiguous"),
        ("t,S,I\n0.5,950,880\n4.5,1.700,900", "line 3: S is ambiguous"),
        ("t,S,notes\n0,1.125,1.5\n4,2.375,2", "line 2: S is ambiguous"),
        (beside("N", 4, 4, 4, 4), "'N'.*The total follows.*delete the column"),
        (beside("cases", 4, 4, 4, 4), "'cases'.*not a count of new events"),
        ("t,S,E,I,R\n-4,1,5%,1,1\n0,1,6%,1,1", "line 2: E must be a number, got '5%'"),
        ("t,S,E,I,R\n7,9,1,1,1,1\n14,8,1,1,1,1", "line 2: the row has 6 cells"),
        ("t,S,I\n0,10,000,10\n1,9,980,20", "line 2: .*a thousands separator"),
        ("t S I\n0 10 000 10\n1 9 980 20", "line 2: .*a thousands separator"),
        ("year,week,S\n2019,52,1\n2020,1,1", "one column, got year and week"),
        ("day of year,S,I\n1,990,10\n2,980,20", "needs a header .*'day of year,S,I'"),
        ("time step\tS\tI\n1\t990\t10\n2\t980\t20", "line 1: .*needs a header"),
        (CLEAN.replace("0.75", "10\u00b3"), r"line 3: S must be a number, got '10\^3'"),
        (b"PK\x03\x04\x00\x00\x01" * 40, "not a text file"),
    ],
)
def test_what_cannot_be_read_gets_the_line_and_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(tmp_path, content)


def test_thousands_separators_count_where_the_file_proves_them(tmp_path):
    (tmp_path / "past.csv").write_text("t;S\n-1;1.234,5\n0;2.000\n")
    assert list(sf.load(tmp_path / "past.csv")["S"][1]) == [1234.5, 2000]


@pytest.mark.parametrize(
    ("text", "span", "doubt"),
    [
        ("t,S,I\n1,1,990,100\n2,2,980,110", 1, None),
        ("t,S,I\n0,0,990,100\n1,7,980,110", 7, None),
        ("t S I (in persons)\n0 990 100\n1 980 110", 1, None),
        ("t S I # persons\n0 990 100\n1 980 110", 1, None),
        ("t,S,I\n1,9,980,110\n2,8,990,100", 1, "thousands separators"),
        ("t S I measure\n0 990 100\n1 980 110", 1, "measure is taken to have none"),
        ("day,S,I\n30,980,110\n1,990,100", 29, "start again.*read as newest first"),
        ("year,S,I\n00,990,100\n99,980,110", 99 * 365.25, "line 3: .* either side of 2000"),
        ("year,S,I\n0,990,100\n99,980,110", 99 * 365.25, None),
        ("date,S,I\n13/01/70,990,100\n13/01/25,980,110", 55 * 365 + 14, None),
        ("date,S,I\n15-Jan-18,990,100\n15-Jan-19,980,110", 365, "could be year first"),
        ("date,S,I\n20-Feb-01,990,100\n20-Mar-01,980,110", 28, "as 01 February 2020"),
    ],
)
def test_a_table_with_a_second_reading_keeps_the_usual_one(text, span, doubt, tmp_path):
    (tmp_path / "past.csv").write_text(text)
    with pytest.warns(UserWarning, match=doubt) if doubt else contextlib.nullcontext():
        table = sf.load(tmp_path / "past.csv", time_unit="day")
    assert np.array_equal(table["S"], [[-span, 0], [990, 980]])
    assert list(table["I"][1]) == [100, 110]


def test_names_in_brackets_keep_their_columns(tmp_path):
    (tmp_path / "past.csv").write_text("t [S] [SI]\n0 9 1\n1 8 2\n")
    assert list(sf.load(tmp_path / "past.csv")["[SI]"][1]) == [1, 2]


def test_a_spiky_table_never_gives_a_negative_past():
    model = declare(lambda t, x, past: {"u": 0, "y": sf.minimum(past(6).u + 1e-15, 0)}, "u y")
    solution = sf.simulate(
        model, {"u": (np.arange(-6, 1), [0, 0, 9, 0, 0, 1e-3, 0]), "y": 0}, 6, step=0.01
    )
    assert not solution["y"].any()


@pytest.mark.parametrize("order", ["as written", "reversed", "sorted newest first"])
def test_a_written_run_is_the_next_runs_history(order, tmp_path):
    path = tmp_path / "run.csv"
    sf.simulate(FIG2.model, FIG2.history, 18, tol=1e-10).save(path)
    header, *rows = path.read_text().splitlines()
    rows = {"as written": rows, "reversed": rows[::-1]}.get(order) or sorted(
        rows, key=lambda row: -float(row.split(",")[0])
    )
    path.write_text("\n".join([header, *rows]))
    times, whole = np.linspace(0, 2, 9), sf.simulate(FIG2.model, FIG2.history, 20, tol=1e-9)
    assert gap(sf.simulate(FIG2.model, sf.load(path), 2)(times), whole(18 + times)) < 1e-6


def times_in(tmp_path, column, unit):
    name, *cells = column.split("|")
    (tmp_path / "past.csv").write_text("\n".join([f"{name};S", *(f"{cell};1" for cell in cells)]))
    return sf.load(tmp_path / "past.csv", time_unit=unit)["S"][0].tolist()


@pytest.mark.parametrize(
    ("column", "unit", "gap"),
    [
        ("date|2020-02-28|2020-02-29|2020-03-01", "day", 1),
        ("|2020-03-15|2020-03-08|2020-03-01", "weeks", 1),
        ("reported|2021-02-27|2021-02-28|2021-03-01", "year", 1 / 365.25),
        ("t|2020-03-29T01:00+01:00|2020-03-29T03:00+02:00|2020-03-29T02:00Z", "hour", 1),
        ("date|28.02.2020|29.02.2020|01.03.2020", "day", 1),
        ("date|2/28/20 6:00|2/28/20 18:00|2/29/20 6:00", "day", 0.5),
        ("date|28FEB2020|29FEB2020|01MAR2020", "day", 1),
        ("date|February 28, 2020|February 29, 2020|March 1, 2020", "day", 1),
        ("date|28-Feb-20|29-Feb-20|01-Mar-20", "day", 1),
        ("date|01-Jan-18|01-Jan-19|01-Jan-20", "year", 1),
        ("date|15-Jan-20|15-Feb-20|15-Mar-20", "month", 1),
        ("date|20-Feb-28|20-Mar-06|20-Mar-13", "week", 1),
        ("date|13/01/70|13/01/10|13/01/50", "year", 40),
        ("date|30/12/68|31/12/68|01/01/69", "day", 1),
        ("date|2020-01-01|2020-02-01|2020-03-01", "month", 1),
        ("month|2019-12|2020-01|2020-02", "year", 1 / 12),
        ("time|20200228|20200229|20200301", "day", 1),
        ("time|28022020|29022020|1032020", "day", 1),
        ("time|201951|201952|202001", "day", 7),
        ("time|201911|201912|202001", "month", 1),
        ("epiweek|201452|201453|201501", "week", 1),
        ("epiweek|201551|201552|201601", "week", 1),
        ("week|2015-W52|2015-W53|2016-W01", "week", 1),
        ("date|43891|43898|43905", "week", 1),
        ("time|1612010100|1612096500|1612182900", "day", 1),
        ("time|1612010100|1612011000|1612011900", "hour", 0.25),
        ("time|2020030100|2020030112|2020030200", "day", 0.5),
        ("time|1583020800|1583107200|1583193600", "day", 1),
    ],
)
def test_dates_are_read_in_the_models_unit_and_only_with_it(column, unit, gap, tmp_path):
    assert times_in(tmp_path, column, unit) == pytest.approx([-2 * gap, -gap, 0])
    with pytest.raises(ValueError, match=r"line 2: .* look like dates.*time_unit"):
        times_in(tmp_path, column, None)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("date|01/03/2020|02/03/2020|03/03/2020", "01 March 2020 or 03 January 2020"),
        ("week|52|1|2", "line 3: week seems to start again, at 1 after 52"),
        ("year|98|99|00", "line 4: year seems to start again"),
        ("month|11|12|1", "line 4: month seems to start again"),
        ("time|202001|202002|202003", "a week or a month"),
        ("date|2021-02-27|2021-02-28|2021-02-29", "line 4: date must be a date"),
        ("date|2021-02-27|2021-02-25|2021-02-28", "got 2021-02-25 after 2021-02-27"),
        ("time|200228|200229|200301", "a code that is not known"),
        ("time|2019.51|2019.52|2020.01", "a code that is not known"),
        ("week|2020.08|2020.09|2020.10", "a code that is not known"),
        ("month|2020.01|2020.02|2020.03", "a code that is not known"),
        ("year|2009/10|2010/11|2011/12", "holds seasons"),
        ("date|2020-03-01 10.30|2020-03-01 11.00", "must be a date"),
        ("time|2019364|2019365|2020001", "a code that is not known"),
        ("time|20193|20194|20201", "a code that is not known"),
    ],
)
def test_dates_that_are_not_clear_get_a_message(column, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        times_in(tmp_path, column, "day")


def test_plain_times_stay_numbers_and_a_named_unit_is_converted(tmp_path):
    assert times_in(tmp_path, "t|36500|36501|36510", None) == [-10, -9, 0]
    assert times_in(tmp_path, "year|2018|2019|2020", None) == [-2, -1, 0]
    assert times_in(tmp_path, "week|1|2|3", "day") == [-14, -7, 0]
    assert times_in(tmp_path, "week|52|51", "day") == [-7, 0]
    assert times_in(tmp_path, "Time (h)|0|12|24", "day") == [-1, -0.5, 0]
    with pytest.raises(ValueError, match="time_unit names an unknown unit 'fortnight'"):
        times_in(tmp_path, "week|1|2|3", "fortnight")


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("t (min)", 1 / 1440),
        ("t [s]", 1 / 86400),
        ("t (mo)", 365.25 / 12),
        ("time (in h)", 1 / 24),
        ("t (weeks since day 0)", 7),
        ("t (number of weeks)", 7),
        ("date (day of year)", 1),
    ],
)
def test_the_unit_in_a_name_is_the_one_that_it_counts(name, days, tmp_path):
    assert times_in(tmp_path, f"{name}|1|2", "day") == pytest.approx([-days, 0])


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        ("date,S\n2020,1\n2020.25,1", "day", "no known form of date, so 1 is taken to be one day"),
        ("date,S\n2020,1\n2020.25,1", None, "no known form of date"),
        ("date,S\n2020.01,1\n2020.02,1", "year", "no known form of date"),
        ("timestamp,S\n0,1\n3600,1", "day", "no known form of date"),
        ("t (fortnights),S\n0,1\n1,1", "day", "a unit that is not known"),
        ("t (10 days),S\n0,1\n1,1", "day", "a unit that is not known"),
        ("date,S\n210315,1\n210316,1", "day", "a year and a week, but could be days"),
        ("date,hour,S\n2020-03-01,0,5\n2020-03-01,12,6\n2020-03-02,0,7", "day", "hour differs"),
        ("region,t,S\nA,0,5\nB,0,50\nA,1,6\nB,1,60", None, "line 3: .*every time does"),
        ("t,S,I\n1,950,3,1\n2,940,4,2\n3,910,5,3", None, "taken for a row name"),
    ],
)
def test_a_doubtful_reading_of_the_times_gets_a_warning(content, unit, message, tmp_path):
    (tmp_path / "past.csv").write_text(content)
    with pytest.warns(sf.SeirsWarning, match=message):
        sf.load(tmp_path / "past.csv", time_unit=unit)


def test_fractions_that_are_clear_get_no_warning(tmp_path):
    assert times_in(tmp_path, "date|2020|2020.25|2020.5", "year") == [-0.5, -0.25, 0]
    assert times_in(tmp_path, "week|2020.25|2020.5", "day") == [-1.75, 0]


@pytest.mark.parametrize(
    "names",
    ["t y", "t time", "time T", "day date", "=1+1 -y", "@a 'b", "S\u2081 a,b", "notes x", "1 #"],
)
def test_any_names_stay_text_and_reload(names, tmp_path):
    first, second = names.split()
    model = declare(lambda t, x, past: {first: 1, second: 2}, names)
    solution = sf.simulate(model, {first: 1, second: 3}, 1)
    solution.save(tmp_path / "run.csv")
    assert not any(name[0] in "=+-@" for name in pd.read_csv(tmp_path / "run.csv"))
    assert len(solution.to_xarray()) == 2
    for history in (sf.load(tmp_path / "run.csv"), solution.to_pandas()):
        assert sf.simulate(model, history, 1)(1) == pytest.approx([3, 7])


FRAME = pd.DataFrame([map(float, line.split(",")) for line in LINES[1:]], columns=list("tSEIR"))
DATES = pd.date_range("2020-03-01", periods=4)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("t"),
        FRAME.set_index("t").rename_axis(None)[::-1],
        FRAME.rename(columns={"t": "day", "S": "s"}).convert_dtypes(),
        FRAME.assign(date=DATES, notes=["a", None, None, "b"]),
        FRAME.set_index(DATES),
        FRAME.assign(E=pd.Series([np.int64(1)] * 4, dtype=object)),
    ],
)
def test_a_data_frame_is_a_history(frame, tmp_path):
    expected = run(tmp_path, CLEAN)
    assert np.array_equal(sf.simulate(FIG2.model, frame, 8).y, expected)
    assert sf.monte_carlo(FIG2.model, frame, 8).final["I"] == pytest.approx(expected[2, -1], 1e-5)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.drop(columns="t"), "needs its times in a column"),
        (FRAME.drop(columns="t").set_index(DATES), "look like dates.*Timedelta"),
        (FRAME.assign(t=DATES - DATES[-1]), "t must be a finite number.*Timedelta"),
        (FRAME.assign(S=[1, None, 1, 1]), "row 1: S must be a finite number"),
        (FRAME.assign(S="1.250"), "row 0: S must be a finite number, got '1.250'"),
        (FRAME.assign(N=4), "delete the column"),
        (FRAME[:1], "at least two rows"),
    ],
)
def test_a_data_frame_that_is_no_history_says_why(frame, message):
    with pytest.raises(ValueError, match=message):
        sf.simulate(FIG2.model, frame, 8)
