"""Jiao, Cai and Li's two patches, and the dispersal model that they start from."""

from typing import Any

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp, log
from .common import level


class JiaoCaiLi(Model):
    """SEIR in two patches, between which all but the infectious disperse: system (3).

    In each patch, with F = beta S I and G = exp(-d tau_i) F(t - tau_i)::

        S' = lam - d S - F          E' = F - G - d E
        I' = G - (r + d + b) I      R' = r I - d R

    At (n + l) tau, S, E and R each move by D times the difference between the patches. At
    (n + 1) tau, a share mu_i of S moves to R. The past implies the starts of E1 and E2. The
    exposed mature in the patch that infected them, so an E can go negative; S and I do not
    depend on it.
    """

    compartments = ("S1", "E1", "I1", "R1", "S2", "E2", "I2", "R2")
    infectious = ("I1", "I2")
    transmission = ("beta1", "beta2")

    lam1: float = parameter("recruitment rate in patch 1", low=0)
    lam2: float = parameter("recruitment rate in patch 2", low=0)
    d1: float = parameter("natural death rate in patch 1", low=0)
    d2: float = parameter("natural death rate in patch 2", low=0)
    beta1: float = parameter("contact rate in patch 1", low=0)
    beta2: float = parameter("contact rate in patch 2", low=0)
    r1: float = parameter("recovery rate in patch 1", low=0)
    r2: float = parameter("recovery rate in patch 2", low=0)
    b1: float = parameter("death rate from the disease in patch 1", low=0)
    b2: float = parameter("death rate from the disease in patch 2", low=0)
    tau1: float = parameter("latent period in patch 1", low=0)
    tau2: float = parameter("latent period in patch 2", low=0)
    D: float = parameter("share that disperses at a pulse", low=0, high=1)
    mu1: float = parameter("share vaccinated in patch 1", low=0, high=1)
    mu2: float = parameter("share vaccinated in patch 2", low=0, high=1)
    l: float = parameter("time of dispersal, as a share of the period", low=0, high=1)
    tau: float = parameter("period of the pulses", positive=True)

    @property
    def population(self) -> float:
        return level(self.lam1 + self.lam2, (self.d1 + self.d2) / 2)

    def _patch(self, patch: str, *names: str) -> list[Any]:
        return [getattr(self, name + patch) for name in names]

    def incidence(self, x: Any, patch: str) -> Any:
        return getattr(self, "beta" + patch) * x["S" + patch] * x["I" + patch]

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
        rates = {}
        for patch in "12":
            lam, d, r, b, latency = self._patch(patch, "lam", "d", "r", "b", "tau")
            S, E, I, R = (x[name + patch] for name in "SEIR")
            infected = self.incidence(x, patch)
            matured = exp(-d * latency) * self.incidence(past(latency), patch)
            rates["S" + patch] = lam - d * S - infected
            rates["E" + patch] = infected - matured - d * E
            rates["I" + patch] = matured - (r + d + b) * I
            rates["R" + patch] = r * I - d * R
        return rates

    def pulses(self) -> list[Pulse]:
        def disperse(x: Any) -> dict[str, Any]:
            return {
                name + here: x[name + here] + self.D * (x[name + there] - x[name + here])
                for name in "SER"
                for here, there in ("12", "21")
            }

        def vaccinate(x: Any) -> dict[str, Any]:
            return {
                "S1": (1 - self.mu1) * x.S1,
                "R1": x.R1 + self.mu1 * x.S1,
                "S2": (1 - self.mu2) * x.S2,
                "R2": x.R2 + self.mu2 * x.S2,
            }

        return [Pulse(disperse, every=self.tau, first=self.l * self.tau), Pulse(vaccinate, every=self.tau)]

    def implied_start(self, past: Any) -> dict[str, Any]:
        return {
            "E1": past.integral(lambda x: self.incidence(x, "1"), self.tau1, decay=self.d1),
            "E2": past.integral(lambda x: self.incidence(x, "2"), self.tau2, decay=self.d2),
        }


class WangChenDispersal(Model):
    """Gompertz growth in two patches with pulsed dispersal: system (2) of Jiao, Cai and Li.

    N_i' = r_i N_i ln(k_i / N_i). Every tau, N_i moves by d_i (N_j - N_i). There is no infection,
    so no R0, but there is a periodic orbit.
    """

    compartments = ("N1", "N2")

    r1: float = parameter("growth rate in patch 1", low=0)
    r2: float = parameter("growth rate in patch 2", low=0)
    k1: float = parameter("capacity of patch 1", positive=True)
    k2: float = parameter("capacity of patch 2", positive=True)
    d1: float = parameter("dispersal share of patch 1", low=0, high=1)
    d2: float = parameter("dispersal share of patch 2", low=0, high=1)
    tau: float = parameter("interval between pulses", positive=True)

    @property
    def population(self) -> float:
        return self.k1 + self.k2

    def rates(self, t: Any, x: Any, past: Any) -> dict[str, Any]:
        # N ln N tends to 0 with N, so an empty patch stays empty until a pulse.
        tiny = 1e-300
        return {
            "N1": self.r1 * x.N1 * (log(self.k1) - log(x.N1 + tiny)),
            "N2": self.r2 * x.N2 * (log(self.k2) - log(x.N2 + tiny)),
        }

    def pulses(self) -> list[Pulse]:
        def disperse(x: Any) -> dict[str, Any]:
            gap = x.N2 - x.N1
            return {"N1": x.N1 + self.d1 * gap, "N2": x.N2 - self.d2 * gap}

        return [Pulse(disperse, every=self.tau)]
