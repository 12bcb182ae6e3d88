import functools
import json
import operator
import pickle

import numpy as np
import pytest
from declared import WaningSIR, declare
from references import DATA, FIG2, TRAJECTORIES, everything, gap
from scipy import stats
from stored_model import StoredSEIRS, StoredSIS

import seirs_fast as sf
from seirs_fast.cli.main import main
from seirs_fast.files.archive import read_archive, write_archive
from seirs_fast.files.manifest import check_record

VERSION_1 = DATA / "version1"


@pytest.fixture
def reloaded(tmp_path):
    def through_disk(result):
        result.save(tmp_path / "first.npz")
        sf.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
        return sf.load(tmp_path / "second.npz")

    return through_disk


@pytest.mark.parametrize("t_end", [1, 12])
@pytest.mark.parametrize("options", [{}, {"t_eval": [0.5], "step": 0.01}])
def test_a_solution_round_trips_and_can_be_continued(reloaded, t_end, options):
    solution = sf.simulate(FIG2.model, FIG2.history, t_end, **options)
    copy = reloaded(solution)
    assert (copy.model, copy.steps, repr(copy.error)) == (
        solution.model,
        solution.steps,
        repr(solution.error),
    )
    assert np.array_equal(copy.y, solution.y)
    assert np.array_equal(copy(t_end, side="right"), solution(t_end, side="right"))
    later, expected = (
        sf.simulate(FIG2.model, start, 20, t_eval=[13, 20], tol=1e-9).y
        for start in (copy, solution)
    )
    assert gap(later, expected) < 1e-8


def test_an_orbit_round_trips_with_its_periodic_past(reloaded):
    model = sf.example("gao-seir-endemic").model.replace(omega=4.7)
    orbit = sf.infection_free(model)
    assert gap(sf.simulate(model, reloaded(orbit), 6)(6)[0], orbit(2)[0], 1) < 1e-6


STEP = {**FIG2.history, "R": lambda u: 0.5 if u > -1.3 else 0.1}


@pytest.mark.parametrize("keep", ["members", "summary"])
@pytest.mark.parametrize(
    ("histories", "options"),
    [
        (
            sf.Histories.random(40, seed=2**100, ranges={"I": (0, 1)}),
            {"parameters": {"beta": stats.uniform(0.5, 0.1)}},
        ),
        (
            sf.Histories.scaled(STEP, {"R": np.linspace(0.5, 1, 40)}),
            {"start": {"I": np.arange(40) / 20}},
        ),
        (
            sf.Histories.sampled(
                [-4, -1, 0], {"S": 1, "E": [1, 2, 1], "I": 1, "R": np.ones((40, 3))}
            ),
            {},
        ),
    ],
)
def test_an_ensemble_round_trips_with_its_members(reloaded, histories, options, keep):
    ensemble = sf.monte_carlo(FIG2.model, histories, 9, t_eval=[3, 9], keep=keep, **options)
    copy = reloaded(ensemble)
    assert (repr(copy), copy.seed, copy.model) == (repr(ensemble), ensemble.seed, ensemble.model)
    assert np.array_equal(copy.quantiles([0.2, 0.9]), ensemble.quantiles([0.2, 0.9]))
    assert keep == "summary" or everything(copy) == everything(ensemble)
    assert gap(copy.member(7).y, ensemble.member(7).y) < 1e-6


def test_densities_and_users_classes_come_back(reloaded):
    class SavedSIR(WaningSIR):
        """The manual defines a WaningSIR too, and of two equal classes the later one is taken."""

    gamma = sf.example("xu-yang-endemic").model.replace(
        density=sf.densities.Gamma(2, 3), saturate_delayed=True
    )
    for model in (gamma, SavedSIR(beta=1.5)):
        assert reloaded(sf.monte_carlo(model, sf.Histories.random(2), 1)).model == model


def test_a_result_opens_without_its_models_code(reloaded):
    model = sf.example("xu-yang-endemic").model.replace(density=lambda s: 1 + s)
    solution = sf.simulate(model, {"S": 0.5, "I": 0.05}, 5)
    copy = pickle.loads(pickle.dumps(reloaded(solution)))
    assert np.array_equal(copy["I"], solution["I"])
    assert copy.model.beta == 1.2
    assert sf.simulate(model, copy, 6).steps > copy.steps
    with pytest.raises(ValueError, match="holds no code"):
        sf.simulate(copy.model, copy, 6)


def test_a_class_of_the_same_name_with_other_equations_is_not_taken(reloaded):
    wanted, other = declare(lambda t, x, past: {"y": 1}), declare(lambda t, x, past: {"y": 2})
    assert sf.simulate(reloaded(sf.simulate(wanted, {"y": 0}, 1)).model, {"y": 0}, 1)["y"][
        -1
    ] == pytest.approx(1)
    assert other != wanted


def test_version_1_files_still_open(capsys):
    case = TRAJECTORIES["zhang-teng-fig2"]
    expected = np.array([values[0:3:2] for values in case["y"].values()])
    solution, ensemble = sf.load(VERSION_1 / "solution.npz"), sf.load(VERSION_1 / "ensemble.npz")
    assert solution.model == ensemble.model == FIG2.model
    for values in (solution.y, ensemble.y[0], ensemble.member(0).y):
        assert values == pytest.approx(expected, abs=3e-6)
    assert main(["simulate", str(VERSION_1 / "scenario.toml"), "--t-end", "12", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["final"].values()) == pytest.approx(
        expected[:, 1], abs=3e-6
    )


def test_a_version_1_result_of_a_declared_model_keeps_its_class():
    solution, ensemble, simple = (
        sf.load(VERSION_1 / f"declared_{name}.npz")
        for name in ("solution", "ensemble", "one_pulse")
    )
    assert (solution.model, ensemble.model) == (StoredSEIRS(beta=2.5), StoredSEIRS())
    for member in (0, 5):
        assert ensemble.member(member).y == pytest.approx(ensemble.y[member], abs=1e-6)
    whole = sf.simulate(solution.model, {"S": 0.7, "I": lambda u: 0.1 + 0.02 * u, "R": 0.1}, 4)
    assert sf.simulate(solution.model, solution, 4)(4) == pytest.approx(whole(4), abs=2e-6)
    assert simple.model == StoredSIS()
    logistic = 0.5 / (1 + 4 * np.exp(-3))
    assert sf.simulate(simple.model, simple, 3)(3)[1] == pytest.approx(logistic, abs=1e-6)


def test_a_stored_seed_still_gives_the_stored_members():
    ensemble, summary = sf.load(VERSION_1 / "random.npz"), sf.load(VERSION_1 / "summary.npz")
    for member in range(12):
        assert summary.member(member).y == pytest.approx(ensemble.y[member], abs=1e-6)
    assert np.asarray(summary.quantiles(0.5)) == pytest.approx(
        np.median(ensemble.y, axis=0), rel=0.004
    )


def test_a_truncated_foreign_or_newer_file_gets_a_clear_error(tmp_path):
    path, whole = tmp_path / "result.npz", (VERSION_1 / "solution.npz").read_bytes()
    for size in (0, 3, 200, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            sf.load(path)
    np.savez(path, manifest=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a saved result"):
        sf.load(path)
    np.savez(path, manifest=json.dumps({"format_version": 2, "package_version": "9.0"}))
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        sf.load(path)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    path, solution = tmp_path / "result.npz", sf.simulate(FIG2.model, FIG2.history, 1)
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="disk full"):
        solution.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [
        ("result.npz", b"old")
    ]


def places_in(value, path=()):
    yield path
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            if key not in ("E", "R"):  # these repeat S and I
                yield from places_in(value[key], (*path, key))


@pytest.mark.parametrize("name", ["solution", "declared_solution", "ensemble", "summary"])
def test_a_value_of_the_wrong_type_is_refused_on_loading(name):
    record = read_archive(VERSION_1 / f"{name}.npz")
    check_record(record)
    for *path, last in list(places_in({key: record[key] for key in list(record)[2:]}))[1:]:
        parent = functools.reduce(operator.getitem, path, record)
        right = parent[last]
        if path == ["model", "parameters"] and name == "declared_solution":
            continue  # a user's parameter may be anything
        for wrong in ("text", [[1]], {"a": 1}, 1.5, np.array(["a"]), np.zeros((1, 1, 1, 1))):
            is_alike = type(wrong) is type(right) and not isinstance(right, np.ndarray)
            if not (is_alike or (right is None and last in ("step", "equations"))):
                parent[last] = wrong
                with pytest.raises((TypeError, ValueError), match=r"must|missing|unknown"):
                    check_record(record)
        parent[last] = right


def test_the_wrong_entry_is_named_and_counters_outlive_their_class(tmp_path):
    record, path = read_archive(VERSION_1 / "declared_solution.npz"), tmp_path / "result.npz"
    write_archive(path, {**record, "steps": "many"})
    with pytest.raises(ValueError, match=r"damaged.*steps must be a whole number, got 'many'"):
        sf.load(path)
    write_archive(path, {**record, "model": {**record["model"], "name": "Gone", "counters": ["R"]}})
    sf.load(path).save(path)
    assert sf.load(path).model.counters == ("R",)


@pytest.mark.parametrize("age", [0, 0.3, 0.7])
def test_a_stored_function_may_rise_from_nothing(reloaded, age):
    model = declare(lambda t, x, past: {"y": past(1).y})
    ensemble = sf.monte_carlo(model, {"y": lambda u: np.where(u < -age, 0, 1)}, 1)
    assert reloaded(ensemble).member(0)([0, 1])[0] == pytest.approx([1, 1 + age])


def test_a_stored_function_reaches_as_far_as_a_varying_delay_read_it(reloaded):
    model = declare(lambda t, x, past: {"y": past(1 + t / 2).y})
    member = reloaded(sf.monte_carlo(model, {"y": np.exp}, 1)).member(0)
    assert member(1)[0] == pytest.approx(1 + 2 * (np.exp(-0.5) - np.exp(-1)))


class OnDates(sf.Model):
    compartments = ("y",)

    dates: tuple

    def rates(self, t, x, past):
        return {"y": 0}

    def pulses(self):
        return [sf.Pulse(lambda x: {"y": 2 * x.y}, at=self.dates)]


@pytest.mark.parametrize("dates", [range(1, 4), list(np.arange(1, 4))])
def test_a_model_comes_back_with_a_range_or_numpy_integers(reloaded, dates):
    run = reloaded(sf.simulate(OnDates(dates), {"y": 1}, 1.5))
    assert sf.simulate(run.model, run, 4)(4)[0] == 8


def _waiting(size=1000.0, carriers=("I",), cut=0.5, is_free=False):
    class Waiting(sf.Model):
        compartments = ("S", "I", "seen")
        counters = ("seen",)
        infectious, population, scale_free = carriers, size, is_free

        def rates(self, t, x, past):
            seen = past.integral(lambda y: y.I, 2, density=lambda s: 1.0 if s < cut else 0.0)
            return {"S": 0, "I": 0, "seen": seen}

    return Waiting()


@pytest.mark.parametrize(
    "change", [{"size": 1e6}, {"carriers": ("S",)}, {"cut": 0.51}, {"is_free": True}]
)
def test_a_class_that_differs_beyond_its_nodes_is_not_taken(reloaded, change):
    model, changed = _waiting(), _waiting(**change)
    copy = reloaded(sf.monte_carlo(model, sf.Histories.random(2, seed=1), 1, step=0.1))
    assert type(copy.model) is type(model)
    assert copy.member(0)(1)[:2].sum() == pytest.approx(1000)
    # A given history owes nothing to the population, so the latest class will do.
    copy = reloaded(sf.simulate(model, {"S": 1, "I": 1}, 1, step=0.1))
    assert type(copy.model) is type(model if "cut" in change else changed)


@pytest.mark.parametrize("varies", [0, 1e-9])
@pytest.mark.parametrize("t_start", [0, 3])
def test_a_history_that_has_changed_since_its_run_is_not_read_again(reloaded, varies, t_start):
    class Echo(sf.Model):
        compartments = ("I",)

        def rates(self, t, x, past):
            return {"I": past(2 + varies * x.I).I}

    level, t_end = 1.0, t_start + 1
    history = {"I": lambda u: level + 0 * u}
    run = sf.simulate(Echo(), history, t_start + 0.5, t_start=t_start)
    ensemble = sf.monte_carlo(Echo(), history, t_end, t_start=t_start)
    level = 10.0
    with pytest.raises(ValueError, match=r"gave in the run, 1 at u = 0, got 10"):
        ensemble.member(0)
    with pytest.raises(ValueError, match="history of I"):
        sf.simulate(Echo(), run, t_end)
    with pytest.warns(sf.SeirsWarning, match="only its value at the start"):
        copy = reloaded(ensemble)
    assert copy.final["I"] == pytest.approx([2])
    with pytest.raises(ValueError, match="too short"):
        copy.member(0)
    level = 1.0
    assert sf.simulate(Echo(), run, t_end)(t_end) == pytest.approx([2])
    assert ensemble.member(0)(t_end) == pytest.approx([2])


def test_times_that_a_user_rescales_in_place_reach_no_later_run_or_file(reloaded):
    model = FIG2.model.replace(tau=4)
    ensemble = sf.monte_carlo(model, FIG2.history, 10, t_eval=[5, 10])
    ensemble.t /= 365
    assert ensemble.member(0).t.tolist() == reloaded(ensemble).t.tolist() == [5, 10]
    first = sf.simulate(model, FIG2.history, 9)
    for run in (first, sf.simulate(model, first, 10)):
        (campaigns,) = run.pulse_times
        campaigns /= 365
        assert reloaded(run).pulse_times[0].tolist() == [4, 8]
        assert sf.simulate(model, run, 13).pulse_times[0].tolist() == [4, 8, 12]
