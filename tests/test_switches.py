"""Switches on the state, and slides along them, against closed forms and SciPy."""

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy.integrate import solve_ivp

import seirs_fast as sf

TIGHT = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15, "dense_output": True}


def lockdown(is_high, size=1):
    def rates(t, x, past):
        infected = np.where(is_high(x), 0.3, 0.5) * x.S * x.I / size
        locked = sf.where(0.05 * size < x.I, 1, 0)
        return {"S": -infected, "I": infected - 0.2 * x.I, "R": 0.2 * x.I, "days": locked}

    return declare(rates, "S I R days", counters=("days",), infectious=("I",), population=size)


def lockdown_by_scipy(times):
    """Up through the level, down to it, along it until S = 0.4, and below it; and the days."""

    def level(t, y):
        return y[1] - 0.05

    def phase(beta, start, y, direction):
        level.terminal, level.direction = True, direction
        return solve_ivp(
            lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - 0.2) * y[1]],
            (start, times[-1]), y, events=level if direction else None, **TIGHT,
        )  # fmt: skip

    rising = phase(0.5, 0, [0.99, 0.01], 1)
    above = phase(0.3, rising.t[-1], rising.y[:, -1], -1)
    begins, S = above.t[-1], above.y[0, -1]
    ends = begins + (S - 0.4) / 0.01
    sliding = np.array([S - 0.01 * (times - begins), np.full(len(times), 0.05)])
    values = phase(0.5, ends, [0.4, 0.05], 0).sol(np.maximum(times, ends))
    values = np.where(times < ends, sliding, values)
    for part in (above, rising):
        values = np.where(times < part.t[-1], part.sol(np.minimum(times, part.t[-1])), values)
    # In the slide, the share of the time in lockdown is (0.5 - 0.2 / S) / 0.2.
    return values, begins - rising.t[-1] + 2.5 * (ends - begins) - 100 * np.log(S / 0.4)


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
@pytest.mark.parametrize(
    ("is_high", "size"),
    [
        (lambda x: x.I > 0.05, 1),
        (lambda x: ~(x.I <= 0.05 * 8e7), 8e7),
        (lambda x: x.I / sum(x) >= 0.05, 3e5),
        (lambda x: sf.log(x.I) > np.log(0.05), 1),
    ],
)
def test_an_epidemic_slides_along_its_lockdown_level(is_high, size, tol):
    times = np.linspace(0, 150, 601)
    history = {"S": 0.99 * size, "I": 0.01 * size, "R": 0}
    solution = sf.simulate(lockdown(is_high, size), history, 150, t_eval=times, tol=tol)
    truth, days = lockdown_by_scipy(times)
    assert truth[0, -1] == pytest.approx(0.231877, abs=1e-6)
    assert gap(solution.y[:2] / size, truth) <= tol
    assert solution["days"][-1] == pytest.approx(days, rel=tol)
    assert solution.steps < 1000


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_enright_and_hayashis_switch_on_the_past(tol):
    model = declare(lambda t, x, past: {"y": -1 - x.y + 2 * (past(t / 2).y < 0)}, signed=("y",))
    t = np.linspace(0, 2 * np.log(66), 500)
    pieces = [2 * np.exp(-t) - 1, 1 - 6 * np.exp(-t)]
    truth = np.select([t < 2 * np.log(2), t < 2 * np.log(6)], pieces, 66 * np.exp(-t) - 1)
    assert gap(sf.simulate(model, {"y": 1}, t[-1], t_eval=t, tol=tol)["y"], truth) <= tol


def test_a_stock_that_runs_out_and_is_refilled():
    def rates(t, x, past):
        given = sf.where(x.stock > 0, 3, 0)
        return {"stock": sf.piecewise(t, [2, 6], [0, 1, 5]) - given, "given": given}

    refill = sf.Pulse(lambda x: {"stock": x.stock + 1}, at=[4])
    model = declare(rates, "stock given", lambda self: [refill])
    solution = sf.simulate(model, {"stock": 3, "given": 0}, 8, t_eval=[1.5, 3, 4.25, 5, 8])
    assert solution["stock"] == pytest.approx([0, 0, 0.5, 0, 4], abs=1e-6)
    assert solution["given"] == pytest.approx([3, 4, 5.75, 7, 14], abs=1e-6)


def test_a_slide_along_a_level_that_moves_with_t_and_the_past():
    def rates(t, x, past):
        return {"u": 1, "y": sf.where(x.y < 2 + sf.sin(t) + past(0.5).u / 10, 5, -5)}

    t = np.linspace(1, 20, 100)
    solution = sf.simulate(declare(rates, "u y"), {"u": 0, "y": 2}, 20, t_eval=t, tol=1e-9)
    assert gap(solution["y"], 2 + np.sin(t) + (t - 0.5) / 10) <= 1e-9


def test_a_branch_that_is_undefined_past_its_switch():
    def rates(t, x, past):
        return {"u": -1, "y": sf.where(x.u > 1, sf.sqrt(x.u - 1), 0)}

    solution = sf.simulate(declare(rates, "u y"), {"u": 2, "y": 0}, 1.9)
    assert solution["y"][-1] == pytest.approx(2 / 3, rel=1e-6)


def test_a_switch_inside_a_distributed_delay():
    def rates(t, x, past):
        return {"u": 1, "y": past.integral(lambda z: z.u > 2.3, 4)}

    history = {"u": lambda u: 3 + u / 2, "y": 0}
    solution = sf.simulate(declare(rates, "u y"), history, 5, start={"u": 2}, tol=1e-9)
    # The test holds from -1.4 to 0, and from 0.3 on.
    assert solution["y"][-1] == pytest.approx(1.4 * 2.6 + 1.4**2 / 2 + 8 + 4 * 0.7, rel=1e-9)


def test_a_slide_that_the_past_would_repeat_is_refused():
    def rates(t, x, past):
        return {"y": sf.where(x.y > 1, -1, 1), "z": sf.where(past(3).y > 1, 1, 0)}

    with pytest.raises(sf.IntegrationError, match=r"At t = 1 .* slide along the switch on y"):
        sf.simulate(declare(rates, "y z"), {"y": 0, "z": 0}, 10)


def test_sliding_along_two_switches_at_once_is_a_clear_error():
    def rates(t, x, past):
        return {"y": sf.where(x.y > 1, -1, 1), "z": sf.where(x.z > 2, -1, 1)}

    with pytest.raises(sf.IntegrationError, match=r"At t = 2 .* two switches at once"):
        sf.simulate(declare(rates, "y z"), {"y": 0, "z": 0}, 10)


def exposed(t, x, past):
    infected = sf.where(x.I > 0.01, 0.1, 0.6) * x.S * x.I
    return {"S": -infected, "E": infected - x.E / 3, "I": x.E / 3 - x.I / 4}


def test_a_switch_that_acts_through_the_exposed_is_averaged_and_says_so():
    model, history = declare(exposed, "S E I"), {"S": 0.99, "E": 0, "I": 0.005}
    with pytest.warns(sf.SeirsWarning, match="crosses it ever faster"):
        solution = sf.simulate(model, history, 400)
    assert solution.error < 1e-3 and solution.steps < 20_000
    # While I is held, S + E loses what I does, and the hold ends at S = 0.25 / 0.6.
    S, E, I = solution([100, 200])
    assert pytest.approx(0.01, rel=1e-6) == I and pytest.approx(0.0075, rel=1e-6) == E
    assert S[0] - S[1] == pytest.approx(100 * 0.0025, rel=1e-6)
    ends = 200 + (S[1] - 0.25 / 0.6) / 0.0025
    after = solve_ivp(
        lambda t, y: [-0.6 * y[0] * y[2], 0.6 * y[0] * y[2] - y[1] / 3, y[1] / 3 - y[2] / 4],
        (ends, 400), [0.25 / 0.6, 0.0075, 0.01], **TIGHT,
    )  # fmt: skip
    assert solution(400) == pytest.approx(after.y[:, -1], rel=1e-5)
    assert gap(sf.simulate(model, history, 400, tol=1e-3)([100, 400]), solution([100, 400])) < 1e-3


def births(beta_above):
    def rates(t, x, past):
        infected = sf.where(x.I > 100, beta_above, 0.5) * x.S * x.I / 1e7
        return {"S": (1e7 - x.S) / 500 - infected, "I": infected - 0.2 * x.I}

    return declare(rates, "S I", infectious=("I",), population=1e7)


@pytest.mark.parametrize(
    ("t_end", "outcome"), [(200, "undecided"), (300, "undecided"), (40_000, "persistent")]
)
def test_an_infection_that_falls_to_where_the_measure_ends_is_not_extinct(t_end, outcome):
    ensemble = sf.monte_carlo(births(0.19), {"S": 1e7, "I": 1e5}, t_end)
    assert ensemble.outcome.tolist() == [outcome]


def test_a_slide_that_must_end_is_not_persistent():
    def rates(t, x, past):
        infected = sf.where(x.I > 1e-4, 0.1, 0.5) * x.S * x.I
        return {"S": -infected, "I": infected - 0.2 * x.I}

    model = declare(rates, "S I", infectious=("I",))
    outcomes = [sf.monte_carlo(model, {"S": 1, "I": 1e-5}, t).outcome[0] for t in (2000, 2e5)]
    assert outcomes == ["undecided", "extinct"]


def test_chatter_through_a_very_brief_stage_ends_in_its_average_too():
    def rates(t, x, past):
        return {"E": sf.where(x.I > 0.02, 1e-3, 7e-3) - 1e4 * x.E, "I": 1e4 * x.E - 0.2 * x.I}

    solution = sf.simulate(declare(rates, "E I"), {"E": 0, "I": 0.01}, 500, tol=1e-3)
    assert solution(500) == pytest.approx([4e-7, 0.02], rel=1e-4)


@pytest.mark.parametrize("density", [None, sf.densities.Exponential(0.5)])
def test_a_slide_along_a_moving_average(density):
    def rates(t, x, past):
        level = past.integral(lambda z: z.u, 3, density=density)
        return {"u": 1, "y": sf.where(x.y < level, 9, -9)}

    jump = sf.Pulse(lambda x: {"u": x.u + 1}, at=[5])
    model, t = declare(rates, "u y", lambda self: [jump]), np.linspace(3.5, 12, 50)
    solution = sf.simulate(model, {"u": 0, "y": 1}, 12, t_eval=t, tol=1e-9)
    since, total = np.clip(t - 5, 0, 3), 1 - np.exp(-1.5)
    mean = t - 2 + 3 * np.exp(-1.5) / total + (1 - np.exp(-since / 2)) / total
    assert gap(solution["y"], mean if density else 3 * t - 4.5 + since) <= 1e-9


@pytest.mark.parametrize(
    "is_high",
    [
        lambda y: sf.maximum(y - 1, 0) > 0,
        lambda y: sf.minimum(y, 1) >= 1,
        lambda y: sf.interpolate(y, [1, 2], [0, 1]) > 0,
        lambda y: sf.interpolate(y, [0.5, 1], [0, 1]) >= 1,
        lambda y: sf.interpolate(y, [0.9, 1, 2, 3], [0, 0, 1, 4], "cubic") > 0,
    ],
)
@pytest.mark.parametrize("start", [0.2, 2.5])
def test_a_slide_along_the_edge_of_a_flat_test(is_high, start):
    def rates(t, x, past):
        return {"y": sf.piecewise(t, [3, 4], [1, -1, 1]) - 2.5 * is_high(x.y), "on": is_high(x.y)}

    solution = sf.simulate(declare(rates, "y on"), {"y": start, "on": 0}, 7, t_eval=[2, 4, 7])
    assert solution["y"] == pytest.approx([1, 0, 1], abs=1e-6)
    assert solution["on"][-1] == pytest.approx((start + 4) / 2.5)


@pytest.mark.parametrize("height", [0, 0.5, 2])
@pytest.mark.parametrize(("level", "start"), [(0, 0), (0, 2020), (1, 2020)])
def test_a_flat_test_is_slid_along_and_left_each_season(level, start, height):
    def rates(t, x, past):
        return {"y": sf.sin(t - start) + 1 - 1.5 * (np.clip(x.y - level, 0, 1) > 0)}

    # It last leaves the level where the sine rises through a half.
    solution = sf.simulate(declare(rates), {"y": level + height}, start + 20, t_start=start)
    left = 37 * np.pi / 6
    rise = np.cos(left) - np.cos(20) - (20 - left) / 2
    assert solution["y"][-1] == pytest.approx(level + rise, abs=1e-6)


def test_a_test_that_only_touches_its_level():
    model = declare(lambda t, x, past: {"y": sf.minimum(1, sf.sin(t)) >= 1})
    assert sf.simulate(model, {"y": 0}, 20)["y"][-1] == 0


@pytest.mark.parametrize(
    ("test", "total"),
    [
        (lambda x, past: abs(x.u - 2) >= 0, 5),
        (lambda x, past: abs(abs(x.u - 2)) > 0, 5),
        (lambda x, past: np.minimum(x.u, 4 - x.u) <= 2, 5),
        (lambda x, past: abs(np.minimum(past(1).u - 1, 0)) >= 1, 1),
    ],
)
def test_a_test_that_turns_back_or_starts_at_its_level(test, total):
    model = declare(lambda t, x, past: {"u": 1, "y": test(x, past)}, "u y")
    assert sf.simulate(model, {"u": 0, "y": 0}, 5)["y"][-1] == pytest.approx(total)


@pytest.mark.parametrize(
    ("points", "values", "kind"),
    [([0.1, 0.5, 1, 3], [0, 0.3, 1, 1], "cubic"), ([0.3, 0.4, 1], [0.1, 0.2, 0.3], "linear")],
)
def test_a_table_of_the_state_reaches_its_last_value_and_no_more(points, values, kind):
    def rates(t, x, past):
        level = sf.interpolate(x.u, points, values, kind)
        return {"u": 1, "at": level >= values[-1], "over": level > values[-1]}

    solution = sf.simulate(declare(rates, "u at over"), {"u": 0, "at": 0, "over": 0}, 5)
    assert (solution["at"][-1], solution["over"][-1]) == pytest.approx((4, 0))


@pytest.mark.parametrize("slope", [0.1, 3])
@pytest.mark.parametrize("level", [2000, 0.002])
def test_a_slide_along_a_level_at_which_its_test_bends(level, slope):
    def rates(t, x, past):
        is_high = np.interp(x.y, [0, level, 2 * level], [0, 1, 1 + slope]) > 1
        return {"y": level * (1 + sf.sin(t) / 2 - 2.5 * is_high), "on": is_high}

    solution = sf.simulate(declare(rates, "y on"), {"y": 0, "on": 0}, 7)
    assert solution["y"][-1] == pytest.approx(level, rel=1e-10)
    assert solution["on"][-1] == pytest.approx((6.5 - np.cos(7) / 2) / 2.5)
    assert solution.steps < 100


def test_a_cap_that_a_delay_repeats_does_not_forbid_a_slide():
    def rates(t, x, past):
        treated = sf.minimum(x.y, 1) + sf.minimum(past(0.7).y, 1)
        return {"y": 1 - 2 * (x.y > 1), "on": treated > 1.5}

    solution = sf.simulate(declare(rates, "y on"), {"y": 0, "on": 0}, 5)
    assert (solution["y"][-1], solution["on"][-1]) == pytest.approx((1, 3.8))
