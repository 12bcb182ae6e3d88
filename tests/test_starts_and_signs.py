"""`t_start`, `signed` and large models, against closed forms."""

import numpy as np
import pytest
from declared import WaningSIR, declare
from references import everything, finals, gap
from test_schedules import either_driver  # noqa: F401

import seirs_fast as sf

NEGATIVE_FEEDBACK = declare(lambda t, x, past: {"u": -past(1).u}, "u", signed=("u",))


@pytest.mark.usefixtures("either_driver")
@pytest.mark.parametrize("past", [-1, lambda u: -1 + 0 * u, ([-1, 0], [-1, -1])])
def test_a_negative_past(past, tmp_path):
    sf.simulate(NEGATIVE_FEEDBACK, {"u": past}, 0.5, tol=1e-9).save(tmp_path / "run.npz")
    solution = sf.simulate(NEGATIVE_FEEDBACK, sf.load(tmp_path / "run.npz"), 2, tol=1e-9)
    assert solution["u"][-1] == pytest.approx(0.5, abs=1e-9)


def test_negative_pasts_in_every_form_of_ensemble(tmp_path):
    (tmp_path / "past.csv").write_text("t,u\n-1,-2\n0,-2")
    for histories in (
        sf.Histories.constant({"u": [-2, -2]}),
        sf.Histories.scaled({"u": 1}, {"u": [-2, -2]}),
        sf.Histories.sampled([-1, 0], {"u": [[-2, -2]]}),
        sf.Histories.random(2, 1, {"u": (-2, -2)}),
        sf.load(tmp_path / "past.csv"),
    ):
        ensemble = sf.monte_carlo(NEGATIVE_FEEDBACK, histories, 2)
        assert ensemble.final["u"] == pytest.approx(1) and not ensemble.negative.any()
        with pytest.raises(ValueError, match="of u must not be negative, got -2"):
            sf.monte_carlo(declare(lambda t, x, past: {"u": 1}, "u"), histories, 2)


@pytest.mark.usefixtures("either_driver")
@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_t_is_on_the_clock(tol):
    model = declare(lambda t, x, past: {"y": -0.01 * t * x.y})
    solution = sf.simulate(model, {"y": 1}, 20, t_start=10, tol=tol)
    assert solution.t[0] == 10 and solution["y"][-1] == pytest.approx(np.exp(-1.5), abs=tol)
    solution = sf.simulate(model, {"y": 1}, -5, t_start=-20, tol=tol)
    assert solution["y"][-1] == pytest.approx(np.exp(1.875), rel=tol)


@pytest.mark.usefixtures("either_driver")
@pytest.mark.parametrize("t_start", [6, 2020])
def test_whole_periods_later_a_run_is_the_same(t_start, tmp_path):
    history = {"S": 0.5, "I": lambda u: 0.1 + 0.05 * np.sin(3 * u) + 0.1 * (u < -0.4), "V": 0}
    times, options = np.linspace(0, 9, 19), {"pulse_at_start": True, "tol": 1e-9}
    truth = sf.simulate(WaningSIR(), history, 9, t_eval=times, **options).y
    first = sf.simulate(WaningSIR(), history, t_start + 0.7, t_start=t_start, **options)
    first.save(tmp_path / "run.npz")
    solution = sf.simulate(WaningSIR(), sf.load(tmp_path / "run.npz"), t_start + 9, tol=1e-9)
    assert gap(solution(t_start + times), truth) <= 3e-9
    assert solution.pulse_times[0].tolist() == [t_start + k for k in range(0, 9, 2)]
    options.update(t_start=t_start, t_eval=t_start + times)
    ensemble = sf.monte_carlo(WaningSIR(), history, t_start + 9, **options)
    ensemble.save(tmp_path / "all.npz")
    loaded = sf.load(tmp_path / "all.npz")
    assert everything(loaded) == everything(ensemble)
    assert gap(loaded.y[0], truth) <= 3e-9 and gap(loaded.member(0).y, truth) <= 3e-9


@pytest.mark.usefixtures("either_driver")
def test_a_run_that_starts_before_the_pulses_do():
    model = declare(
        lambda t, x, past: {"y": 0}, "y", lambda self: [sf.Pulse(lambda x: {"y": x.y + 1}, every=4)]
    )
    solution = sf.simulate(model, {"y": 0}, 9, t_start=-9.5)
    assert solution.pulse_times[0].tolist() == [4, 8] and solution["y"][-1] == 2
    halted = sf.simulate(model, {"y": 0}, -1, t_start=-9.5)
    assert sf.simulate(model, halted, 9)["y"][-1] == 2
    assert sf.simulate(model, sf.simulate(model, halted, 0), 9)["y"][-1] == 2


def test_outcomes_do_not_depend_on_the_calendar_year():
    histories, betas = sf.Histories.random(4, 1), {"beta": [0.3, 0.5, 2, 3]}
    for t_start in (0, 2021.3, -50):
        ensemble = sf.monte_carlo(
            WaningSIR(), histories, t_start + 600, t_start=t_start, parameters=betas
        )
        assert ensemble.outcome.tolist() == ["extinct"] * 2 + ["persistent"] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_start": 5}, "t_end must be later than 5"),
        ({"t_start": np.nan}, "t_start must be finite"),
        ({"t_start": 1, "t_eval": [0.5]}, "t_eval"),
    ],
)
def test_a_wrong_start(options, message):
    with pytest.raises(ValueError, match=message):
        sf.simulate(NEGATIVE_FEEDBACK, {"u": 1}, 5, **options)


def test_2048_compartments_in_a_ring():
    count = 1024

    class Ring(sf.Model):
        compartments = tuple(f"{kind}{i}" for kind in "SI" for i in range(count))
        infectious = compartments[count:]
        population = count

        def rates(self, t, x, past):
            S, I = np.array(list(x)).reshape(2, count)
            infected = S * (np.roll(I, 1) + np.roll(I, -1)) / 2
            return dict(zip(self.compartments, [*-infected, *(infected - I)], strict=True))

    wave = np.cos(2 * np.pi * np.arange(count) / 8)
    history = dict(zip(Ring.compartments, [*np.ones(count), *1e-12 * (2 + wave)], strict=True))
    truth = 1e-12 * (2 + wave * np.exp(3 * (0.5**0.5 - 1)))
    assert gap(sf.simulate(Ring(), history, 3).y[count:, -1], truth) <= 1e-6
    assert gap(finals(sf.monte_carlo(Ring(), history, 3))[count:, 0], truth) <= 1e-6


class Banded(sf.Model):
    """Nothing moves, so the end shows the implied starts."""

    compartments = ("I", "above", "weighed")

    level: float = 0.5
    centre: float = 2.0
    width: float = 2.0

    def rates(self, t, x, past):
        return dict.fromkeys(self.compartments, 0)

    def implied_start(self, past):
        def tent(s):
            return sf.maximum(0, self.width - abs(s - self.centre))

        return {
            "above": past.integral(lambda x: sf.where(self.level < x.I, x.I, 0), 4),
            "weighed": past.integral(lambda x: x.I, 4, density=tent),
        }


def test_implied_starts_follow_each_members_switches_and_kinks():
    level = np.array([0.5, 0.3675, 0.995, 0.136, 2])
    centre, width = np.array([2, 0.7, 1.05, 3.3, 1]), np.array([2, 0.05, 0.1, 0.004, 1])
    own = {"level": level, "centre": centre, "width": width}
    final = sf.monte_carlo(Banded(), {"I": np.exp}, 1, parameters=own, threads=1).final
    assert final["above"] == pytest.approx(np.maximum(1 - level, 0), rel=1e-10)
    tents = np.exp(-centre) * (np.sinh(width / 2) / (width / 2)) ** 2
    assert final["weighed"] == pytest.approx(tents, rel=1e-10)


def test_an_implied_start_takes_in_each_members_pole_at_zero():
    class Brief(sf.Model):
        compartments = ("I", "E")
        shape: float = 0.1
        length: float = 40.0

        def rates(self, t, x, past):
            return {"I": 0, "E": 0}

        def implied_start(self, past):
            def density(age):
                return age ** (self.shape - 1) * np.exp(-age)

            return {"E": past.integral(lambda x: x.I, self.length, decay=1, density=density)}

    own = {"shape": np.array([0.1, 0.02, 0.5, 2, 0.3]), "length": np.array([40.0] * 4 + [0])}
    found = sf.monte_carlo(Brief(), {"I": 1}, 1, parameters=own)
    assert found.final["E"] == pytest.approx([*0.5 ** own["shape"][:4], 1], rel=1e-7)
    found = sf.monte_carlo(Brief(), {"I": 1}, 1, parameters={"shape": [1, 0.2]})
    assert found.final["E"] == pytest.approx([0.5, 0.5**0.2], rel=1e-7)


def test_an_implied_start_takes_in_a_pole_that_is_no_plain_power():
    class Weibull(sf.Model):
        compartments = ("I", "E")

        def rates(self, t, x, past):
            return {"I": 0, "E": 0}

        def implied_start(self, past):
            return {"E": past.integral(lambda x: x.I, 1, density=self.density, survival=True)}

        def density(self, age):
            return age**-0.8 * np.exp(-(age**0.2))

    # The mean age, which is the integral of u**5 exp(-u) over that of exp(-u), both up to 1.
    mean = (120 - 326 / np.e) / (1 - 1 / np.e)
    assert sf.simulate(Weibull(), {"I": 1}, 1)["E"][0] == pytest.approx(mean, rel=1e-7)


def test_a_given_start_enters_the_implied_starts_of_random_histories():
    model, seeds = sf.example("zhang-chen-bistable").model, sf.Histories.random(20, seed=1)
    plain, seeded = (
        sf.monte_carlo(model, seeds, 0.1, start=start, t_eval=[0], threads=1).y[..., 0]
        for start in (None, {"S": 0.01})
    )
    index = model.compartments.index("R")
    assert seeded[:, index] == pytest.approx(plain[:, index] + plain[:, 0] - 0.01, abs=1e-14)


@pytest.mark.parametrize("past", [lambda u: np.where(u < 0, 0, 1), lambda u: 1 if u == 0 else 0])
def test_a_function_may_jump_at_the_start(past):
    model = declare(lambda t, x, past: {"y": past(1).y})
    run = sf.simulate(model, {"y": past}, 3, tol=1e-10)
    assert run([0, 1, 2, 3])[0] == pytest.approx([1, 1, 2, 3.5], rel=1e-10)
    assert run.steps <= 2 * sf.simulate(model, {"y": 0}, 3, start={"y": 1}, tol=1e-10).steps


def test_a_calendar_pulse_at_zero_does_not_list_a_train_that_is_not_due():
    def pulses(self):
        return [
            sf.Pulse(lambda x: {"y": 2 * x.y}, every=2),
            sf.Pulse(lambda x: {"y": x.y + 1}, at=[0]),
        ]

    model = declare(lambda t, x, past: {"y": 0}, pulses=pulses)
    run_in = sf.simulate(model, {"y": 1}, 0, t_start=-3)
    for run in (
        sf.simulate(model, {"y": 1}, 3, t_start=-3),
        sf.simulate(model, run_in, 3),
        sf.monte_carlo(model, run_in, 3).member(0),
    ):
        assert run(3)[0] == 4
        assert [times.tolist() for times in run.pulse_times] == [[2], [0]]
