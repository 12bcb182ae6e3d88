"""History tables as people really save them."""

import numpy as np
import pytest
from references import FIG2, gap

import seirs_fast as sf

CLEAN = "t,S,E,I,R\n-4,0.5,1,2,0.25\n-2.5,0.75,1,1.5,0\n-1,1,1,1e-3,0.5\n0,1.25,1,2,0.5\n"
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def numbered(header, form):
    return "\n".join([header, *(form.format(n, line) for n, line in enumerate(LINES[1:], 1))])


VARIANTS = {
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
        (b"PK\x03\x04\x00\x00\x01" * 40, "not a text file"),
    ],
)
def test_what_cannot_be_read_gets_the_line_and_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(tmp_path, content)


def test_thousands_separators_count_where_the_file_proves_them(tmp_path):
    (tmp_path / "past.csv").write_text("t;S\n-1;1.234,5\n0;2.000\n")
    assert list(sf.load(tmp_path / "past.csv")["S"][1]) == [1234.5, 2000]


def test_a_spiky_table_never_gives_a_negative_past():
    from declared import declare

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
