"""Models as users would declare them."""

import numpy as np

import seirs_fast as sf


class WaningSIR(sf.Model):
    compartments = ("S", "I", "R", "V")
    infectious = ("I",)
    transmission = ("beta",)

    mu: float = sf.parameter("birth and death rate", low=0, default=0.1)
    beta: float = sf.parameter("contact rate", low=0, default=2.0)
    gamma: float = sf.parameter("recovery rate", low=0, default=0.4)
    omega: float = sf.parameter("length of immunity", low=0, default=1.3)
    theta: float = sf.parameter("share vaccinated at a pulse", low=0, high=1, default=0.1)
    T: float = 2.0

    def rates(self, t, x, past):
        infected = self.beta * x.S * x.I
        waned = self.gamma * past(self.omega).I * sf.exp(-self.mu * self.omega)
        return {
            "S": self.mu * (1 - x.S) - infected + waned,
            "I": infected - (self.gamma + self.mu) * x.I,
            "R": self.gamma * x.I - waned - self.mu * x.R,
            "V": -self.mu * x.V,
        }

    def pulses(self):
        return [
            sf.Pulse(
                lambda x: {"S": (1 - self.theta) * x.S, "V": x.V + self.theta * x.S}, every=self.T
            )
        ]

    def implied_start(self, past):
        return {"R": past.integral(lambda x: self.gamma * x.I, self.omega, decay=self.mu)}


class PulsedSIR(sf.Model):
    compartments = ("S", "I")
    infectious = ("I",)
    transmission = ("beta",)

    mu: float = sf.parameter(low=0, default=0.02)
    gamma: float = sf.parameter(low=0, default=36.5)
    beta: float = sf.parameter(low=0, default=365.2)
    p: float = sf.parameter(low=0, high=1, default=0.5)
    T: float = sf.parameter(positive=True, default=4)

    def contacts(self, t):
        return self.beta

    def rates(self, t, x, past):
        infected = self.contacts(t) * x.S * x.I
        return {
            "S": self.mu - infected - self.mu * x.S,
            "I": infected - (self.gamma + self.mu) * x.I,
        }

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": (1 - self.p) * x.S}, every=self.T)]


class SeasonalSIR(PulsedSIR):
    swing: float = 0.3
    year: float = 1.0

    @property
    def period(self):
        return self.year

    def contacts(self, t):
        return self.beta * (1 + self.swing * np.cos(2 * np.pi * t / self.year))


def declare(rates, names="y", pulses=lambda self: [], **attributes):
    """A model without parameters, from `rates(t, x, past)`."""
    body = {
        "compartments": tuple(names.split()),
        "rates": lambda self, *args: rates(*args),
        "pulses": pulses,
    }
    return type("Declared", (sf.Model,), {**body, **attributes})()
