"""The reference cases of tests/data, in the form that the API takes."""

import json
from pathlib import Path

import numpy as np

import seirs_fast as sf

DATA = Path(__file__).parent / "data"
TRAJECTORIES = {case["name"]: case for case in json.loads((DATA / "trajectories.json").read_text())}
THRESHOLDS = {case["name"]: case for case in json.loads((DATA / "thresholds.json").read_text())}


def model_of(case):
    return getattr(sf.models, case["model"])(**case["parameters"])


def wave(mean, frequency, sin=0, cos=0):
    turn = 2 * np.pi * frequency
    return lambda u: mean + sin * np.sin(turn * u) + cos * np.cos(turn * u)


def history_of(case):
    return {
        name: wave(**entry) if isinstance(entry, dict) else entry
        for name, entry in case["history"].items()
    }


def options_of(case):
    return {"start": case["start"], "pulse_at_start": case["pulse_at_start"], "t_eval": case["t"]}


def error_against(case, y):
    """The largest error of y (compartment, time) on the scale of tol, above a floor of 1e-14."""
    names = model_of(case).compartments
    excess = np.abs(y - [case["y"][name] for name in names]).max(axis=-1) - 1e-14
    return (np.maximum(excess, 0) / [case["scale"][name] or 1e-300 for name in names]).max()


FIG1, FIG2 = sf.example("zhang-teng-fig1"), sf.example("zhang-teng-fig2")


def scale_of(solution):
    """Each compartment's largest size, as a column."""
    return (
        np.abs(solution(np.linspace(0, solution.t[-1], 4001))).max(axis=1, keepdims=True) + 1e-300
    )


def gap(y, truth, scale=None):
    """The largest difference, on the scale of tol."""
    scale = np.abs(truth).max(axis=-1, keepdims=True) + 1e-300 if scale is None else scale
    return (np.abs(y - truth) / scale).max()


def finals(ensemble):
    return np.array([ensemble.final[name] for name in ensemble.compartments])


def everything(ensemble):
    """All of an ensemble's numbers, to compare bit for bit."""
    parts = [ensemble.final, ensemble.minimum, ensemble.maximum, ensemble.mean]
    arrays = [values for part in parts for values in part.values()]
    arrays += [ensemble.peak, ensemble.peak_time, ensemble.outcome, ensemble.negative]
    arrays += [] if ensemble.y is None else [ensemble.y]
    return [array.tobytes() for array in arrays] + [ensemble.steps, repr(ensemble.error)]


def largest_gap(ensemble, other):
    """Between two ensembles' outputs and closing statistics."""
    gaps, scale = [gap(ensemble.y, other.y)], np.abs(other.y).max(axis=2)
    for kind in ("final", "minimum", "maximum", "mean"):
        tables = (np.transpose(list(getattr(run, kind).values())) for run in (ensemble, other))
        gaps.append(gap(*tables, scale))
    return np.max(gaps)
