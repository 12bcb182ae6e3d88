"""Compartments that only accumulate."""

import numpy as np
import pytest
from declared import WaningSIR, declare
from references import gap

import seirs_fast as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")


def counted(model, declared=True):
    """The same model, with cases counted first and doses last."""

    class Counted(type(model)):
        compartments = ("cases", *model.compartments, "doses")
        counters = ("cases", "doses") * declared

        def rates(self, t, x, past):
            rates = super().rates(t, x, past)
            return {**rates, "cases": self.beta * x.S * x.I, "doses": 0}

        def pulses(self):
            (pulse,) = super().pulses()

            def with_doses(x):
                return {**pulse.map(x), "doses": x.doses + self.theta * x.S}

            return [sf.Pulse(with_doses, every=pulse.every)]

    return Counted(**model.parameters)


@pytest.mark.parametrize(
    "name", ["zhang-chen-bistable", "zhang-teng-fig1", "zhang-teng-fig2", "gao-seir-extinct"]
)
def test_counting_changes_neither_members_nor_outcomes_and_costs_few_steps(name):
    case, histories = sf.example(name), sf.Histories.random(600, seed=1)
    plain, counting = (
        sf.monte_carlo(model, histories, case.t_end, t_eval=[0, 30])
        for model in (case.model, counted(case.model))
    )
    assert counting.y[:, 1:-1, 0] == pytest.approx(plain.y[:, :, 0], rel=1e-13)
    assert not counting.y[:, [0, -1], 0].any()
    assert list(counting.outcome) == list(plain.outcome)
    assert counting.steps <= 1.5 * plain.steps


def test_the_total_leaves_counters_out_so_that_a_free_total_is_judged_alike():
    def sis(t, x, past):
        infected = 2 * x.S * x.I / sum(x)
        return {"S": 0.1 * sum(x) - infected + x.I, "I": infected - x.I, "C": infected}

    model = declare(sis, "S I C", infectious=("I",), counters=("C",), scale_free=True)
    ensemble = sf.monte_carlo(model, sf.Histories.random(9, seed=1), 200)
    assert ensemble.final["I"] == pytest.approx(0.45 * np.exp(20), rel=1e-6)
    assert set(ensemble.outcome) == {"persistent"}


@pytest.mark.parametrize("t_end", [3000, 3000.4])
def test_a_settled_counter_goes_on_counting(t_end, isa):
    def rates(t, x, past):
        return {"y": 1 - x.y, "z": -0.1 * x.z, "time": x.y, "spent": 0.1 * x.z, "doses": 0}

    def pulses(self):
        return [sf.Pulse(lambda x: {"doses": x.doses + 2 * x.y}, every=1)]

    model = declare(rates, "y z time spent doses", pulses, counters=("time", "spent", "doses"))
    times = np.append(np.arange(0.25, 3000, 7.3), t_end)
    histories = sf.Histories.constant({"y": [2] * 70, "z": 1, "spent": 5})
    ensemble, fired = sf.monte_carlo(model, histories, t_end, t_eval=times), np.ceil(times) - 1
    exact = [
        times - np.expm1(-times),
        5 - np.expm1(-0.1 * times),
        2 * fired - 2 * np.expm1(-fired) / np.expm1(1),
    ]
    assert gap(ensemble.y[:, 2:], np.array(exact)) <= 1e-6
    assert np.diff(ensemble.y[:, 2:]).min() > -1e-14
    assert ensemble.steps < sf.monte_carlo(model, histories, t_end, settle=False).steps / 5
    closing = [part["time"][0] for part in (ensemble.minimum, ensemble.mean, ensemble.maximum)]
    assert closing == pytest.approx([2701, 2851, t_end + 1], rel=1e-6)
    assert ensemble.mean["spent"] == pytest.approx(6, rel=1e-6)


def test_a_counter_starts_at_zero_unless_given_and_goes_on_when_continued():
    model = declare(lambda t, x, past: {"y": -x.y, "C": x.y}, "y C", counters=("C",))
    first = sf.simulate(model, {"y": 1}, 1)
    assert sf.simulate(model, first, 2)(2)[1] == pytest.approx(-np.expm1(-2))
    assert sf.simulate(model, {"y": 1}, 1, start={"C": 3})(1)[1] == pytest.approx(4 - np.exp(-1))
    starts = sf.monte_carlo(model, sf.Histories.random(50, 1, {"C": (2, 3)}), 1, t_eval=[0]).y
    assert starts[:, 0] == pytest.approx(1)
    assert 2 <= starts[:, 1].min() < 2.2 < 2.8 < starts[:, 1].max() <= 3


def resetting(value):
    return {"pulses": lambda self: [sf.Pulse(value, every=1)]}


@pytest.mark.parametrize(
    ("rate", "extras", "message"),
    [
        (lambda x, past: x.C, {}, "rate of y must not read a counter, got C"),
        (lambda x, past: past(1).C, {}, "must not read a counter"),
        (lambda x, past: past.integral(lambda z: z.C, 1), {}, "must not read a counter"),
        (lambda x, past: 0, resetting(lambda x: {"y": x.C}), "pulse's value of y must not read"),
        (lambda x, past: 0, resetting(lambda x: {"C": 0}), "only add to the counter C.*np.diff"),
        (lambda x, past: 0, {"infectious": ("C",)}, "must leave some people"),
        (lambda x, past: 0, {"counters": ("c",)}, "Did you mean 'C'"),
    ],
)
def test_nothing_may_read_a_counter(rate, extras, message):
    with pytest.raises(ValueError, match=message):
        declare(
            lambda t, x, past: {"y": rate(x, past), "C": 1}, "y C", **{"counters": ("C",), **extras}
        )


def test_people_given_to_an_undeclared_counter_get_a_warning():
    with pytest.warns(sf.SeirsWarning, match=r"declare counters = \('cases', 'doses'\)"):
        sf.monte_carlo(counted(WaningSIR(), declared=False), sf.Histories.random(2), 1)

    def sir(t, x, past):
        infected = 0.3 * x.S * x.I / sum(x)
        return {"S": -infected, "I": infected - x.I / 7, "R": x.I / 7, "reported": x.I / 70}

    model = declare(sir, "S I R reported", infectious=("I",))
    with pytest.warns(sf.SeirsWarning, match=r"counters = \('reported',\)"):
        sf.monte_carlo(model, sf.Histories.random(2), 1)
    assert len(sf.monte_carlo(model, sf.Histories.random(2, ranges={"reported": (0, 0)}), 1)) == 2


def test_the_recovered_and_the_dead_of_a_closed_population_are_people():
    def sird(t, x, past):
        infected = x.S * (0.3 * x.I + x.W)
        return {
            "S": -infected,
            "I": infected - 0.25 * x.I,
            "W": (x.I - x.W) / 14,
            "R": 0.245 * x.I,
            "D": 0.005 * x.I,
        }

    model = declare(sird, "S I W R D", infectious=("I",))
    assert sf.monte_carlo(model, sf.Histories.random(2), 1, t_eval=[0]).y.all()


@pytest.mark.parametrize(
    "weight",
    [
        lambda t: sf.exp(-0.03 * t / 365),
        lambda t: sf.piecewise(t, [2500, 3000], [0, 1, 0]),
        lambda t: 1 + 0.3 * sf.sin(2 * np.pi * t / 7),
    ],
    ids=["discounted", "in a trial", "by weekday"],
)
def test_a_counters_own_terms_in_t_hold_up_no_outcome(weight):
    def sis(t, x, past):
        infected = 0.3 * (1 + 0.1 * sf.cos(2 * np.pi * t / 365)) * (1 - x.I) * x.I
        return {"I": infected - 0.1 * x.I, "C": weight(t) * infected}

    model = declare(sis, "I C", infectious=("I",), counters=("C",), period=365.0)
    assert sf.monte_carlo(model, {"I": 0.01}, 3650).outcome[0] == "persistent"
