"""SciPy's DOP853 by the method of steps. At a tight tolerance it is also the reference."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def _member(workload, factors, tol):
    delay, channel = workload.delay, workload.channel
    # Troughs of measles need a relative tolerance; the other workload is quicker with both.
    options = (
        {"rtol": tol, "atol": 1e-30} if workload.legs_in_period > 1 else {"rtol": tol, "atol": tol}
    )
    legs = [*range(0, workload.legs_in_period, workload.legs_in_delay), workload.legs_in_period]
    older = newer = lambda t: workload.past(factors, min(t, 0))
    state, joint = np.array(newer(0.0)), 0.0
    for end in workload.times:
        for a, b in itertools.pairwise(end - workload.period + workload.leg * np.array(legs)):

            def rates(t, y, older=older, newer=newer, joint=joint):
                return workload.rates(
                    *y.tolist(),
                    channel(*(newer if t - delay > joint - 1e-12 else older)(t - delay)),
                )

            piece = solve_ivp(rates, (a, b), state, "DOP853", dense_output=True, **options)
            older, newer, joint, state = newer, piece.sol, a, piece.y[:, -1]
        yield state
        state = state + workload.theta * state[0] * np.array([-1, 0, 0, 1])


def solver(workload):
    return lambda factors, tol: np.array([list(_member(workload, row, tol)) for row in factors])
