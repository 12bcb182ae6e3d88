"""Models with known long runs."""

import math

import seirs_fast as sf


class Harvested(sf.Model):
    compartments = ("x",)
    r: float = 0.3
    delay: float = 0.1
    p: float = 0.9
    T: float = 1.0

    def rates(self, t, x, past):
        return {"x": self.r * x.x * (1 - past(self.delay).x)}

    def pulses(self):
        return [sf.Pulse(lambda x: {"x": self.p * x.x}, every=self.T)]


class MackeyGlass(sf.Model):
    compartments = ("x",)
    b: float = 0.2
    a: float = 0.1
    tau: float = 17.0

    def rates(self, t, x, past):
        then = past(self.tau).x
        return {"x": self.b * then / (1 + then**10) - self.a * x.x}


class Wright(sf.Model):
    compartments = ("x",)
    signed = ("x",)
    a: float = 1.0

    def rates(self, t, x, past):
        return {"x": -self.a * past(1).x * (1 + x.x)}


class Measles(sf.Model):
    """In persons and days, with a counter and a closed total."""

    compartments = ("S", "E", "I", "R", "cases")
    infectious, transmission, counters = ("I",), ("beta",), ("cases",)
    beta: float = 1800 / 365
    swing: float = sf.parameter(low=0, high=1, default=0.05)
    mu: float = 0.02 / 365
    sigma: float = 35.84 / 365
    gamma: float = 100 / 365
    period, population = 365.0, 5e6

    def rates(self, t, x, past):
        season = 1 + self.swing * sf.cos(2 * math.pi * t / 365)
        infected = self.beta * season * x.S * x.I / sum(x)
        return {
            "S": self.mu * sum(x) - infected - self.mu * x.S,
            "E": infected - (self.sigma + self.mu) * x.E,
            "I": self.sigma * x.E - (self.gamma + self.mu) * x.I,
            "R": self.gamma * x.I - self.mu * x.R,
            "cases": infected,
        }


MEASLES_START = {"S": 2.8e5, "E": 2500, "I": 900, "R": 5e6 - 283_400}


class FixedImmunity(sf.Model):
    """A closed SIRS of Hethcote, Stech and van den Driessche's kind, in persons."""

    compartments = ("S", "I", "R")
    infectious, transmission = ("I",), ("beta",)
    beta: float = 0.5
    gamma: float = 0.2
    omega: float = 10.0

    def rates(self, t, x, past):
        infected, waned = self.beta * x.S * x.I / sum(x), self.gamma * past(self.omega).I
        return {
            "S": waned - infected,
            "I": infected - self.gamma * x.I,
            "R": self.gamma * x.I - waned,
        }

    def implied_start(self, past):
        return {"R": past.integral(lambda x: self.gamma * x.I, self.omega)}


class Culled(sf.Model):
    """Logistic growth, cut to a share on reaching a level."""

    compartments = ("x",)
    level: float = 0.5

    def rates(self, t, x, past):
        return {"x": x.x * (1 - x.x)}

    def pulses(self):
        return [sf.Pulse(lambda x: {"x": x.x / 2}, when=lambda x: x.x - self.level)]
