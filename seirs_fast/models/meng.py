"""The model with two delays and vertical transmission that Zhang and Teng (2008) quote."""

from typing import Any

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from ..equations.tracing import Past, State
from .common import level, vaccination
from .records import Example, either_side


class Meng2007(Model):
    """SEIRS with saturated incidence and vertical transmission, as Zhang and Teng (2008) quote it.

    With F = beta S I / (1 + alpha S), G = exp(-mu tau) F(t - tau) and
    H = r exp(-mu omega) I(t - omega)::

        S' = A - F - mu S - (1 - p) mu I + H    E' = F - G - mu E + (1 - p) mu I
        I' = G - (r + d + mu) I                 R' = r I - H - mu R

    Every T, a share delta of S moves to R. The past implies the starts of E and R.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("meng-endemic")
    >>> model = sf.models.Meng2007(**case.model.parameters)
    >>> sf.simulate(model.replace(delta=0.5), case.history, t_end=10).compartments
    ('S', 'E', 'I', 'R')
    """

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("beta",)

    A: float = parameter("recruitment rate", low=0)
    beta: float = parameter("contact rate", low=0)
    alpha: float = parameter("saturation of the incidence in S", low=0)
    mu: float = parameter("natural death rate", low=0)
    p: float = parameter("share of infectious parents' newborns who are susceptible", low=0, high=1)
    r: float = parameter("recovery rate", low=0)
    d: float = parameter("death rate from the disease", low=0)
    tau: float = parameter("latent period", low=0)
    omega: float = parameter("length of immunity", low=0)
    delta: float = parameter("share vaccinated at a pulse", low=0, high=1)
    T: float = parameter("interval between pulses", positive=True)

    @property
    def population(self) -> float:
        return level(self.A, self.mu)

    def incidence(self, x: State) -> Any:
        return self.beta * x.S * x.I / (1 + self.alpha * x.S)

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        infected = self.incidence(x)
        matured = exp(-self.mu * self.tau) * self.incidence(past(self.tau))
        waned = self.r * exp(-self.mu * self.omega) * past(self.omega).I
        born_exposed = (1 - self.p) * self.mu * x.I
        return {
            "S": self.A - infected - self.mu * x.S - born_exposed + waned,
            "E": infected - matured - self.mu * x.E + born_exposed,
            "I": matured - (self.r + self.d + self.mu) * x.I,
            "R": self.r * x.I - waned - self.mu * x.R,
        }

    def pulses(self) -> list[Pulse]:
        return [vaccination(self.delta, every=self.T)]

    def implied_start(self, past: Past) -> dict[str, Any]:
        return {
            "E": past.integral(self.incidence, self.tau, decay=self.mu),
            "R": past.integral(lambda x: self.r * x.I, self.omega, decay=self.mu),
        }


def examples() -> list[Example]:
    model = Meng2007(
        A=0.5,
        beta=0.9,
        alpha=0.3,
        mu=0.1,
        p=0.7,
        r=0.4,
        d=0.05,
        tau=0.83,
        omega=3.37,
        delta=0.25,
        T=2,
    )
    return either_side("meng", model, {"S": 2.0, "I": 0.4}, 400, delta=0.9)
