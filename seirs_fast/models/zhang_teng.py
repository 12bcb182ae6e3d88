"""Zhang and Teng (2008)."""

from typing import Any

import numpy as np

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from ..equations.tracing import Past, State
from .common import least_coverage, level, refilled, vaccination
from .records import (
    Example,
    Printed,
    Wave,
    extinct_below_one,
    persistent_above_one,
    restated,
)


class ZhangTeng2008(Model):
    """SEIRS in which immunity wanes one interval between pulses later: system (1.1) of the paper.

    With c = eta exp(-b tau)::

        S' = A - b S - beta S I + c R(t - tau)    E' = beta S I - (b + epsilon) E
        I' = epsilon E - (b + alpha + gamma) I    R' = gamma I - b R - c R(t - tau)

    Every tau, a share theta of S moves to R.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> model = sf.models.ZhangTeng2008(**case.model.parameters)
    >>> sf.simulate(model.replace(theta=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("beta",)

    A: float = parameter("recruitment rate", low=0)
    b: float = parameter("natural death rate", low=0)
    beta: float = parameter("contact rate", low=0)
    epsilon: float = parameter("rate of becoming infectious", low=0)
    alpha: float = parameter("death rate from the disease", low=0)
    gamma: float = parameter("recovery rate", low=0)
    eta: float = parameter("rate of losing immunity", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    tau: float = parameter("interval between pulses, and length of immunity", positive=True)

    @property
    def population(self) -> float:
        return level(self.A, self.b)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        infected = self.beta * x.S * x.I
        waned = self.eta * exp(-self.b * self.tau) * past(self.tau).R
        return {
            "S": self.A - self.b * x.S - infected + waned,
            "E": infected - (self.b + self.epsilon) * x.E,
            "I": self.epsilon * x.E - (self.b + self.alpha + self.gamma) * x.I,
            "R": self.gamma * x.I - self.b * x.R - waned,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.tau)]

    def _printed(self) -> list[Printed]:
        A, b, theta, tau = self.A, self.b, self.theta, self.tau
        c = self.eta * np.exp(-b * tau)
        per_susceptible = (
            self.beta * self.epsilon / ((b + self.epsilon) * (b + self.alpha + self.gamma))
        )
        unvaccinated = per_susceptible * A / b
        R1 = unvaccinated * (b + c) / b * refilled(b, tau, theta)
        R2 = unvaccinated * (1 - theta) * refilled(b, tau, theta)
        # On the orbit S(t - tau) = S(t), so S refills at the rate b + c. The paper lacks this.
        L = A / b * (1 - theta) * refilled(b + c, tau, theta)
        R3 = per_susceptible * L
        theta_upper = (unvaccinated * (b + c) / b - 1) * np.expm1(b * tau)
        theta_lower = least_coverage(unvaccinated, b * tau)
        damped = ("b > eta exp(-b tau)", bool(b > c))
        extinction = extinct_below_one("R1", R1, "Theorem 3.1", condition=damped)
        permanence = persistent_above_one("R2", R2, "Theorem 4.1")
        values = [
            extinction,
            permanence,
            persistent_above_one("R3", R3, "Theorem 4.2", condition=damped),
            Printed("L", L, "the orbit's least S, for Theorem 4.2"),
            restated(extinction, "theta_upper", theta_upper, "Corollary 3.1"),
            restated(permanence, "theta_lower", theta_lower, "Corollary 4.1"),
        ]
        if unvaccinated * (1 - theta) > 1:
            tau_lower = np.log1p(theta / (unvaccinated * (1 - theta) - 1)) / b
            values.append(restated(permanence, "tau_lower", tau_lower, "Corollary 4.1"))
        if R2 > 1:
            I_star = b / self.beta * (R2 - 1)
            values.append(Printed("I_star", I_star, "equation (4.2), for Theorem 4.1"))
            values.append(
                Printed("log10_q", self._log10_q(I_star), "the eventual floor of I in Theorem 4.1")
            )
        return values

    def _log10_q(self, I_star: float) -> float:
        """The best bound that the proof gives. It is often below the smallest double."""
        A, b, beta, epsilon = self.A, self.b, self.beta, self.epsilon
        k, u, v = b + beta * I_star, b + epsilon, b + self.alpha + self.gamma
        v_star = A / k * (1 - self.theta) * refilled(k, self.tau, self.theta)
        low, high = 0.0, v_star - u * v / (beta * epsilon)
        for _ in range(4):  # each round narrows the search for the best slack 32 times
            slacks = low + (high - low) * np.arange(65) / 64
            slack = slacks[1:-1]
            T1 = np.log(A / (k * slack)) / k
            rho = (np.sqrt((u - v) ** 2 + 4 * epsilon * beta * (v_star - slack)) - u - v) / 2
            r1_over_r2 = epsilon / (rho + u)
            T2 = (np.log((1 + r1_over_r2) * A / (b * I_star)) + v * T1) / rho
            waits = np.where((rho > 0) & (slack > 0), T1 + np.maximum(T2, 0), np.inf)
            low, high = slacks[waits.argmin()], slacks[waits.argmin() + 2]
        # At theta = 0 no slack is left, and the bound is 0.
        return (np.log(I_star) - v * waits.min()) / np.log(10)


def examples() -> list[Example]:
    history = {
        "S": Wave(0.5, 1, sin=0.5),
        "E": Wave(1, 1, cos=1),
        "I": 2.0,
        "R": Wave(0.3, 1, sin=0.3),
    }
    endemic = ZhangTeng2008(
        A=1, b=0.2, beta=0.6, epsilon=0.1, alpha=0.2, gamma=0.1, eta=0.1, theta=0.2, tau=4
    )
    extinct = endemic.replace(A=0.8, beta=0.5, gamma=0.3, eta=0.2, theta=0.6)
    return [
        Example("zhang-teng-fig1", "Figure 1: the disease dies out", extinct, history, 400, True),
        Example("zhang-teng-fig2", "Figure 2: the disease persists", endemic, history, 400, True),
        Example(
            "zhang-teng-open-gap",
            "R2 < 1 < R1, which the paper leaves open",
            endemic.replace(theta=0.8),
            history,
            1000,
            True,
        ),
    ]
