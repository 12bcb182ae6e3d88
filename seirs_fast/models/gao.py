"""Gao, Chen and Teng's models, and the model of Cooke and van den Driessche that they extend."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from ..equations.tracing import Past, State
from .common import least_coverage, refilled, vaccination
from .records import (
    Example,
    Printed,
    either_side,
)


class GaoSEIR2008(Model):
    """SEIR with a latent period of fixed length, as Zhang and Teng (2008) quote it.

    With F = beta S I and G = exp(-mu omega) F(t - omega)::

        S' = mu - mu S - F      E' = F - G - mu E
        I' = G - (mu + r) I     R' = r I - mu R

    Every tau, a share theta of S moves to R. The past implies the start of E.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("gao-seir-endemic")
    >>> model = sf.models.GaoSEIR2008(**case.model.parameters)
    >>> sf.simulate(model.replace(theta=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("beta",)

    mu: float = parameter("birth and death rate", low=0)
    beta: float = parameter("contact rate", low=0)
    r: float = parameter("recovery rate", low=0)
    omega: float = parameter("latent period", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    tau: float = parameter("interval between pulses", positive=True)

    def incidence(self, x: State) -> Any:
        return self.beta * x.S * x.I

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        infected = self.incidence(x)
        matured = exp(-self.mu * self.omega) * self.incidence(past(self.omega))
        return {
            "S": self.mu - self.mu * x.S - infected,
            "E": infected - matured - self.mu * x.E,
            "I": matured - (self.mu + self.r) * x.I,
            "R": self.r * x.I - self.mu * x.R,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.tau)]

    def implied_start(self, past: Past) -> dict[str, Any]:
        return {"E": past.integral(self.incidence, self.omega, decay=self.mu)}

    def _printed(self) -> list[Printed]:
        unvaccinated = self.beta * np.exp(-self.mu * self.omega) / (self.mu + self.r)
        upper, lower = _coverage_bounds(unvaccinated, self.mu * self.tau)
        # S stays below the orbit in the limit, so a comparison proves extinction.
        R_upper = unvaccinated * refilled(self.mu, self.tau, self.theta)
        return [dataclasses.replace(upper, bounds="extinct", margin=R_upper - 1), lower]


class CookeDriessche1996(Model):
    """SEIRS with fixed latent and immune periods: system (1.1) of Gao, Chen and Teng (2008).

    N is the total, F = lam S I / N, G = exp(-b omega) F(t - omega), and
    H = gamma exp(-(b + d) tau) I(t - tau)::

        S' = b N - b S - F + H           E' = F - G - b E
        I' = G - (b + gamma + d) I       R' = gamma I - H - (b + d) R

    As printed there, R also suffers deaths from the disease. There are no pulses. A history needs
    every compartment, for the past of N; it implies the starts of E and R. N has no fixed level,
    so outcomes are judged on I / N.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("cooke-driessche-endemic")
    >>> model = sf.models.CookeDriessche1996(**case.model.parameters)
    >>> sf.simulate(model.replace(lam=0.3), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("lam",)
    scale_free = True

    b: float = parameter("birth and natural death rate", low=0)
    d: float = parameter("death rate from the disease", low=0)
    lam: float = parameter("contact rate", low=0)
    gamma: float = parameter("recovery rate", low=0)
    omega: float = parameter("latent period", low=0)
    tau: float = parameter("length of immunity", low=0)

    def incidence(self, x: State) -> Any:
        return self.lam * x.S * x.I / sum(x)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        infected = self.incidence(x)
        matured = exp(-self.b * self.omega) * self.incidence(past(self.omega))
        waned = self.gamma * exp(-(self.b + self.d) * self.tau) * past(self.tau).I
        return {
            "S": self.b * (sum(x) - x.S) - infected + waned,
            "E": infected - matured - self.b * x.E,
            "I": matured - (self.b + self.gamma + self.d) * x.I,
            "R": self.gamma * x.I - waned - (self.b + self.d) * x.R,
        }

    def implied_start(self, past: Past) -> dict[str, Any]:
        return {
            "E": past.integral(self.incidence, self.omega, decay=self.b),
            "R": past.integral(lambda x: self.gamma * x.I, self.tau, decay=self.b + self.d),
        }


class GaoSEIRS2008(CookeDriessche1996):
    """A reconstruction of the pulsed SEIRS of Gao, Chen and Teng (2008).

    It was made from the paper's first page, which stops before the pulsed system, so it may
    differ from the published one. It is `CookeDriessche1996` with a compartment V, counted in N,
    where V' = -b V. Every T, a share theta of S moves to V.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("gao-seirs-endemic")
    >>> model = sf.models.GaoSEIRS2008(**case.model.parameters)
    >>> sf.simulate(model.replace(theta=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R', 'V')
    """

    compartments = ("S", "E", "I", "R", "V")

    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        return {**super().rates(t, x, past), "V": -self.b * x.V}

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.T, into="V")]

    def _printed(self) -> list[Printed]:
        unvaccinated = self.lam * np.exp(-self.b * self.omega) / (self.b + self.gamma + self.d)
        return _coverage_bounds(unvaccinated, self.b * self.T)


def _coverage_bounds(unvaccinated: float, turnover: float) -> list[Printed]:
    upper = (unvaccinated - 1) * np.expm1(turnover)
    lower = least_coverage(unvaccinated, turnover)
    return [
        Printed("theta_upper", upper, "where R_upper = 1 (derived here)"),
        Printed("theta_lower", lower, "where R_lower = 1 (derived here)"),
    ]


def examples() -> list[Example]:
    seir = GaoSEIR2008(mu=0.1, beta=3, r=0.5, omega=0.7, theta=0.2, tau=2)
    measles = GaoSEIR2008(mu=0.02, beta=1250, r=73, omega=8 / 365, theta=0.3, tau=4)
    cooke = CookeDriessche1996(b=0.05, d=0.02, lam=1.2, gamma=0.3, omega=1.3, tau=7.1)
    people = {"S": 900.0, "E": 15.0, "I": 10.0, "R": 75.0}
    return [
        *either_side("gao-seir", seir, {"S": 0.5, "I": 0.05, "R": 0.3}, 400, theta=0.8),
        Example(
            "gao-seir-measles",
            "measles in years: 8 days latent, 5 infectious, a campaign every 4 years",
            measles,
            {"S": 0.12, "I": 1e-4, "R": 0.8795},
            24,
        ),
        *either_side("cooke-driessche", cooke, people, 600, lam=0.3),
        *either_side(
            "gao-seirs",
            GaoSEIRS2008(**cooke.parameters, theta=0.1, T=3),
            {**people, "V": 0.0},
            600,
            theta=0.5,
        ),
    ]
