"""An independent solver: SciPy's DOP853 by the method of steps, on equations written by hand."""

import bisect
import itertools

import numpy as np
from scipy.integrate import solve_ivp


def method_of_steps(rates, past, start, t_end, delays=(), pulses=(), switches=(), rtol=1e-11):
    """`rates(t, y, *delayed states)`; `pulses` are (time, map). Returns t -> the left limit."""
    sources = [0.0, *(time for time, _ in pulses), *switches]
    lags = {sum(c) for k in range(6) for c in itertools.combinations_with_replacement(delays, k)}
    points = {source + lag for source in sources for lag in lags}
    points |= set(np.arange(0, t_end, min(delays, default=t_end)))
    edges = sorted({round(point, 11) for point in points if 0 <= point < t_end} | {t_end})
    pieces = []

    def value(t, lean):
        if t + lean < 0:
            return np.asarray(past(min(t, 0)), float)
        return pieces[min(bisect.bisect(edges, t + lean), len(pieces)) - 1](t)

    y = np.asarray(start, float)
    for a, b in itertools.pairwise(edges):
        for time, jump in pulses:
            if abs(time - a) < 1e-10:
                y = np.asarray(jump(y), float)

        def right_side(t, y, a=a, b=b):
            lean = 1e-9 * np.sign((a + b) / 2 - t)
            return rates(t + lean * 1e-3, y, *(value(t - delay, lean) for delay in delays))

        result = solve_ivp(
            right_side,
            (a, b),
            y,
            "DOP853",
            rtol=rtol,
            atol=1e-30,
            dense_output=True,
            first_step=(b - a) / 16,
        )
        pieces.append(result.sol)
        y = result.y[:, -1]
    return lambda times: np.transpose(
        [value(t, -1e-10 if t else 1e-10) for t in np.atleast_1d(times)]
    )


def zhang_teng(model, past, t_end):
    m = model

    def rates(t, y, old):
        S, E, I, R = y
        waned = m.eta * np.exp(-m.b * m.tau) * old[3]
        return [
            m.A - m.b * S - m.beta * S * I + waned,
            m.beta * S * I - (m.b + m.epsilon) * E,
            m.epsilon * E - (m.b + m.alpha + m.gamma) * I,
            m.gamma * I - m.b * R - waned,
        ]

    pulses = [
        (t, lambda y: y + m.theta * y[0] * np.array([-1, 0, 0, 1]))
        for t in np.arange(m.tau, t_end, m.tau)
    ]
    return method_of_steps(rates, past, past(0), t_end, [m.tau], pulses)


def zhang_chen(model, past, start, t_end):
    m = model

    def incidence(y):
        return m.beta * y[0] * y[2] / (1 + m.a * y[0] + m.b * y[0] ** 2)

    def rates(t, y, young, old):
        S, E, I, R = y
        matured = np.exp(-m.mu * m.omega) * incidence(young)
        recovered = np.exp(-m.mu * (m.omega + m.tau)) * incidence(old)
        return [
            m.mu * (1 - S) - incidence(y) + m.gamma * R - (1 - m.p) * m.mu * I,
            incidence(y) - matured - m.mu * E,
            matured - recovered - m.p * m.mu * I,
            recovered - (m.gamma + m.mu) * R,
        ]

    pulses = [
        (t, lambda y: y + m.theta * y[0] * np.array([-1, 0, 0, 1]))
        for t in np.arange(m.T, t_end, m.T)
    ]
    return method_of_steps(rates, past, start, t_end, [m.omega, m.omega + m.tau], pulses, rtol=1e-9)
