"""Jiao, Cai and Li's two patches, and the dispersal model that they start from."""

from typing import Any

import numpy as np

from ..equations.model import Model
from ..equations.parameters import parameter
from ..equations.pulse import Pulse
from ..equations.symbols import exp, log
from ..equations.tracing import Past, State
from .common import level
from .records import (
    Example,
    Printed,
    either_side,
    extinct_below_one,
    persistent_above_one,
)


class JiaoCaiLi(Model):
    """SEIR in two patches, between which all but the infectious disperse: system (3).

    In each patch, with F = beta S I and G = exp(-d tau_i) F(t - tau_i)::

        S' = lam - d S - F          E' = F - G - d E
        I' = G - (r + d + b) I      R' = r I - d R

    At (n + l) tau, S, E and R each move by D times the difference between the patches. At
    (n + 1) tau, a share mu_i of S moves to R. The past implies the starts of E1 and E2. The
    exposed mature in the patch that infected them, so an E can go negative; S and I do not
    depend on it.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("jiao-cai-li-endemic")
    >>> model = sf.models.JiaoCaiLi(**case.model.parameters)
    >>> sf.simulate(model.replace(mu1=0.5), case.history, t_end=10).compartments
    ('S1', 'E1', 'I1', 'R1', 'S2', 'E2', 'I2', 'R2')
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

    def incidence(self, x: State, patch: str) -> Any:
        return getattr(self, "beta" + patch) * x["S" + patch] * x["I" + patch]

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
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
        def disperse(x: State) -> dict[str, Any]:
            return {
                name + here: x[name + here] + self.D * (x[name + there] - x[name + here])
                for name in "SER"
                for here, there in ("12", "21")
            }

        def vaccinate(x: State) -> dict[str, Any]:
            return {
                "S1": (1 - self.mu1) * x.S1,
                "R1": x.R1 + self.mu1 * x.S1,
                "S2": (1 - self.mu2) * x.S2,
                "R2": x.R2 + self.mu2 * x.S2,
            }

        return [
            Pulse(disperse, every=self.tau, first=self.l * self.tau),
            Pulse(vaccinate, every=self.tau),
        ]

    def implied_start(self, past: Past) -> dict[str, Any]:
        return {
            "E1": past.integral(lambda x: self.incidence(x, "1"), self.tau1, decay=self.d1),
            "E2": past.integral(lambda x: self.incidence(x, "2"), self.tau2, decay=self.d2),
        }

    def _printed(self) -> list[Printed]:
        lam, d, beta, r, b, latency, vaccinated = np.transpose(
            [self._patch(patch, "lam", "d", "beta", "r", "b", "tau", "mu") for patch in "12"]
        )
        # With l = 0 the two pulses coincide and dispersal comes first, just as with l = 1.
        turnovers = np.outer([self.l or 1, 1 - (self.l or 1)], d * self.tau)
        full, mixing = lam / d, np.array([[1 - self.D, self.D], [self.D, 1 - self.D]])
        (early, late), gained = np.exp(-turnovers), -full * np.expm1(-turnovers)

        def dispersed(S: Any) -> Any:
            return mixing @ (gained[0] + S * early)

        # The printed fixed point (11) is wrong, so solve for that of the two flows and two pulses.
        constant = (1 - vaccinated) * (gained[1] + dispersed(0) * late)
        (a11, a12), (a21, a22) = np.eye(2) - ((1 - vaccinated) * late)[:, None] * mixing * early
        star = np.array([[a22, -a12], [-a21, a11]]) @ constant / (a11 * a22 - a12 * a21)
        star2 = dispersed(star)
        per_susceptible = beta * np.exp(-d * latency) / (r + d + b)
        extinction = (per_susceptible * (2 * full + star + star2)).max()
        lower_bounds = {
            "R_permanence": ("Theorems 4.3 and 4.6", star * early + star2 * late),
            "R_corollary_4_4": ("Corollaries 4.4 and 4.7", star * early),
            "R_corollary_4_5": ("Corollaries 4.5 and 4.8", star2 * late),
        }
        values = [extinct_below_one("R_extinction", extinction, "Theorem 4.1")]
        for name, (source, S) in lower_bounds.items():
            ratio = (per_susceptible * S).min()
            values.append(persistent_above_one(name, ratio, source, false=True))
        for suffix, S, pulse in (("star", star, "vaccination"), ("star2", star2, "dispersal")):
            values += [
                Printed(f"S{i + 1}_{suffix}", S[i], f"the orbit after {pulse}, corrected here")
                for i in (0, 1)
            ]
        return values


class WangChenDispersal(Model):
    """Gompertz growth in two patches with pulsed dispersal: system (2) of Jiao, Cai and Li.

    N_i' = r_i N_i ln(k_i / N_i). Every tau, N_i moves by d_i (N_j - N_i). There is no infection,
    so no R0, but there is a periodic orbit.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("wang-chen")
    >>> model = sf.models.WangChenDispersal(**case.model.parameters)
    >>> sf.simulate(model.replace(d1=0.5), case.history, t_end=10).compartments
    ('N1', 'N2')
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

    def rates(self, t: Any, x: State, past: Past) -> dict[str, Any]:
        # N ln N tends to 0 with N, so an empty patch stays empty until a pulse.
        tiny = 1e-300
        return {
            "N1": self.r1 * x.N1 * (log(self.k1) - log(x.N1 + tiny)),
            "N2": self.r2 * x.N2 * (log(self.k2) - log(x.N2 + tiny)),
        }

    def pulses(self) -> list[Pulse]:
        def disperse(x: State) -> dict[str, Any]:
            gap = x.N2 - x.N1
            return {"N1": x.N1 + self.d1 * gap, "N2": x.N2 - self.d2 * gap}

        return [Pulse(disperse, every=self.tau)]


def examples() -> list[Example]:
    model = JiaoCaiLi(
        lam1=1, lam2=0.8, d1=0.1, d2=0.12, beta1=0.25, beta2=0.3, r1=0.3, r2=0.35, b1=0.05, b2=0.04,
        tau1=0.7, tau2=1.13, D=0.2, mu1=0.1, mu2=0.15, l=0.4, tau=1,
    )  # fmt: skip
    uneven = model.replace(r2=0.3, b2=0.05, tau1=0.5, tau2=0.8)
    history = {"S1": 4.0, "I1": 0.5, "R1": 1.0, "S2": 3.0, "I2": 0.3, "R2": 1.0}
    against = {
        "theorem-4.3": ("both patches clear", model.replace(beta1=0.09, beta2=0.12)),
        "corollary-4.4": ("patch 1 clears", uneven.replace(
            lam1=2.2, lam2=0.2, d1=0.19, d2=0.06, beta1=0.25, beta2=0.639,
            D=0.8, mu1=0.1, mu2=0.7, l=0.1, tau=1.1,
        )),
        "corollary-4.5": ("patch 2 clears", uneven.replace(
            lam1=0.9, lam2=0.1, d1=0.28, d2=0.09, beta1=0.737, beta2=0.455,
            D=0.5, mu1=0.5, mu2=0.9, l=0.9, tau=3,
        )),
    }  # fmt: skip
    dispersal = WangChenDispersal(r1=0.4, r2=0.15, k1=3, k2=8, d1=0.3, d2=0.2, tau=1.5)
    return [
        *either_side("jiao-cai-li", model, history, 400, mu1=0.5, mu2=0.5),
        *(
            Example(
                f"against-jiao-{name}",
                f"the printed result says permanent, but {fate}",
                case,
                history,
                1000,
            )
            for name, (fate, case) in against.items()
        ),
        Example(
            "wang-chen",
            "two populations approach a periodic orbit",
            dispersal,
            {"N1": 0.2, "N2": 12.0},
            30,
        ),
    ]
