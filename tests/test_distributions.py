"""Every form of SciPy distribution draws its members alike."""

import pickle

import numpy as np
import pytest
from references import FIG2
from scipy import stats

import seirs_fast as sf

pytestmark = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")


def drawn(distribution):
    histories = sf.Histories.random(50, seed=1)
    ensemble = sf.monte_carlo(FIG2.model, histories, 1, parameters={"beta": distribution})
    return pickle.loads(pickle.dumps(ensemble)).parameters["beta"]


def test_new_and_empirical_distributions_draw_as_the_classic_ones_do():
    assert drawn(stats.Normal(mu=0.6, sigma=0.05)) == pytest.approx(drawn(stats.norm(0.6, 0.05)))
    flat = drawn(stats.uniform(0.5, 0.2))
    for same in (
        stats.Uniform(a=0.5, b=0.7),
        0.5 + 0.2 * stats.Uniform(a=0, b=1),
        stats.rv_histogram(([3, 3], [0.5, 0.6, 0.7])),
    ):
        assert drawn(same) == pytest.approx(flat)
    assert np.array_equal(drawn(stats.rv_discrete(values=([1, 2], [0.5, 0.5]))), 1 + (flat > 0.6))


def test_what_is_not_one_whole_distribution_says_so():
    for given, message in (
        (stats.norm, "unfrozen"),
        (stats.gamma, "unfrozen"),
        (stats.Normal, "unfrozen"),
        (stats.norm(0.6, -1), "median is nan"),
        (stats.norm([0.5, 0.6], 0.01), "a single distribution"),
        (stats.gaussian_kde([0.5, 0.6, 0.8]), "Draw one value for each member"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            drawn(given)
