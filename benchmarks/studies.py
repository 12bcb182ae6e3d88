"""Ten ordinary studies: each as a user would run it, and as an expert would write it in C."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping

import numpy as np
from peers.with_expert_loop import Equations
from workloads import sized

import seirs_fast as sf


class LatentSIRS(sf.Model):
    """A latent delay, saturating incidence, waning immunity and pulses."""

    compartments = ("S", "I", "R")
    infectious = ("I",)

    mu: float = 0.02
    beta: float = 9.0
    a: float = 1.5
    gamma: float = 3.0
    waning: float = 0.08
    tau: float = 0.25
    theta: float = 0.05
    T: float = 1.0

    def incidence(self, x):
        return self.beta * x.S * x.I / (1 + self.a * x.I)

    def recovery(self, t):
        return self.gamma

    def rates(self, t, x, past):
        matured = self.incidence(past(self.tau))
        return {
            "S": self.mu * (1 - x.S) - self.incidence(x) + self.waning * x.R,
            "I": sf.exp(-self.mu * self.tau) * matured - (self.recovery(t) + self.mu) * x.I,
            "R": self.recovery(t) * x.I - (self.mu + self.waning) * x.R,
        }

    def pulses(self):
        def vaccinate(x):
            return {"S": (1 - self.theta) * x.S, "R": x.R + self.theta * x.S}

        return [sf.Pulse(vaccinate, every=self.T)]


class MediaSIRS(LatentSIRS):
    def incidence(self, x):
        return self.beta * x.S * x.I * sf.exp(-self.a * x.I)


class SeasonalSIRS(LatentSIRS):
    swing: float = 0.15

    @property
    def period(self):
        return self.T

    def recovery(self, t):
        return self.gamma * (1 + self.swing * np.cos(2 * np.pi * t / self.T))


class PowerSIRS(LatentSIRS):
    power: float = 1.02

    def incidence(self, x):
        return self.beta * x.S * x.I**self.power / (1 + self.a * x.I)


class CappedSIRS(LatentSIRS):
    """Treatment speeds recovery, for as many as there are beds."""

    beds: float = 0.02

    def rates(self, t, x, past):
        rates, treated = super().rates(t, x, past), 0.3 * sf.minimum(x.I, self.beds)
        return {**rates, "I": rates["I"] - treated, "R": rates["R"] + treated}


class ImmuneSIRS(LatentSIRS):
    """Half of those who recover are immune only for a fixed time."""

    immunity: float = 2.5

    def rates(self, t, x, past):
        rates = super().rates(t, x, past)
        kept = sf.exp(-(self.mu + self.waning) * self.immunity)
        lapsed = 0.5 * kept * self.gamma * past(self.immunity).I
        return {**rates, "S": rates["S"] + lapsed, "R": rates["R"] - lapsed}


class ShiftedSIRS(SeasonalSIRS):
    phase: float = 0.0

    def recovery(self, t):
        return super().recovery(t - self.phase)


GROUPS = 6


class GroupedSIRS(LatentSIRS):
    """A ring of groups, each of which also meets its two neighbours."""

    compartments = tuple(f"{name}{group}" for group in range(GROUPS) for name in "SIR")
    infectious = compartments[1::3]

    mixing: float = 0.1

    def infected(self, x, group):
        near = x[f"I{(group + 1) % GROUPS}"] + x[f"I{(group - 1) % GROUPS}"]
        met = (1 - 2 * self.mixing) * x[f"I{group}"] + self.mixing * near
        return self.beta * x[f"S{group}"] * met / (1 + self.a * met)

    def rates(self, t, x, past):
        rates = {}
        for group in range(GROUPS):
            S, I, R = (x[f"{name}{group}"] for name in "SIR")
            matured = sf.exp(-self.mu * self.tau) * self.infected(past(self.tau), group)
            rates[f"S{group}"] = self.mu * (1 - S) - self.infected(x, group) + self.waning * R
            rates[f"I{group}"] = matured - (self.gamma + self.mu) * I
            rates[f"R{group}"] = self.gamma * I - (self.mu + self.waning) * R
        return rates

    def pulses(self):
        def vaccinate(x):
            new = {}
            for group in range(GROUPS):
                new[f"S{group}"] = (1 - self.theta) * x[f"S{group}"]
                new[f"R{group}"] = x[f"R{group}"] + self.theta * x[f"S{group}"]
            return new

        return [sf.Pulse(vaccinate, every=self.T)]


class Measles(sf.Model):
    """Seasonal SEIR, in years. It cycles at a swing of 0.2, and is chaotic at 0.26."""

    compartments = ("S", "E", "I", "R")
    infectious = ("I",)
    period = 1.0

    swing: float

    def rates(self, t, x, past):
        infected = 1800 * (1 + self.swing * np.cos(2 * np.pi * t)) * x.S * x.I
        return {
            "S": 0.02 * (1 - x.S) - infected,
            "E": infected - 35.86 * x.E,
            "I": 35.84 * x.E - 100.02 * x.I,
            "R": 100 * x.I - 0.02 * x.R,
        }


ZHANG_TENG = Equations(
    size=4,
    channel_count=1,
    rates="""double infected = beta * x[0] * x[2], waned = eta * survival * lag[0];
        k[0] = A - b * x[0] - infected + waned;
        k[1] = infected - (b + epsilon) * x[1];
        k[2] = epsilon * x[1] - (b + alpha + gamma) * x[2];
        k[3] = gamma * x[2] - b * x[3] - waned;""",
    channels="value[0] = x[3], slope[0] = k[3];",
    pulse="x[3] += theta * x[0], x[0] *= 1 - theta;",
)


def _sirs(damping, decline, groups=1, seasonal=False):
    """`damping` multiplies beta S I, and `decline` is minus the slope of its logarithm."""

    def met(x):
        near = f"({x}[(i + 4) % SIZE] + {x}[(i + SIZE - 2) % SIZE])"
        return f"(1 - 2 * mixing) * {x}[i + 1] + mixing * {near}" if groups > 1 else f"{x}[i + 1]"

    each = f"EACH(g, {groups}) {{ const int i = 3 * g; const double I = {met('x')}, f = {damping};"
    recovery = "gamma * (1 + swing * season)" if seasonal else "gamma"
    return Equations(
        size=3 * groups,
        channel_count=groups,
        rates=f"""{each}
            k[i] = mu * (1 - x[i]) - beta * x[i] * I * f + waning * x[i + 2];
            k[i + 1] = survival * lag[g] - ({recovery} + mu) * x[i + 1];
            k[i + 2] = {recovery} * x[i + 1] - (mu + waning) * x[i + 2]; }}""",
        channels=f"""{each} const double rise = {met("k")};
            value[g] = beta * x[i] * I * f;
            slope[g] = beta * f * (k[i] * I + x[i] * rise) - value[g] * {decline} * rise; }}""",
        pulse=f"EACH(g, {groups}) x[3 * g + 2] += theta * x[3 * g], x[3 * g] *= 1 - theta;",
        legs_in_period=4,
        season=lambda t: np.cos(2 * np.pi * t),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    name: str
    model: sf.Model
    equations: Equations
    typical: tuple[float, ...]  # each member's constant history is this times [0.5, 1]
    members: int
    periods: int
    ranges: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    has_outputs: bool = False

    def __repr__(self):
        return self.name

    @functools.cached_property
    def starts(self):
        shape = sized(self.members), len(self.typical)
        return self.typical * np.random.default_rng(0).uniform(0.5, 1, shape)

    @functools.cached_property
    def own(self):
        generator = np.random.default_rng(1)
        return {n: generator.uniform(*ends, len(self.starts)) for n, ends in self.ranges.items()}

    @property
    def pulse_times(self):
        return getattr(self.model, "T", self.model.tau) * np.arange(1, self.periods + 1)

    def run(self, **options):
        """At the defaults, on one thread, with everything counted."""
        past = dict.fromkeys(self.model.compartments, 1.0)
        return sf.monte_carlo(
            self.model,
            sf.Histories.scaled(past, dict(zip(past, self.starts.T, strict=True))),
            self.pulse_times[-1],
            parameters=self.own,
            **{"threads": 1, "t_eval": self.pulse_times if self.has_outputs else None, **options},
        )

    def expert_parameters(self):
        """Those that all members share, and those that each has."""
        values = {**self.model.parameters, **self.own}
        values["survival"] = np.exp(-values.get("mu", values.get("b")) * values["tau"])
        shared = {name: float(value) for name, value in values.items() if not np.ndim(value)}
        return shared, {name: value for name, value in values.items() if np.ndim(value)}

    def run_expert(self, solve, steps, count=None, every=None):
        period = self.own.get("tau", self.pulse_times[0])
        every = every or (1 if self.has_outputs else self.periods)
        return solve(self.starts[:count], period, steps, self.periods, every)

    def truth(self, solve, count):
        """The first members just before each pulse, and each compartment's largest size there."""
        truth = self.run_expert(solve, 256 // self.equations.legs_in_period, count, every=1)
        return truth, np.maximum(np.abs(truth).max(axis=1), self.starts[:count])[:, None]

    def fewest_steps(self, solve, goal, count):
        """In a leg, to keep `count` members within `goal` of each compartment's largest size."""
        truth, scale = self.truth(solve, count)
        for steps in itertools.count(1):
            if (np.abs(self.run_expert(solve, steps, count, 1) - truth) <= goal * scale).all():
                return steps


_FIG2 = sf.example("zhang-teng-fig2").model
_SEIR, _SIR = (2.0, 1.0, 2.0, 0.5), (0.5, 0.02, 0.5)
_SATURATING = "1 / (1 + a * I)", "a * f"


def _zhang_teng(name, members=2**16, periods=100, model=_FIG2, **options):
    return Study(name, model, ZHANG_TENG, _SEIR, members, periods, **options)


STUDIES = [
    _zhang_teng("`ZhangTeng2008`, endemic"),
    _zhang_teng("The same, with an output at every pulse", has_outputs=True),
    _zhang_teng("The same, a short run", members=2**18, periods=10),
    _zhang_teng("The same, dying out slowly", periods=200, model=_FIG2.replace(theta=0.85)),
    _zhang_teng(
        "beta and theta for each member, across the threshold",
        ranges={"beta": (0.3, 0.9), "theta": (0.1, 0.9)},
    ),
    _zhang_teng("tau for each member", members=2**14, ranges={"tau": (3, 5)}),
    Study(
        "A declared SIRS with a latent delay", LatentSIRS(), _sirs(*_SATURATING), _SIR, 2**15, 60
    ),
    Study("The same, with exp(-a I)", MediaSIRS(), _sirs("exp(-a * I)", "a"), _SIR, 2**15, 60),
    Study(
        "The same, seasonal", SeasonalSIRS(), _sirs(*_SATURATING, seasonal=True), _SIR, 2**15, 60
    ),
    Study(
        "Six such groups, 18 compartments",
        GroupedSIRS(),
        _sirs(*_SATURATING, groups=GROUPS),
        _SIR * GROUPS,
        2**14,
        40,
    ),
]
