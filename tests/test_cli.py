import json
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from references import FIG2, THRESHOLDS, TRAJECTORIES

import seirs_fast as sf
from seirs_fast.cli.main import main

DECLARED = Path(__file__).with_name("declared.py")
SCENARIO = """model = "ZhangTeng2008"
t_end = 8
[parameters]
A = 1
b = 0.2
beta = 0.6
epsilon = 0.1
alpha = 0.2
gamma = 0.1
eta = 0.1
theta = 0.2
tau = 4
[history]
S = 1
E = 1
I = 2
R = 0.3
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(words, code=0):
        try:
            assert main(words.split()) == code
        except SystemExit as stop:
            assert stop.code == code
        return capsys.readouterr()

    return run


def test_the_main_job(cli):
    out, err = cli("montecarlo zhang-teng-fig2 --members 2e3 --seed 1 --progress")
    for words in (
        "persistent  100.0000%",
        "95% interval",
        "R0 = 1.63533",
        "Error reached",
        "members per second",
        sf.build_info()["isa"],
    ):
        assert words in out
    assert "100%" in err
    assert Path("montecarlo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
@pytest.mark.parametrize("name", sf.examples())
def test_a_scenario_from_init_runs_like_its_example(cli, name):
    assert name in cli("list").out
    cli(f"init {name} --out case.toml")
    assert (
        cli("simulate case.toml --t-end 5 --json").out
        == cli(f"simulate {name} --t-end 5 --json").out
    )


def test_simulate_writes_tables_results_and_pictures(cli):
    cli("simulate zhang-teng-fig2 --t-end 100 --out run.csv --plot run.svg --log")
    cli(
        "simulate zhang-teng-fig2 --set theta=0.7 --set t_end=9 --out "
        "run.npz --plot run.pdf --phase S I"
    )
    expected = [values[-1] for values in TRAJECTORIES["zhang-teng-fig2"]["y"].values()]
    assert np.loadtxt("run.csv", delimiter=",", skiprows=1)[-1] == pytest.approx(
        [100, *expected], abs=3e-6
    )
    assert (sf.load("run.npz").model.theta, sf.load("run.npz").t[-1]) == (0.7, 9)
    assert "<svg" in Path("run.svg").read_text()
    assert Path("run.pdf").read_bytes().startswith(b"%PDF")


def test_a_scenario_may_have_a_bom_crlf_and_a_table_beside_it(cli):
    Path("study").mkdir()
    Path("study/past.csv").write_text("t;s;i;r\n-4;1;2;0,3\n0;1;2;0,3\n")
    text = SCENARIO.partition("S = 1")[0] + 'file = "past.csv"\nE = 1\n'
    Path("study/case.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    expected = sf.simulate(FIG2.model, {"S": 1, "E": 1, "I": 2, "R": 0.3}, 8)(8)
    assert list(
        json.loads(cli("simulate study/case.toml --json").out)["final"].values()
    ) == pytest.approx(expected)


def test_thresholds_and_sweep(cli):
    case = THRESHOLDS["zhang-teng-fig2"]
    found = json.loads(
        cli(
            "thresholds zhang-teng-fig2 --critical theta --json --out found.csv --plot found.png"
        ).out
    )
    assert (found["R0"], found["critical"]["theta"]) == pytest.approx(
        (case["R0"], case["critical"]["theta"])
    )
    assert (
        "R0 = 1 at theta = 0.69182" in cli("thresholds zhang-teng-fig2 --critical theta=0.5:1").out
    )
    swept = json.loads(
        cli(
            "sweep zhang-teng-fig2 --vary theta=0.2:0.8:3 --vary tau=4,5 "
            "--json --out map.csv --plot map.png"
        ).out
    )
    assert swept["R0"][0][0] == pytest.approx(case["R0"])
    assert len(Path("map.csv").read_text().splitlines()) == 7
    assert "persistent" in cli("sweep zhang-teng-fig2 --vary theta=0.2,0.8").out


def test_a_users_own_model(cli):
    Path("case.toml").write_text('model = "PulsedSIR"\nt_end = 2\n[parameters]\np = 0.4\n')
    assert "--model file.py:Class" in cli("thresholds case.toml", 2).err
    assert (
        "p = 0.5312867"
        in cli(f"thresholds case.toml --model {DECLARED}:PulsedSIR --critical p").out
    )
    cli(
        f"montecarlo case.toml --model {DECLARED}:PulsedSIR --members 9 "
        "--tol 1e-4 --out members.csv"
    )
    assert len(Path("members.csv").read_text().splitlines()) == 10
    Path("broken.py").write_text("import seirs_fast\nnonsense\n")
    assert (
        "broken.py, line 2: NameError" in cli("simulate case.toml --model broken.py:Model", 2).err
    )


@pytest.mark.parametrize(
    ("words", "scenario", "message"),
    [
        ("simulate zhang-teng-fig3", None, "Did you mean"),
        ("simulate missing.toml", None, "missing.toml: No such file"),
        ("simulate zhang-teng-fig2 --set theta=60", None, "For 60%, pass 0.6"),
        ("simulate zhang-teng-fig2 --set theta=0,7", None, "theta must be a number"),
        ("simulate zhang-teng-fig2 --set theta", None, "NAME=VALUE"),
        ("simulate zhang-teng-fig2 --t-end 1e18", None, "limit"),
        ("simulate zhang-teng-fig2 --out run.xlsx", None, ".csv or .npz"),
        (
            "montecarlo zhang-teng-fig2 --members 1e11 --keep summary --out no/where.npz",
            None,
            "Cannot write no/where.npz",
        ),
        ("montecarlo zhang-teng-fig2 --members many", None, "whole number"),
        ("thresholds wang-chen", None, "no infection"),
        ("sweep zhang-teng-fig2 --vary theta=0:1", None, "LOW:HIGH:COUNT"),
        ("frobnicate", None, "invalid choice"),
        ("simulate case.toml", ("t_end", "tend"), "Did you mean 't_end'"),
        ("simulate case.toml", ("beta", "betta"), "Did you mean 'beta'"),
        ("simulate case.toml", ("[history]", "[histroy]"), "Did you mean 'history'"),
        ("simulate case.toml", ("Teng", "Tang"), "Did you mean 'ZhangTeng2008'"),
        ("simulate case.toml", ("0.6", "0,6"), "line 6"),
        ("simulate case.toml", ("0.6", "\"__import__('os')\""), "beta must be a number"),
        ("simulate case.toml", ("R = 0.3", "R = 0.3\ntol = 1e-8"), "Move it above"),
        ("simulate case.toml", ("t_end = 8", "format_version = 2"), "Upgrade"),
        ("init zhang-teng-fig2 --out case.toml", ("", ""), "exists"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_2(cli, words, scenario, message):
    if scenario:
        Path("case.toml").write_text(SCENARIO.replace(*scenario))
    out, err = cli(words, 2)
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err


def test_reproduce_draws_every_figure_without_a_display(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "seirs_fast", "reproduce", "figures"],
        cwd=tmp_path,
        env={"HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()},
        check=True,
    )
    assert (
        len([path for path in (tmp_path / "figures").glob("*.png") if path.stat().st_size > 10_000])
        == 5
    )


@pytest.mark.parametrize("words", ["--set seed={}", "--seed {}", "--set seed={}.0", "--seed {}e0"])
def test_a_long_seed_keeps_every_digit(cli, words):
    seed = 123456789012345678
    out = cli(f"montecarlo zhang-teng-fig2 --members 2 --t-end 1 --json {words.format(seed)}").out
    assert json.loads(out)["seed"] == seed


def test_a_scenario_gives_the_unit_for_a_table_of_dates(cli):
    Path("past.csv").write_text("date,S,E,I,R\n2020-02-02,1,1,2,0.3\n2020-03-01,1,1,2,0.3\n")
    text = SCENARIO.partition("S = 1")[0] + 'file = "past.csv"\n'
    Path("case.toml").write_text(text)
    assert "time_unit" in cli("simulate case.toml", 2).err
    Path("case.toml").write_text('time_unit = "month"\n' + text)
    assert "too short" in cli("simulate case.toml", 2).err
    Path("case.toml").write_text('time_unit = "week"\n' + text)
    Path("plain.toml").write_text(SCENARIO)
    assert cli("simulate case.toml").out == cli("simulate plain.toml").out


def test_no_flag_for_a_picture_is_ignored_in_silence(cli):
    assert "Wrote phase.png" in cli("simulate zhang-teng-fig2 --t-end 9 --phase S I").err
    assert "--phase names an unknown" in cli("simulate zhang-teng-fig2 --phase S Q", 2).err
    with warnings.catch_warnings(action="default"):
        assert "--log has no effect" in cli("simulate zhang-teng-fig2 --t-end 9 --log").err


def test_near_comes_from_the_scenario_or_a_flag(cli):
    Path("closed.py").write_text(
        "import seirs_fast as sf\n"
        "class SIR(sf.Model):\n"
        "    compartments, infectious, transmission = ('S', 'I', 'R'), ('I',), ('beta',)\n"
        "    beta: float = 3\n"
        "    def rates(self, t, x, past):\n"
        "        new = self.beta * x.S * x.I / sum(x)\n"
        "        return {'S': -new, 'I': new - x.I, 'R': x.I}\n"
    )
    Path("case.toml").write_text("t_end = 1\nnear = { S = 80, R = 20 }\n")

    def result(command, flags=""):
        return json.loads(cli(f"{command} case.toml --model closed.py:SIR --json {flags}").out)

    assert result("montecarlo", "--members 2")["R0"] == pytest.approx(2.4)
    found = result("thresholds", "--near R=80 --critical beta --plot R0.png")
    assert (found["R0"], found["critical"]["beta"]) == pytest.approx((1.5, 2))
    assert result("sweep", "--vary beta=1,2 --near S=20")["R0"] == pytest.approx([0.5, 1])
    assert "unknown compartment" in cli("montecarlo zhang-teng-fig2 --near Q=1", 2).err


def test_diagram_says_which_options_it_does_not_use(cli):
    words = "diagram zhang-teng-fig2 --vary theta=0.1,0.2 --t-end 200 --random 1"
    with warnings.catch_warnings(action="always"):
        assert "does not use" not in cli(words).err
        said = cli(words + " --set start={I=0.1} --set ranges={I=[0,1]}").err
    assert "diagram does not use start or ranges" in said
