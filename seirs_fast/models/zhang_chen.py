"""Zhang and Chen (2009), and the model without delays that they start from."""

from typing import Any

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from .common import level, vaccination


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

    def incidence(self, x: Any) -> Any:
        return self.beta * x.S * x.I / (1 + x.S * (self.a + self.b * x.S))

    def _survivors(self, past: Any, delay: float) -> Any:
        return exp(-self.mu * delay) * self.incidence(past(delay))

    def _susceptible_rate(self, x: Any) -> Any:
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
    """

    compartments = ("S", "E", "I", "R")

    omega: float = parameter("latent period", low=0)
    tau: float = parameter("infectious period", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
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

    def implied_start(self, past: Any) -> dict[str, Any]:
        exposed = past.integral(self.incidence, self.omega, decay=self.mu)
        infected = past.integral(self.incidence, self.omega + self.tau, decay=self.mu)
        start = past(0)
        return {"E": exposed, "I": infected - exposed, "R": 1 - start.S - start.E - start.I}


class ZhangChenSIRS2009(_Crowded):
    """The same without a latent period: Remark 1 of the paper.

    With F as in `ZhangChen2009` and G = exp(-mu omega) F(t - omega)::

        S' = mu (1 - S) - F + gamma R - (1 - p) mu I
        I' = F - G - p mu I                             R' = G - (gamma + mu) R

    Every T, a share theta of S moves to R. The past implies the start of I, and R starts with the
    rest of a total of 1.
    """

    compartments = ("S", "I", "R")

    omega: float = parameter("infectious period", low=0)
    theta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
        recovered = self._survivors(past, self.omega)
        return {
            "S": self._susceptible_rate(x),
            "I": self.incidence(x) - recovered - self.p * self.mu * x.I,
            "R": recovered - (self.gamma + self.mu) * x.R,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.theta, every=self.T)]

    def implied_start(self, past: Any) -> dict[str, Any]:
        return {
            "I": past.integral(self.incidence, self.omega, decay=self.mu),
            "R": 1 - past(0).S - past(0).I,
        }


class LiuSIRS(Model):
    """SIRS with a general incidence, and no delay or pulse: system (1) of Zhang and Chen (2009).

    F = k I^l S / (1 + alpha I^h) holds the bilinear, saturated, Ruan-Wang and Xiao-Ruan forms::

        S' = B - F - d S + nu R    I' = F - (d + gamma) I    R' = gamma I - (d + nu) R

    R0 is 0 for l > 1, and undefined for l < 1.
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

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
        infected = self.k * x.I**self.l * x.S / (1 + self.alpha * x.I**self.h)
        return {
            "S": self.B - infected - self.d * x.S + self.nu * x.R,
            "I": infected - (self.d + self.gamma) * x.I,
            "R": self.gamma * x.I - (self.d + self.nu) * x.R,
        }
