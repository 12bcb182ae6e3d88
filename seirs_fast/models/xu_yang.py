"""Xu and Yang (2015)."""

from typing import Any

import numpy as np

from ..equations.densities import Uniform
from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.tracing import Past, State
from .records import (
    Example,
    Printed,
    either_side,
    extinct_below_one,
    persistent_above_one,
)


class XuYang2015(Model):
    """SEIR with a distributed latent period and vaccination of newborns: system (2).

    With F = beta S I / (1 + alpha S), and G the integral of f(s) exp(-mu s) g(t - s) over
    [0, tau], where f is the density and g = beta S I::

        S' = (1 - k) mu - F - mu S - mu q (1 - k) I    E' = F - G + q mu I - mu E
        I' = G - (gamma + mu) I                        R' = gamma I - mu R + k mu - q k mu I

    Every T, the amount m mu (1 - q I) moves from S to R, which can take S below zero. The past
    implies the start of E, and R starts with the rest of a total of 1. As printed, alpha > 0 lets
    more leave E than entered it; ``saturate_delayed=True`` takes g = F instead.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("xu-yang-endemic")
    >>> model = sf.models.XuYang2015(**case.model.parameters)
    >>> sf.simulate(model.replace(k=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("beta",)

    mu: float = parameter("birth and death rate", low=0)
    beta: float = parameter("contact rate", low=0)
    alpha: float = parameter("saturation of the incidence in S", low=0)
    gamma: float = parameter("recovery rate", low=0)
    k: float = parameter("share vaccinated at birth", low=0, high=1)
    q: float = parameter("share of infectious parents' newborns who are exposed", low=0, high=1)
    m: float = parameter("share of newborns vaccinated at a pulse", low=0, high=1)
    tau: float = parameter("longest latent period", low=0)
    T: float = parameter("interval between pulses", positive=True)
    density: Any = parameter("density of the latent period", default=Uniform())
    saturate_delayed: bool = parameter("whether the delayed incidence saturates too", default=False)

    def incidence(self, x: State) -> Any:
        return self.beta * x.S * x.I / (1 + self.alpha * x.S)

    def delayed_incidence(self, x: State) -> Any:
        return self.incidence(x) if self.saturate_delayed else self.beta * x.S * x.I

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        mu, k, q = self.mu, self.k, self.q
        infected = self.incidence(x)
        matured = past.integral(self.delayed_incidence, self.tau, decay=mu, density=self.density)
        return {
            "S": (1 - k) * mu - infected - mu * x.S - mu * q * (1 - k) * x.I,
            "E": infected - matured + q * mu * x.I - mu * x.E,
            "I": matured - (self.gamma + mu) * x.I,
            "R": (self.gamma - q * k * mu) * x.I - mu * x.R + k * mu,
        }

    def pulses(self) -> list[Pulse]:
        def vaccinate(x: State) -> dict[str, Any]:
            moved = self.m * self.mu * (1 - self.q * x.I)
            return {"S": x.S - moved, "R": x.R + moved}

        return [Pulse(vaccinate, every=self.T)]

    def implied_start(self, past: Past) -> dict[str, Any]:
        start = past(0)
        exposed = past.integral(
            self.delayed_incidence, self.tau, decay=self.mu, density=self.density, survival=True
        )
        return {"E": exposed, "R": 1 - start.S - start.E - start.I}

    def _printed(self) -> list[Printed]:
        mu, k, q = self.mu, self.k, self.q
        per_susceptible = self.beta / (self.gamma + mu)
        deficit = self.m * mu / -np.expm1(-mu * self.T)
        S_star, T_tau = 1 - k - deficit, vars(self)["_surviving"][0]
        R1 = per_susceptible * (1 - k - deficit * (1 - q))
        R2 = per_susceptible * T_tau * S_star
        corrected = per_susceptible * (1 - k - deficit * (1 - q) * np.exp(-mu * self.T))
        needed = ("gamma > q k mu", bool(self.gamma > q * k * mu))
        if self.saturate_delayed and self.alpha:  # fewer become infectious than the proof counts
            needed = ("alpha = 0 with saturate_delayed", False)
        return [
            extinct_below_one("R1", R1, "Theorem 1", false=True),
            extinct_below_one(
                "R1_corrected",
                corrected,
                "Theorem 1, corrected here",
                condition=("S_star >= 0, for S to stay in Omega", bool(S_star >= 0)),
            ),
            persistent_above_one("R2", R2, "Theorem 2", condition=needed),
            Printed("T_tau", T_tau, "the share that survives latency, for Theorem 2"),
            Printed("S_star", S_star, "the orbit's S after a pulse"),
        ]


def examples() -> list[Example]:
    model = XuYang2015(mu=0.1, beta=1.2, alpha=0, gamma=0.3, k=0.1, q=0.2, m=0.5, tau=1.7, T=2.5)
    history = {"S": 0.5, "I": 0.05}
    return [
        *either_side("xu-yang", model, history, 400, k=0.6),
        Example(
            "against-xu-yang-theorem-1",
            "the printed theorem says extinct, but the disease persists",
            model.replace(beta=0.575, q=0.05, m=0.9, tau=0.2, T=5),
            history,
            4000,
        ),
    ]
