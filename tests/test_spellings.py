"""Less usual ways to write a model give what the usual ones do."""

import functools
import operator
from typing import ClassVar

import numpy as np
import pytest

import seirs_fast as sf
from seirs_fast.equations.flows import carriers
from seirs_fast.equations.model import system_of

ON_THEN_OFF = [sf.Pulse(lambda x: {"u": 1}, at=[2]), sf.Pulse(lambda x: {"u": 0}, at=[5])]


def run(of_y, of_u=lambda x: 0, pulses=(), t_end=10):
    class Pair(sf.Model):
        compartments = ("y", "u")

        def rates(self, t, x, past):
            return {"y": of_y(t, x, past), "u": of_u(x)}

        def pulses(self):
            return pulses

    return sf.simulate(Pair(), {"y": 0, "u": 0}, t_end)


@pytest.mark.parametrize(
    ("test", "total"),
    [
        (lambda t: t // 2 >= 3, 4),
        (lambda t: t // 2 < 3, 6),
        (lambda t: (t // 2 >= 1) & (t // 2 <= 1), 2),
        (lambda t: np.floor(t) - 7 * np.floor(t / 7) < 5, 8),
        (lambda t: np.heaviside(t // 2 - 3, 0.25), 2.5),
        (lambda t: np.minimum(t, 3) >= 3, 7),
        (lambda t: np.maximum(np.sin(t), 0) > 0, 2 * np.pi),
        (lambda t: np.interp(t, [2, 3, 5], [0, 1, 0]) > 0, 3),
        (lambda t: np.interp(t, [2, 3, 5, 6], [0, 1, 1, 0]) >= 1, 2),
    ],
)
def test_a_test_of_t_that_rests_on_a_tie(test, total):
    assert run(lambda t, x, past: test(t))["y"][-1] == pytest.approx(total)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, x, past: x.u > 0, 3),
        (lambda t, x, past: x.u >= 1, 3),
        (lambda t, x, past: x.u < 1, 7),
        (lambda t, x, past: x.u * (1 + x.y) > 0, 3),
        (lambda t, x, past: past(1.3).u >= 1, 3),
        (lambda t, x, past: past(t / 3).u > 0, 4.5),
        (lambda t, x, past: past.integral(lambda x: x.u > 0, 2), 6),
    ],
)
def test_a_flag_that_pulses_set(rate, total):
    assert run(rate, pulses=ON_THEN_OFF)["y"][-1] == pytest.approx(total)


def test_a_compartment_that_a_pulse_empties():
    solution = run(lambda t, x, past: x.u > 0, lambda x: -x.u, ON_THEN_OFF)
    assert solution["y"][-1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, x, past: (x.u > 2) + (x.u > 4) >= 1, 8),
        (lambda t, x, past: sf.maximum(3 - x.u, 0) > 0, 3),
        (lambda t, x, past: sf.minimum(x.u, 3) >= 3, 7),
        (lambda t, x, past: (t < 4) * x.u > 0, 4),
        (lambda t, x, past: sf.where(np.sign(x.y - 3) > 0, -1, 1), 3),
    ],
)
def test_a_test_of_the_state_that_rests_on_a_tie(rate, total):
    assert run(rate, lambda x: 1)["y"][-1] == pytest.approx(total)


@pytest.mark.parametrize(
    ("when", "times"),
    [
        (lambda x: (x.y > 1) & (x.u < 3), [1, 2, 3]),
        (lambda x: (x.y > 1) & (x.u <= 2), [1, 2, 3]),
        (lambda x: (x.y > 3) | ((x.u > 0) & (x.y > 2)), [3, 5, 7, 9]),
        (lambda x: sf.maximum(x.y - 4, 0) > 0, [4, 8]),
    ],
)
def test_a_trigger_that_counts_its_rounds(when, times):
    pulse = sf.Pulse(lambda x: {"y": 0, "u": x.u + 1}, when=when)
    assert run(lambda t, x, past: 1, pulses=[pulse]).pulse_times[0] == pytest.approx(times)


def test_a_trigger_waits_for_a_stock():
    pulse = sf.Pulse(lambda x: {"y": 0}, when=lambda x: (x.y > 2) & (x.u > 0))
    assert len(run(lambda t, x, past: 1, lambda x: -x.u, [pulse]).pulse_times[0]) == 0


def test_a_measure_with_two_levels():
    pulses = [
        sf.Pulse(lambda x: {"u": 1}, when=lambda x: (x.y > 2) & (x.u < 1)),
        sf.Pulse(lambda x: {"u": 0}, when=lambda x: (x.y < 1) & (x.u > 0)),
    ]
    solution = run(lambda t, x, past: sf.where(x.u > 0, -1, 1), pulses=pulses, t_end=5.5)
    assert np.array(solution.pulse_times) == pytest.approx(np.array([[2, 4], [3, 5]]))


def test_a_past_compartment_that_cancels():
    never = sf.Pulse(lambda x: {}, when=lambda x: x.y - 100)
    solution = run(lambda t, x, past: sum(past(1)) - past(1).y, lambda x: 1, [never], t_end=3)
    assert solution["y"][-1] == pytest.approx(2)


def test_a_density_that_is_a_test():
    def lagging(t, x, past):
        return past.integral(lambda x: x.u, 3, density=lambda s: (s > 1) & (s < 2))

    # The mean of (4 - s)^2 / 2 over s from 1 to 2.
    assert run(lagging, lambda x: 1, t_end=4)["y"][-1] == pytest.approx(19 / 6)


def test_many_joined_windows():
    def is_holiday(t, x, past):
        return functools.reduce(operator.or_, [(t > day) & (t < day + 0.5) for day in range(20)])

    assert run(is_holiday, t_end=30)["y"][-1] == pytest.approx(10)


def test_a_calendar_without_switches():
    assert run(lambda t, x, past: sf.piecewise(t, [], [2], every=3))["y"][-1] == pytest.approx(20)


@pytest.mark.parametrize(
    "bites",
    [
        lambda t, heat, contacts: sf.where(t % 365 > 100, contacts, 0),
        lambda t, heat, contacts: sf.where(heat > 10, contacts, 0),
        lambda t, heat, contacts: sf.maximum(heat - 10, 0) * contacts,
        lambda t, heat, contacts: sf.sqrt(heat - 10) * contacts,
    ],
)
def test_vectors_carry_infection_however_biting_is_switched(bites):
    class Malaria(sf.Model):
        compartments = ("S", "I", "U", "V")
        infectious = ("I",)

        heat: float = 25

        def rates(self, t, x, past):
            new = bites(t, self.heat, x.S * x.V)
            return {"S": 1 - x.S - new, "I": new - x.I, "U": 1 - x.U, "V": x.U * x.I - x.V}

    assert carriers(system_of(Malaria())) == {1, 3}


def in_place(a, y):
    y *= a
    y += a
    return y


@pytest.mark.parametrize(
    "function",
    [
        in_place,
        lambda a, y: sf.minimum(y, 1.5),
        lambda a, y: sf.maximum(3 * a, y),
        lambda a, y: sf.maximum(a, np.array([0.0, 1.0])),
        lambda a, y: sf.exp(np.array([a, 0])),
        lambda a, y: [np.clip(y[0], 3 * a, np.inf), np.clip(y[1], None, a)],
    ],
)
def test_arrays_of_terms(function):
    class Groups(sf.Model):
        compartments = ("a", "b", "y", "z")

        share: float = 0.5

        def rates(self, t, x, past):
            y, z = function(self.share, np.array([x.a, x.b]))
            return {"a": 0, "b": 0, "y": y, "z": z}

    solution = sf.simulate(Groups(), {"a": 1, "b": 2, "y": 0, "z": 0}, 1)
    assert solution.y[2:, -1] == pytest.approx(function(0.5, np.array([1.0, 2.0])))


def test_an_array_of_numbers_in_place_is_explained():
    with pytest.raises(TypeError, match="a = a \\* b"):
        run(lambda t, x, past: in_place(x.u, np.ones(2))[0])


class Growth(sf.Model):
    compartments = ("y",)

    beta: float = sf.parameter(low=0, default=1)

    def rates(self, t, x, past):
        return {"y": self.beta}


def test_defaults_are_inherited_as_attributes_are():
    class Plain(Growth):
        pass

    class Fast(Growth):
        beta = 2

    class Both(Plain, Fast):
        pass

    class Measles:
        beta = 3

    class Mixed(Measles, Growth):
        pass

    class Fixed(Growth):
        beta: ClassVar[float] = 4

    assert [cls().beta for cls in (Both, Mixed, Fixed)] == [2, 3, 4]
    with pytest.raises(ValueError, match="at least 0"):
        Mixed(beta=-1)


def test_a_parameter_that_became_a_property_stays_one():
    class Derived(Growth):
        @property
        def beta(self):
            return 5

    class Child(Derived):
        pass

    class Restored(Derived):
        beta = 2

    assert Child(**Child().parameters).beta == 5
    with pytest.warns(sf.SeirsWarning, match="computes beta in a property"):
        assert Child(beta=7).beta == 5
    assert (Restored().beta, Restored(beta=3).beta) == (2, 3)


def test_a_class_whose_default_was_assigned_later_can_be_a_base():
    class Base(Growth):
        delay: float = 1.0

    Base.delay = 2.0
    assert type("Child", (Base,), {})(delay=3).delay == 3


@pytest.mark.parametrize("rates", [[1.0], [1.0, 3.0]])
def test_a_member_runs_the_equations_that_its_ensemble_did(rates):
    outside = {"factor": 1}

    class Decay(sf.Model):
        compartments = ("y",)
        rate: float = 2.0

        def rates(self, t, x, past):
            return {"y": -outside["factor"] * self.rate * x.y}

    model = Decay()
    outside["factor"] = 2
    ensemble = sf.monte_carlo(model, {"y": 1}, 1, parameters={"rate": rates})
    assert ensemble.final["y"] == pytest.approx(np.exp(-np.array(rates)), rel=1e-5)
    assert ensemble.member(0)(1)[0] == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_density_that_branches_on_a_parameter_is_refused_with_the_reason():
    class Waiting(sf.Model):
        compartments = ("y",)
        age: float = 1.0

        def rates(self, t, x, past):
            def density(s):
                return sf.where(s < self.age, 1, 0.5)

            return {"y": -past.integral(lambda z: z.y, 2, density=density)}

    with pytest.raises(TypeError, match="sampled, so it cannot use parameters"):
        sf.simulate(Waiting(), {"y": 1}, 1)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_member_has_its_own_value_and_what_a_constructor_adds(scale):
    class Decay(sf.Model):
        compartments = ("y",)
        rate: float = 2.0

        def __init__(self, rate):
            super().__init__(scale * rate)
            vars(self)["stay"] = 1 / self.rate

        def rates(self, t, x, past):
            return {"y": -self.rate * x.y}

    member = sf.monte_carlo(Decay(1), {"y": 1}, 1, parameters={"rate": [1, 4]}).member(1)
    assert member["y"][-1] == pytest.approx(np.exp(-4), rel=1e-4)
    assert scale != 1 or member.model.stay == 0.25
