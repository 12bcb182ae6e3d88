"""The cost of a point of a sweep, and of the thresholds of many patches."""

import itertools
import time

import numpy as np
import pytest
from declared import PulsedSIR, SeasonalSIR, WaningSIR
from report import figure
from workloads import Seconds, sized

import seirs_fast as sf

SWEEPS = {
    "ZhangTeng2008": (sf.example("zhang-teng-fig2").model, {"theta": (0, 1), "tau": (0.5, 8)}),
    "GaoSEIR2008": (sf.example("gao-seir-endemic").model, {"omega": (0.1, 5), "tau": (0.5, 8)}),
    "ZhangChen2009": (sf.example("zhang-chen-endemic").model, {"theta": (0, 1), "T": (0.5, 8)}),
    "XuYang2015": (sf.example("xu-yang-endemic").model, {"tau": (0.1, 3), "beta": (0.5, 3)}),
    "GaoSEIR2008, measles": (
        sf.example("gao-seir-measles").model,
        {"theta": (0.05, 0.9), "tau": (1, 4)},
    ),
    "Declared, with waning": (WaningSIR(), {"theta": (0, 1), "omega": (0.5, 8)}),
    "Declared measles": (PulsedSIR(), {"p": (0, 1), "T": (0.5, 8)}),
    "Declared, with seasons": (SeasonalSIR(), {"p": (0, 1), "swing": (0, 0.8)}),
}
PATCHES = {
    "apart": {},
    "infecting their neighbours": {"neighbours": 0.1},
    "all infecting all": {"everyone": 0.1},
    "with travel, a delay and seasons": {"travel": 0.05, "delayed": True, "swing": 0.3},
}
SEEDS = itertools.count()


@pytest.mark.parametrize("name", SWEEPS)
def test_a_point_of_a_sweep(name, race, report, monkeypatch):
    monkeypatch.setattr("seirs_fast.analysis.sweep._SECONDS_WORTH_PROCESSES", np.inf)
    (model, ranges), side = SWEEPS[name], sized(30, 3)
    axes = {key: np.linspace(*ends, side) for key, ends in ranges.items()}
    places = np.random.default_rng(0).integers(side, size=(sized(24, 2), 2))
    models = [
        model.replace(**{k: axes[k][i] for k, i in zip(axes, at, strict=True)}) for at in places
    ]
    found = {}

    def sweep():
        found["sweep"] = sf.sweep(model, axes)

    def calls():
        found["calls"] = [sf.thresholds(one) for one in models]

    seconds = race({"sweep": sweep, "calls": calls}, rounds=2)
    for at, one in zip(places, found["calls"], strict=True):
        swept = {key: found["sweep"][key][tuple(at)] for key in one}
        assert swept == pytest.approx(dict(one), rel=1e-7, abs=1e-9)
    point, call = seconds["sweep"] / side**2, seconds["calls"] / len(models)
    report.row(
        f"Sweeps of {side} by {side}, on one thread",
        Model=name,
        Over=" and ".join(axes),
        Milliseconds_a_point=figure(1e3 * point),
        Milliseconds_a_call=figure(1e3 * call),
    )
    report.target(f"A point of a sweep: cost in calls, {name}", point / call, at_most=0.25)


def patches(count, neighbours=0.0, everyone=0.0, travel=0.0, delayed=False, swing=0.0):
    """SEIR with pulses. Each model has new contact rates, so that no cache knows its equations."""
    contacts = np.random.default_rng(next(SEEDS)).uniform(0.7, 1.3, count)
    ring = (np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)) / 2
    mixing = np.eye(count) + neighbours * ring + everyone / count

    def of(x, kind):
        return np.array([x[f"{kind}{i}"] for i in range(count)], object)

    def named(kinds, values):
        names = (f"{kind}{i}" for kind in kinds for i in range(count))
        return dict(zip(names, np.concatenate(values), strict=True))

    class Patches(sf.Model):
        compartments = tuple(f"{kind}{i}" for kind in "SEIR" for i in range(count))
        infectious, transmission, period = compartments[2 * count : 3 * count], ("beta",), 2.0
        beta: float = 1.5

        def incidence(self, t, x):
            season = 1 + swing * sf.cos(np.pi * t) if swing else 1
            return mixing @ of(x, "I") * of(x, "S") * contacts * (self.beta * season)

        def rates(self, t, x, past):
            S, E, I, R = (of(x, kind) for kind in "SEIR")
            infected = self.incidence(t, x)
            onset = self.incidence(t - 0.7, past(0.7)) * np.exp(-0.07) if delayed else E / 0.7
            moved = [travel * (ring @ y - y) for y in (S, I, R)]
            return named(
                "SEIR",
                [
                    0.1 * (1 - S) - infected + moved[0],
                    infected - onset - 0.1 * E,
                    onset - 0.6 * I + moved[1],
                    0.5 * I - 0.1 * R + moved[2],
                ],
            )

        def pulses(self):
            def vaccinate(x):
                return named("SR", [0.7 * of(x, "S"), of(x, "R") + 0.3 * of(x, "S")])

            return [sf.Pulse(vaccinate, every=2)]

    return Patches()


@pytest.mark.parametrize("name", PATCHES)
def test_fifty_patches(name, race, report):
    count = sized(50, 12)

    def first_call(count):
        model, began = patches(count, **PATCHES[name]), time.perf_counter()
        found = sf.thresholds(model)
        seconds = time.perf_counter() - began
        assert found["R_lower"] < found["R0"] < found["R_upper"]
        return Seconds(seconds)

    seconds = race({"many": lambda: first_call(count), "one": lambda: first_call(1)}, rounds=2)
    report.row(
        f"Thresholds of {count} patches, at the first call",
        Patches=name,
        Seconds=figure(seconds["many"]),
    )
    report.target(
        f"{count} patches {name}: cost in single patches",
        seconds["many"] / seconds["one"],
        at_most=100,
    )
