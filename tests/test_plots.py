import numpy as np
import pytest
from matplotlib import pyplot
from references import FIG2

import seirs_fast as sf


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
