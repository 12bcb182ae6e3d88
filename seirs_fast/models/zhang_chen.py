"""Zhang and Chen (2009), and the model without delays that they start from."""

from typing import Any

import numpy as np

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from ..equations.tracing import Past, State
from .common import level, refilled, vaccination
from .records import (
    Example,
    Printed,
    either_side,
    extinct_below_one,
    persistent_above_one,
    restated,
)


class _Crowded(Model):
    """What the paper's two pulsed models share."""

    infectious = ("I",)
    transmission = ("beta",)

    mu: float = parameter("birth and death rate", low=0)
    beta: float = parameter("contact rate", low=0)
    a: float = parameter("saturation of the incidence, linear in S", low=0)
    b: float = parameter("crowding of the incidence, quadratic in S", low=0)
    gamma: float = parameter("rate of losing immunity", low=0)
    p: float = parameter("share of infectious parents' newborns who are susceptible", low=0, high=1)

    def incidence(self, x: State) -> Any:
        return self.beta * x.S * x.I / (1 + x.S * (self.a + self.b * x.S))

    def _survivors(self, past: Past, delay: float) -> Any:
        return exp(-self.mu * delay) * self.incidence(past(delay))

    def _susceptible_rate(self, x: State) -> Any:
        born_infected = (1 - self.p) * self.mu * x.I
        return self.mu - self.mu * x.S - self.incidence(x) + self.gamma * x.R - born_infected


class ZhangChen2009(_Crowded):
    """SEIRS with fixed latent and infectious periods and a crowded incidence: system (2).

    With F = beta S I / (1 + a S + b S^2), G = exp(-mu omega) F(t - omega) and
    H = exp(-mu (omega + tau)) F(t - omega - tau)::

        S' = mu (1 - S) - F + gamma R - (1 - p) mu I    E' = F - G - mu E
        I' = G - H - p mu I                             R' = H - (gamma + mu) R

    Every T, a share theta of S moves to R. The past implies the starts of E and I, and R starts
    with the rest of a total of 1. With b > 1 the fate can depend on the history.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-chen-endemic")
    >>> model = sf.models.ZhangChen2009(**case.model.parameters)
    >>> sf.simulate(model.replace(theta=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments = ("S", "E", "I", "R")

    omega: float = parameter("latent period", low=0)
    tau: float = parameter("infectious period", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        matured = self._survivors(past, self.omega)
        recovered = self._survivors(past, self.omega + self.tau)
        return {
            "S": self._susceptible_rate(x),
            "E": self.incidence(x) - matured - self.mu * x.E,
            "I": matured - recovered - self.p * self.mu * x.I,
            "R": recovered - (self.gamma + self.mu) * x.R,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.T)]

    def implied_start(self, past: Past) -> dict[str, Any]:
        exposed = past.integral(self.incidence, self.omega, decay=self.mu)
        infected = past.integral(self.incidence, self.omega + self.tau, decay=self.mu)
        start = past(0)
        return {"E": exposed, "I": infected - exposed, "R": 1 - start.S - start.E - start.I}

    def _printed(self) -> list[Printed]:
        mu, a, b, theta, T = self.mu, self.a, self.b, self.theta, self.T
        refill = mu + self.gamma
        most_susceptible = refilled(refill, T, theta)
        bound = self.beta * np.exp(-mu * self.omega) / mu
        varpi = -np.expm1(-self.tau * mu) * mu / (self.p * (1 + a + b) * refill)
        extinction, permanence = bound * most_susceptible, varpi * bound * most_susceptible
        s = min(most_susceptible, 1 / np.sqrt(b))  # where the incidence is greatest
        corrected = bound * s / (1 + a * s + b * s * s) * -np.expm1(-mu * self.tau) / self.p
        values = [
            extinct_below_one("R_extinction", extinction, "Theorem 1", false=True),
            extinct_below_one("R_extinction_corrected", corrected, "Theorem 1, corrected here"),
            persistent_above_one("R_permanence", permanence, "Theorem 2", false=True),
            Printed("varpi", varpi, "a constant of Corollary 3"),
        ]
        for kind, source, ratio in (
            ("extinction", "Corollary 2", bound),
            ("permanence", "Corollary 3", varpi * bound),
        ):
            if ratio > 1:
                theorem = values[0 if kind == "extinction" else 2]
                values += [
                    restated(theorem, f"T_{kind}", np.log1p(theta / (ratio - 1)) / refill, source),
                    restated(theorem, f"theta_{kind}", (ratio - 1) * np.expm1(refill * T), source),
                ]
        return values


class ZhangChenSIRS2009(_Crowded):
    """`ZhangChen2009` without a latent period: Remark 1 of the paper.

    With F as in `ZhangChen2009` and G = exp(-mu omega) F(t - omega)::

        S' = mu (1 - S) - F + gamma R - (1 - p) mu I
        I' = F - G - p mu I                             R' = G - (gamma + mu) R

    Every T, a share theta of S moves to R. The past implies the start of I, and R starts with the
    rest of a total of 1.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-chen-sirs-endemic")
    >>> model = sf.models.ZhangChenSIRS2009(**case.model.parameters)
    >>> sf.simulate(model.replace(theta=0.5), case.history, t_end=10).compartments
    ('S', 'I', 'R')
    """

    compartments = ("S", "I", "R")

    omega: float = parameter("infectious period", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        recovered = self._survivors(past, self.omega)
        return {
            "S": self._susceptible_rate(x),
            "I": self.incidence(x) - recovered - self.p * self.mu * x.I,
            "R": recovered - (self.gamma + self.mu) * x.R,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.T)]

    def implied_start(self, past: Past) -> dict[str, Any]:
        return {
            "I": past.integral(self.incidence, self.omega, decay=self.mu),
            "R": 1 - past(0).S - past(0).I,
        }


class LiuSIRS(Model):
    """SIRS with a general incidence, and no delay or pulse: system (1) of Zhang and Chen (2009).

    F = k I^l S / (1 + alpha I^h) holds the bilinear, saturated, Ruan-Wang and Xiao-Ruan forms::

        S' = B - F - d S + nu R    I' = F - (d + gamma) I    R' = gamma I - (d + nu) R

    R0 is 0 for l > 1, and undefined for l < 1.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("liu-sirs-endemic")
    >>> model = sf.models.LiuSIRS(**case.model.parameters)
    >>> sf.simulate(model.replace(k=0.5), case.history, t_end=10).compartments
    ('S', 'I', 'R')
    """

    compartments = ("S", "I", "R")
    infectious = ("I",)
    transmission = ("k",)

    B: float = parameter("recruitment rate", low=0)
    d: float = parameter("death rate", low=0)
    nu: float = parameter("rate of losing immunity", low=0)
    gamma: float = parameter("recovery rate", low=0)
    k: float = parameter("contact rate", low=0)
    alpha: float = parameter("strength of the inhibition", low=0)
    l: float = parameter("power of I in the force of infection", positive=True)
    h: float = parameter("power of I in the inhibition", low=0)

    @property
    def population(self) -> float:
        return level(self.B, self.d)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        infected = self.k * x.I**self.l * x.S / (1 + self.alpha * x.I**self.h)
        return {
            "S": self.B - infected - self.d * x.S + self.nu * x.R,
            "I": infected - (self.d + self.gamma) * x.I,
            "R": self.gamma * x.I - (self.d + self.nu) * x.R,
        }


def examples() -> list[Example]:
    shared = {"mu": 0.1, "a": 0.4, "b": 0.8, "gamma": 0.15, "p": 0.8, "theta": 0.3, "T": 3}
    history = {"S": 0.15, "I": 0.05}
    liu = LiuSIRS(B=1, d=0.1, nu=0.2, gamma=0.4, k=0.15, alpha=0.3, l=1, h=2)
    return [
        *either_side(
            "zhang-chen",
            ZhangChen2009(**shared, beta=2.5, omega=0.9, tau=2.3),
            history,
            400,
            beta=0.7,
        ),
        Example(
            "zhang-chen-bistable",
            "R0 = 0.75, yet a large infection stays; this small one dies out",
            ZhangChen2009(
                mu=0.1, beta=5, a=0.1, b=25, gamma=0.1, p=0.9, omega=0.5, tau=4, theta=0.1, T=4
            ),
            {"S": 0.8, "I": 0.01},
            600,
        ),
        Example(
            "against-zhang-chen-theorem-1",
            "the printed theorem says extinct, but the disease persists",
            ZhangChen2009(
                mu=0.2, beta=0.2, a=0.1, b=0.1, gamma=0.3, p=0.2, omega=1, tau=5, theta=0.3, T=2
            ),
            history,
            1000,
        ),
        Example(
            "against-zhang-chen-theorem-2",
            "the printed theorem says permanent, but the disease dies out",
            ZhangChen2009(
                mu=0.1, beta=0.5, a=0.01, b=0.01, gamma=0.01, p=0.9, omega=1, tau=5, theta=0.9, T=10
            ),
            history,
            1200,
        ),
        *either_side(
            "zhang-chen-sirs",
            ZhangChenSIRS2009(**shared, beta=1.5, omega=2.3),
            history,
            400,
            beta=0.7,
        ),
        *either_side("liu-sirs", liu, {"S": 8.0, "I": 1.0, "R": 1.0}, 300, k=0.03),
    ]
