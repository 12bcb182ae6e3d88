"""Ensembles on the adaptive driver against deSolve, at equal measured error."""

import functools

import numpy as np
import pytest
from irregular import IRREGULAR
from peers import with_desolve
from report import figure
from workloads import ERROR_GOAL, MEASURED_MEMBERS, TINY, Seconds, sized

TITLE = "The adaptive driver against deSolve"
# Their runs take about as long as ours, since a briefer one more often falls in a quick spell.
THEIR_MEMBERS = sized(500, 4)


def cheapest(solve, tols, truth):
    """The loosest tolerance that reaches the goal, and the error there."""
    for tol in tols:
        error = (np.abs(solve(tol) - truth) / np.abs(truth).max(axis=2, keepdims=True)).max()
        if error <= ERROR_GOAL:
            return tol, error
    raise AssertionError(f"The error is still {error:.1e} at tol {tol:g}.")


@pytest.mark.skipif(not with_desolve.is_installed(), reason="needs R and deSolve")
@pytest.mark.parametrize("case", IRREGULAR, ids=lambda case: case.title)
def test_against_desolve(case, race, report, tmp_path):
    members, few = case.members(sized(2000, 4)), case.members(MEASURED_MEMBERS)
    truth = case.theirs(tmp_path, case.calls[0], few, 1e-13)[0]
    ladder = np.array([1e-5]) if TINY else 3e-4 / 2 ** np.arange(0, 7, 0.5)

    def ours(tol):
        return case.ours(members, tol)[: len(few)]

    def theirs(call, tol):
        return Seconds(case.theirs(tmp_path, call, members[:THEIR_MEMBERS], tol)[1])

    settings = {"ours": cheapest(ours, [*ladder, 1e-6], truth)}
    contenders = {"ours": functools.partial(ours, settings["ours"][0])}
    for call in case.calls[: sized(3, 1)]:
        settings[call] = cheapest(
            lambda tol, call=call: case.theirs(tmp_path, call, few, tol)[0],
            [*ladder / 300, 5e-9, 2e-9, 1e-9, 1e-10],
            truth,
        )
        contenders[call] = functools.partial(theirs, call, settings[call][0])
    seconds = race(contenders, rounds=7)
    speeds = {
        label: (len(members) if label == "ours" else THEIR_MEMBERS) / seconds[label]
        for label in seconds
    }
    for label, (tol, error) in settings.items():
        report.row(
            TITLE,
            Ensemble=case.title,
            Solver="seirs_fast" if label == "ours" else f"`{label.partition('(')[0]}`",
            Setting=f"tol {tol:.2g}",
            Error=f"{error:.1e}",
            Members_a_second=figure(speeds[label]),
            Our_lead=figure(speeds["ours"] / speeds[label]),
        )
    lead = speeds.pop("ours") / max(speeds.values())
    report.target(f"{case.title}: speed over deSolve's best solver", lead, at_least=3)
