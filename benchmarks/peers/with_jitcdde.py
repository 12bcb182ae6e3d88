"""JiTCDDE with its `jump`, and one compiled module for all members."""

import warnings

import numpy as np
from jitcdde import jitcdde, t, y

_JUMP_WIDTH = 1e-9


def solver(workload):
    delayed = workload.channel(*(y(i, t - workload.delay) for i in range(4)))
    dde = jitcdde(
        list(workload.rates(*map(y, range(4)), delayed)), max_delay=workload.delay, verbose=False
    )
    dde.compile_C(simplify=False)
    anchors = np.linspace(-workload.delay, 0, 65)

    def member(factors, setting):
        def past(u):
            return np.transpose(np.broadcast_arrays(*workload.past(factors, u), u))[:, :4]

        dde.purge_past()
        dde.add_past_points(
            zip(
                anchors,
                past(anchors),
                (past(anchors + 1e-6) - past(anchors - 1e-6)) / 2e-6,
                strict=True,
            )
        )
        is_fixed = isinstance(setting, int)
        tolerances = {} if is_fixed else {"rtol": setting, "atol": 1e-20}
        dde.set_integration_parameters(
            first_step=workload.delay / 400, min_step=1e-14, **tolerances
        )
        dde.jump(0, 0.0, _JUMP_WIDTH, forward=False)
        for time in workload.times - _JUMP_WIDTH:
            state = (
                dde.integrate_blindly(time, workload.leg / setting)
                if is_fixed
                else dde.integrate(time)
            )
            dde.jump(
                workload.theta * state[0] * np.array([-1, 0, 0, 1]), min(time, dde.t), _JUMP_WIDTH
            )
            yield state

    def solve(factors, setting):
        """The setting is a number of steps in a leg, or a relative tolerance."""
        with warnings.catch_warnings(action="ignore"):
            return np.array([list(member(row, setting)) for row in factors])

    return solve
