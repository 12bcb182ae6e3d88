"""The model of the files version1/declared_*.npz. Changing its equations would cut them off."""

import numpy as np

import seirs_fast as sf


class StoredSEIRS(sf.Model):
    """Uses every form that a declaration could have when format 1 was released."""

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    transmission = ("beta",)

    beta: float = sf.parameter("contact rate", low=0, default=2.0)
    mu: float = 0.1
    latency: float = 0.7
    theta: float = 0.2
    beds: float = 0.05
    seasonal: bool = True

    @property
    def period(self):
        return 2.0

    def incidence(self, x):
        return self.beta * x.S * x.I / (1 + x.I**2)

    def rates(self, t, x, past):
        season = 1 + 0.2 * np.cos(np.pi * t) + 0.1 * abs(sf.sin(np.pi * t)) if self.seasonal else 1
        matured = self.incidence(past(self.latency)) * sf.exp(-self.mu * self.latency)
        recovered = 0.4 * season * x.I + 0.3 * sf.minimum(x.I, self.beds)
        memory = past.integral(lambda z: z.I, 1.5, density=sf.densities.Gamma(2, 3))
        sampled = past.integral(lambda z: z.I, 1, density=lambda s: 1.0 if s < 0.5 else 0.5)
        shielded = sf.piecewise(t, [1, 3], [0, 0.5, 0.1]) * (memory + sampled) * x.S
        waned = 0.05 * x.R * sf.sqrt(1 + x.S) / sf.log(3 + x.R**1.5)
        return {
            "S": self.mu * (1 - x.S) - self.incidence(x) - shielded + waned,
            "E": self.incidence(x) - matured - self.mu * x.E,
            "I": matured - recovered - self.mu * x.I,
            "R": recovered + shielded - waned - self.mu * x.R,
        }

    def pulses(self):
        def vaccinate(x):
            return {"S": (1 - self.theta) * x.S, "R": x.R + self.theta * x.S}

        return [sf.Pulse(vaccinate, every=2, first=0.5), sf.Pulse(vaccinate, at=[1.25, 5])]

    def implied_start(self, past):
        return {"E": past.integral(self.incidence, self.latency, decay=self.mu)}


class StoredSIS(sf.Model):
    compartments = ("S", "I")
    infectious = ("I",)

    beta: float = 2.0

    def rates(self, t, x, past):
        flow = self.beta * x.S * x.I - x.I
        return {"S": -flow, "I": flow}

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": x.S + x.I / 2, "I": x.I / 2}, every=4)]
