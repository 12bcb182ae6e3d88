"""RK4 with a Hermite history in Numba: a member at a time, and vectorised over members by hand."""

import os

import numpy as np
from llvmlite import binding

# LLVM keeps to 256-bit vectors on Intel unless told otherwise, which would cost Numba a quarter.
_FEATURES = binding.get_host_cpu_features().flatten()
if "+avx512f" in _FEATURES:
    os.environ.setdefault("NUMBA_CPU_FEATURES", _FEATURES + ",-prefer-256-bit")

from numba import njit  # noqa: E402

LANES = 64
compiled = njit(fastmath=True, error_model="numpy")


def _parts(workload, matched=False):
    inline = njit(fastmath=True, inline="always")
    rates, channel, slope = map(inline, (workload.rates, workload.channel, workload.slope))

    @inline
    def rk4(S, E, I, R, early, middle, late, h):
        """The new state, and the channel's value and slope at the old one."""
        third = (early + late) / 2 if matched else middle
        second = 2 * middle - third if matched else middle
        a = rates(S, E, I, R, early)
        b = rates(S + h / 2 * a[0], E + h / 2 * a[1], I + h / 2 * a[2], R + h / 2 * a[3], second)
        c = rates(S + h / 2 * b[0], E + h / 2 * b[1], I + h / 2 * b[2], R + h / 2 * b[3], third)
        d = rates(S + h * c[0], E + h * c[1], I + h * c[2], R + h * c[3], late)
        return (
            S + h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0]),
            E + h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1]),
            I + h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2]),
            R + h / 6 * (a[3] + 2 * (b[3] + c[3]) + d[3]),
            channel(S, E, I, R),
            slope(S, E, I, R, a),
        )

    @inline
    def closing(S, E, I, R, late):
        return channel(S, E, I, R), slope(S, E, I, R, rates(S, E, I, R, late))

    return rk4, closing


def _kernel(workload, lanes, matched):
    rk4, closing = _parts(workload, matched)
    periods, legs, back = workload.periods, workload.legs_in_period, workload.legs_in_delay
    theta, leg = workload.theta, workload.leg

    # Flat arrays and constant offsets let LLVM vectorise. A node is value, slope and midpoint.
    @compiled
    def step(y, node, h):
        for m in range(lanes):
            new = rk4(
                y[m],
                y[lanes + m],
                y[2 * lanes + m],
                y[3 * lanes + m],
                node[m],
                node[2 * lanes + m],
                node[3 * lanes + m],
                h,
            )
            y[m], y[lanes + m], y[2 * lanes + m], y[3 * lanes + m], node[m], node[lanes + m] = new

    @compiled
    def close_leg(y, nodes, n, h):
        last = nodes[n]
        for m in range(lanes):
            last[m], last[lanes + m] = closing(
                y[m], y[lanes + m], y[2 * lanes + m], y[3 * lanes + m], last[m]
            )
        for j in range(n):
            a, b = nodes[j], nodes[j + 1]
            for m in range(lanes):
                a[2 * lanes + m] = (a[m] + b[m]) / 2 + h / 8 * (a[lanes + m] - b[lanes + m])

    @compiled
    def solve(start, amplitude, shape, n):
        h, out = leg / n, np.empty((len(start), periods, 4))
        y, ring = np.empty(4 * lanes), np.zeros((back, n + 1, 3 * lanes))
        flat = ring.reshape(-1)
        for first in range(0, len(start), lanes):
            for m in range(lanes):
                for i in range(4):
                    y[i * lanes + m] = start[first + m, i]
            own = amplitude[first:]
            for slot in range(back):
                for j in range(n + 1):
                    node, at = ring[slot, j], 2 * (slot * n + j)
                    value, middle = shape[at], shape[at + (j < n)]
                    for m in range(lanes):
                        node[m], node[2 * lanes + m] = own[m] * value, own[m] * middle
            for period in range(periods):
                for index in range(period * legs, (period + 1) * legs):
                    slot = index % back
                    for j in range(slot * (n + 1), slot * (n + 1) + n):
                        step(y, flat[3 * lanes * j :], h)
                    close_leg(y, ring[slot], n, h)
                for m in range(lanes):
                    for i in range(4):
                        out[first + m, period, i] = y[i * lanes + m]
                    y[3 * lanes + m] += theta * y[m]
                    y[m] *= 1 - theta
        return out

    return solve


def vectorised(workload, matched=False):
    """If `matched`, the loop borrows the package's way of reading a delay."""
    solve = _kernel(workload, LANES, matched)
    return lambda factors, steps: solve(*workload.inputs(factors, steps), steps)


def _scalar_kernel(workload):
    rk4, closing = _parts(workload)
    legs, back, theta = workload.legs_in_period, workload.legs_in_delay, workload.theta

    @njit(fastmath=True, inline="always")
    def one(start, amplitude, shape, n, h, out, values, slopes):
        S, E, I, R = start[0], start[1], start[2], start[3]
        for period in range(len(out)):
            for index in range(period * legs, (period + 1) * legs):
                v, dv = values[index % back], slopes[index % back]
                for j in range(n):
                    if index < back:
                        at = 2 * (index * n + j)
                        early, middle = amplitude * shape[at], amplitude * shape[at + 1]
                        late = amplitude * shape[at + 2]
                    else:
                        early, late = v[j], v[j + 1]
                        middle = (early + late) / 2 + h / 8 * (dv[j] - dv[j + 1])
                    S, E, I, R, v[j], dv[j] = rk4(S, E, I, R, early, middle, late, h)
                v[n], dv[n] = closing(S, E, I, R, late)
            out[period, 0], out[period, 1], out[period, 2], out[period, 3] = S, E, I, R
            S, R = (1 - theta) * S, R + theta * S

    return one


def scalar(workload):
    one, periods, back, leg = (
        _scalar_kernel(workload),
        workload.periods,
        workload.legs_in_delay,
        workload.leg,
    )

    @compiled
    def solve(start, amplitude, shape, n):
        out, values, slopes = (
            np.empty((len(start), periods, 4)),
            np.empty((back, n + 1)),
            np.empty((back, n + 1)),
        )
        for m in range(len(start)):
            one(start[m], amplitude[m], shape, n, leg / n, out[m], values, slopes)
        return out

    return lambda factors, steps: solve(*workload.inputs(factors, steps), steps)
