"""Zhang and Teng (2008)."""

from typing import Any

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp
from .common import level, vaccination


class ZhangTeng2008(Model):
    """SEIRS in which immunity wanes one interval between pulses later: system (1.1) of the paper.

    With c = eta exp(-b tau)::

        S' = A - b S - beta S I + c R(t - tau)    E' = beta S I - (b + epsilon) E
        I' = epsilon E - (b + alpha + gamma) I    R' = gamma I - b R - c R(t - tau)

    Every tau, a share theta of S moves to R.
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

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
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
