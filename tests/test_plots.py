import numpy as np
import pytest
from declared import declare
from matplotlib import pyplot
from references import FIG2

import seirs_fast as sf
from seirs_fast.cli.main import main


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_a_pulse_is_drawn_as_a_true_jump_whatever_t_eval_was(ax):
    assert sf.simulate(FIG2.model, FIG2.history, 10, t_eval=[1, 9]).plot("S", ax=ax, log=True) is ax
    times, values = ax.lines[0].get_data()
    assert values[times == 4][1] / values[times == 4][0] == pytest.approx(0.8)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("time t", "size of S", "log")


def test_the_phase_plane_tells_pulses_from_the_flow(ax):
    sf.simulate(FIG2.model, FIG2.history, 10).plot(ax=ax, phase=("S", "R"))
    S, R = next(line for line in ax.lines if line.get_label() == "pulse").get_data()
    assert S[0] - S[1] == pytest.approx(R[1] - R[0])


def test_an_ensembles_three_plots(ax):
    case = sf.example("zhang-chen-bistable")
    ensemble = sf.monte_carlo(
        case.model, sf.Histories.random(300, seed=1), 600, t_eval=[0, 300, 600]
    )
    assert ensemble.plot(ax=ax).lines[0].get_ydata() == pytest.approx(
        np.median(ensemble.y[:, 2], axis=0)
    )
    assert ensemble.plot("shares").patches[1].get_height() == ensemble.share("persistent")[0]
    basin = ensemble.plot("basin")
    assert [len(dots.get_offsets()) for dots in basin.collections] == [
        len(ensemble.members_with(o)) for o in ("extinct", "persistent")
    ]
    assert (basin.get_xlabel(), basin.get_ylabel()) == ("mean past of S", "mean past of I")
    with pytest.raises(ValueError, match="Did you mean 'basin'"):
        ensemble.plot("bassin")


def test_a_sweep_shades_the_range_that_the_paper_leaves_open(ax):
    sf.sweep(FIG2.model, {"theta": np.linspace(1, 0, 21)}).plot(ax=ax)
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert 0.355 < shaded.min() < 0.4
    assert shaded.max() == 1
    plane = sf.sweep(FIG2.model, {"theta": np.linspace(0, 1, 6), "tau": [1, 2, 4]}).plot()
    assert {"R0 = 1", "R1 = 1", "R2 = 1"} <= {
        text.get_text() for text in plane.get_legend().get_texts()
    }


def legend_of(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_linear_axis_of_sizes_shows_zero(ax):
    solution = sf.simulate(FIG2.model, FIG2.history, 100)
    bands = sf.monte_carlo(FIG2.model, FIG2.history, 100, t_eval=[50, 100])
    for axes in (solution.plot("I", ax=ax), solution.plot(phase=("S", "I")), bands.plot()):
        assert -0.2 < axes.get_ylim()[0] <= 0


def test_names_stay_text_and_curves_that_coincide_all_show(ax):
    names = ["_V", r"$\frac$", "c", "d"]
    model = declare(lambda t, x, past: dict(zip(names, [1, 1, 1, 2], strict=True)), " ".join(names))
    solution = sf.simulate(model, dict.fromkeys(names, 1), 1)
    assert legend_of(solution.plot(ax=ax)) == names
    assert [line.is_dashed() for line in ax.lines] == [False, True, True, False]
    assert legend_of(solution.plot(phase=names[:2]))[0] == "flow"
    ensemble = sf.monte_carlo(
        model, sf.Histories.constant(dict.fromkeys(names, (1, 2))), 1, t_eval=[0, 1]
    )
    assert "median _V" in legend_of(ensemble.plot())
    assert legend_of(ensemble.plot("basin")) == ["undecided"]


def test_a_counter_is_drawn_only_on_request(ax):
    model = declare(lambda t, x, past: {"y": -x.y, "C": x.y}, "y C", counters=("C",))
    solution = sf.simulate(model, {"y": 1, "C": 0}, 1)
    assert (legend_of(solution.plot(ax=ax)), legend_of(solution.plot("C"))) == (["y"], ["C"])


@pytest.mark.parametrize(("count", "notes"), [(11, 1), (21, 1), (161, 0)])
def test_bands_say_when_their_times_are_in_step_with_the_pulses(ax, count, notes):
    sf.monte_carlo(FIG2.model, FIG2.history, 40, t_eval=np.linspace(0, 40, count)).plot(ax=ax)
    assert len(ax.texts) == notes


def test_the_commands_bands_show_the_whole_swing_of_a_long_run(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: figures.append(self)
    )
    words = f"montecarlo zhang-teng-fig2 --members 4 --t-end 20000 --plot {tmp_path}/a.png"
    assert main(words.split()) == 0
    cycle = sf.simulate(FIG2.model, FIG2.history, 400, t_eval=np.linspace(396, 400, 200))["I"]
    for axes in figures[0].axes:
        late = axes.lines[0].get_ydata()[400:]
        assert np.ptp(late) == pytest.approx(np.ptp(cycle), rel=0.05)


@pytest.mark.parametrize("most", [0.2, 1e-4])
def test_a_sweep_with_no_crossing_shows_the_levels_of_r0(ax, most):
    sweep = sf.sweep(FIG2.model, {"theta": [0, most / 2, most], "tau": [4, 6, 8]})
    levels = [
        float(text.get_text()) for text in sweep.plot(ax=ax).texts if text.get_text() != "R0 > 1"
    ]
    assert len(levels) > 2
    assert sweep["R0"].min() < min(levels) < max(levels) < sweep["R0"].max()


def test_a_basin_shows_the_starts_where_all_share_one_past(ax):
    starts = {"S": [1.0, 2.0, 3.0], "I": [0.1, 0.3, 0.2]}
    sf.monte_carlo(FIG2.model, FIG2.history, 1, start=starts).plot("basin", ("S", "I"), ax=ax)
    assert ax.collections[0].get_offsets().T.tolist() == list(starts.values())
    assert ax.get_ylabel() == "I at the start"


def test_a_rare_outcome_is_not_rounded_to_none(ax):
    model = declare(lambda t, x, past: {"y": x.y * (1 - x.y)}, infectious=("y",))
    histories = sf.Histories.constant({"y": np.append(np.zeros(49_999), 1)})
    sf.monte_carlo(model, histories, 10, keep="summary").plot(ax=ax)
    assert [text.get_text() for text in ax.texts] == ["99.998%", "0.002%", "0.000%"]


def test_bands_say_when_their_times_are_in_step_with_an_undeclared_season(ax):
    model = declare(lambda t, x, past: {"y": x.y * sf.cos(2 * np.pi * t / 7)})
    sf.monte_carlo(model, {"y": 1}, 28, t_eval=[7, 14, 21, 28]).plot(ax=ax)
    assert ax.texts[0].get_text().endswith("period of 7")


def test_bands_at_one_time_can_be_seen(ax):
    sf.monte_carlo(FIG2.model, sf.Histories.random(9, seed=1), 1, t_eval=[1]).plot(ax=ax)
    assert ax.lines[0].get_marker() == "o"
    assert all(band.get_linewidth() > 0 for band in ax.collections)


def test_a_shorter_run_does_not_crop_one_that_is_already_drawn(ax):
    for t_end in (20, 10):
        sf.simulate(FIG2.model, FIG2.history, t_end).plot("I", ax=ax)
    assert ax.get_xlim() == (0, 20)
