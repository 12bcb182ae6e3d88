"""Seeded epidemic models, as text that both Python and C can read.

`S` is a compartment now, and `S_0` and `S_1` are the same at the two delays.
"""

import dataclasses
import re

import numpy as np

import seirs_fast as sf

FUNCTIONS = {"exp": sf.exp, "cos": sf.cos, "fmin": sf.minimum, "fmax": sf.maximum, "fabs": abs}


@dataclasses.dataclass
class Case:
    day: float  # in the model's unit of time
    population: float
    parameters: dict = dataclasses.field(default_factory=dict)
    rates: dict = dataclasses.field(default_factory=dict)
    pulse: dict = dataclasses.field(default_factory=dict)
    past: dict = dataclasses.field(default_factory=dict)
    seeds: dict = dataclasses.field(default_factory=dict)  # the infection that starts
    infected: list = dataclasses.field(default_factory=list)
    counters: list = dataclasses.field(default_factory=list)
    delays: list = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    every: float = 0.0  # of the pulse
    season: float = 0.0
    declares_period: bool = False
    has_one_off: bool = False
    has_cap: bool = False
    events: list = dataclasses.field(default_factory=list)  # (middle, half width, interval or 0)
    traits: list = dataclasses.field(default_factory=list)
    t_end: float = 0.0

    def add(self, name, flow):
        self.rates[name] = f"{self.rates.get(name, '0.0')} + ({flow})"

    def move(self, source, target, flow):
        self.add(source, f"-({flow})")
        self.add(target, flow)

    def delayed(self, flow, tap):
        text = re.sub(r"\b([A-Z][a-z0-9]*)\b", rf"\1_{tap}", flow)
        return re.sub(r"\bt\b", f"(t - {self.delays[tap]!r})", text)

    @property
    def names(self):
        return list(self.rates)

    @property
    def infectious(self):
        return [name for name in self.rates if name.startswith("I")]

    @property
    def period(self):
        return max(self.season, self.every)

    def model(self):
        def evaluate(model, texts, x, others):
            names = {**FUNCTIONS, **model.parameters, **{n: x[n] for n in self.names}, **others}
            return {name: eval(text, names) for name, text in texts.items()}

        def rates(model, t, x, past):
            taps = [(tap, past(delay)) for tap, delay in enumerate(self.delays) if delay]
            old = {f"{name}_{tap}": then[name] for tap, then in taps for name in self.names}
            return evaluate(model, self.rates, x, {"t": t, **old})

        def pulses(model):
            if not self.every:
                return []
            return [sf.Pulse(lambda x: evaluate(model, self.pulse, x, {}), every=self.every)]

        body = {
            "compartments": tuple(self.names),
            "infectious": tuple(self.infectious),
            "counters": tuple(self.counters),
            "transmission": ("beta",),
            "population": self.population,
            "period": self.season if self.declares_period else None,
            "rates": rates,
            "pulses": pulses,
            "__annotations__": dict.fromkeys(self.parameters, float),
        }
        return type("Generated", (sf.Model,), body)(**self.parameters)


class _Dice:
    def __init__(self, seed, traits):
        self.random, self.traits = np.random.default_rng(seed), traits

    def between(self, low, high):
        """Evenly in the logarithm."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def trait(self, **weights):
        chances = np.array(list(weights.values()))
        name = str(self.random.choice(list(weights), p=chances / chances.sum()))
        self.traits += [name] * (name != "none")
        return name


def _contacts(case, dice):
    """The factor by which transmission varies in time."""
    year, kind = 365 * case.day, dice.trait(none=5, season=3, wet_season=1, lockdown=1, gathering=1)
    case.parameters["swing"], case.parameters["when"] = (
        dice.between(0.03, 0.4),
        dice.between(20, 300) * case.day,
    )
    wave, width = f"cos({2 * np.pi / year!r} * (t - when))", dice.between(0.3, 10) * case.day
    if kind in ("season", "wet_season"):
        case.season = year
        return (
            f"(1 + swing * {wave})"
            if kind == "season"
            else f"(0.7 + 3 * swing * fmax(0.0, {wave}))"
        )
    if kind == "none":
        return "1.0"
    case.has_one_off = True
    case.events.append(("when", width, 0.0))
    if kind == "gathering":
        return f"(1 + 20 * swing * exp(-(t - when) * (t - when) / {width**2!r}))"
    return f"(1 - 2 * swing / (1 + exp((when - t) / {width!r})))"


def _vaccination(case, dice, susceptibles, mu):
    kind = dice.trait(none=4, pulses=3, campaign=1, smooth_campaign=1, one_campaign=1)
    if kind == "none":
        return
    theta, width = dice.between(0.02, 0.7), dice.between(1, 20) * case.day
    case.parameters["date"] = dice.between(30, 330) * case.day
    if kind == "pulses":
        days = float(dice.random.choice([365, 73] if case.season else [7, 30, 90, 365, 1461]))
        case.every, theta = days * case.day, theta * min(days / 200, 1)
    elif kind == "one_campaign":
        case.has_one_off = True
        case.events.append(("date", width, 0.0))
        rate = f"fmax(0.0, 1 - fabs(t - date) / {width!r})"
    else:
        case.season = case.season or float(dice.random.choice([365, 1461])) * case.day
        case.events.append(("date", width, case.season))
        turn = 2 * np.pi / case.season
        wave, edge = f"cos({turn!r} * (t - date))", float(1 - np.cos(turn * width))
        rate = (
            f"fmax(0.0, 1 + ({wave} - 1) / {edge!r})"
            if kind == "campaign"
            else f"exp(({wave} - 1) / {edge!r})"
        )
    waning, counts = dice.between(2e-4, 1e-2) / case.day, dice.trait(none=1, doses=1) == "doses"
    for S in susceptibles:
        case.move("V" + S[1:], S, f"{waning!r} * V{S[1:]}")
        case.add("V" + S[1:], f"-{mu!r} * V{S[1:]}")
        if kind == "pulses":
            case.pulse.update(
                {S: f"{1 - theta!r} * {S}", "V" + S[1:]: f"V{S[1:]} + {theta!r} * {S}"}
            )
        else:
            case.move(S, "V" + S[1:], f"{theta / width!r} * {rate} * {S}")
    if counts:
        case.counters.append("Doses")
        total = f"({' + '.join(susceptibles)})"
        case.add("Doses", "0.0" if kind == "pulses" else f"{theta / width!r} * {rate} * {total}")
        case.pulse["Doses"] = f"Doses + {theta!r} * {total}"


def _course(case, dice, tag, group, incidence, gamma, mu, latency, immunity, cap):
    """One infection, from the susceptibles of a group back to them."""
    S, E, I, R = "S" + group, "E" + tag, "I" + tag, "R" + group
    case.move(S, I if latency == "none" else E, incidence)
    if latency == "latent":
        case.move(E, I, f"{dice.between(0.05, 1) / case.day!r} * {E}")
    elif latency == "fixed_latency":
        case.move(E, I, f"{float(np.exp(-mu * case.delays[0]))!r} * {case.delayed(incidence, 0)}")
    recovery = f"{gamma!r} * {I}"
    if cap == "beds":
        recovery = f"{gamma!r} * (0.7 * {I} + 0.3 * fmin({I}, limit))"
    case.move(I, R, recovery)
    if cap == "overflow":
        case.move(I, "D", f"{gamma / 30!r} * fmax(0.0, {I} - limit)")
    if immunity == "fixed_immunity":
        case.move(R, S, f"{float(np.exp(-mu * case.delays[1]))!r} * {case.delayed(recovery, 1)}")
    for name in (E, I)[latency == "none" :]:
        case.add(name, f"-{mu!r} * {name}")
    case.infected += [E, I] if latency == "latent" else [I]


def generate(seed):
    traits = []
    dice = _Dice(seed, traits)
    day = 1.0 if dice.trait(days=2, years=1) == "days" else 1 / 365
    N = 1.0 if dice.trait(shares=1, persons=1) == "shares" else float(round(dice.between(1e3, 1e9)))
    case = Case(day, N, traits=traits)
    layout = dice.trait(none=4, groups=2, strains=2, vectors=1.5, water=1)
    lifetime = {"closed": np.inf, "human": 70 * 365, "animal": dice.between(150, 2000)}
    mu = 1 / (lifetime[dice.trait(closed=1, human=1, animal=1.5)] * day)
    gamma, R0 = dice.between(0.04, 0.5) / day, dice.between(0.6, 6)
    latency = dice.trait(none=1, latent=1, fixed_latency=1)
    immunity = dice.trait(none=1, waning=1, fixed_immunity=0.7)
    case.delays = [
        dice.between(1, 25) * day * (latency == "fixed_latency"),
        dice.between(30, 400) * day * (immunity == "fixed_immunity"),
    ]
    cap = dice.trait(none=5, beds=1, overflow=1, capped_force=0.7, caution=0.5)
    case.has_cap = cap != "none"
    form = dice.trait(none=3, saturating=1, fear=1, standard=1.5)
    case.parameters.update(beta=R0 * gamma, limit=dice.between(1e-3, 0.1) * N)
    contacts, count = _contacts(case, dice), int(dice.random.integers(2, 4))
    groups = [str(g) for g in range(count)] if layout == "groups" else [""]
    sizes = dict(zip(groups, (N * dice.random.dirichlet([3] * len(groups))).tolist(), strict=True))
    for g, size in sizes.items():
        case.add("S" + g, f"{mu!r} * ({size!r} - S{g})")
        case.past["S" + g] = size * float(dice.random.choice([1, dice.between(0.4, 1)]))
        case.past["R" + g] = size - case.past["S" + g]

    waning, cases = dice.between(5e-4, 3e-2) / day, []
    for g, tag in (
        [("", "a"), ("", "b")] if layout == "strains" else zip(groups, groups, strict=True)
    ):
        I, total = "I" + tag, f"(S{g} + I{tag} + R{g})" if form == "standard" else repr(sizes[g])
        force = f"{I} / {total}"
        if layout == "groups":
            others = " + ".join(
                f"{dice.between(0.01, 0.4)!r} * I{h} / {sizes[h]!r}" for h in groups
            )
            force = f"(0.7 * {force} + {others})"
        elif layout == "strains":
            force = f"{dice.between(0.6, 1.3)!r} * {force}"
        elif layout == "vectors":
            vectors, death = N * dice.between(0.5, 1e3), dice.between(0.04, 0.3) / day
            case.add("Sv", f"{death!r} * ({vectors!r} - Sv)")
            case.move("Sv", "Iv", f"{death!r} * Sv * I / {total}")
            case.add("Iv", f"-{death!r} * Iv")
            case.past["Sv"], force = vectors, f"Iv / {vectors!r}"
            case.infected.append("Iv")
        elif layout == "water":
            shed, decay = dice.between(1e3, 1e12), dice.between(0.03, 0.5) / day
            case.add("W", f"{decay!r} * ({shed!r} * I - W)")
            force = f"W / ({shed * N!r} + W)"
        if form == "saturating":
            force = f"{force} / (1 + {dice.between(3, 300) / N!r} * {I})"
        elif form == "fear":
            force = f"{force} * exp(-{dice.between(3, 300) / N!r} * {I})"
        if cap == "capped_force":
            force = f"fmin({force}, limit / {N!r})"
        elif cap == "caution":
            force = f"{force} / (1 + fabs({I} - limit) / ({I} + 4 * limit))"
        cases.append(f"beta * {contacts} * S{g} * {force}")
        _course(case, dice, tag, g, cases[-1], gamma, mu, latency, immunity, cap)
        case.seeds[I] = sizes[g] * dice.between(1e-8, 1e-2)
    for g in groups:
        case.add("R" + g, f"-{mu!r} * R{g}")
        if immunity == "waning":
            case.move("R" + g, "S" + g, f"{waning!r} * R{g}")
    _vaccination(case, dice, ["S" + g for g in groups], mu)
    if dice.trait(none=2, cases=1) == "cases":
        case.counters.append("Cases")
        case.add("Cases", " + ".join(cases))
    case.past = {name: case.past.get(name, 0.0) for name in case.names}
    case.declares_period = bool(case.season) and dice.trait(period=3, no_period=1) == "period"
    case.t_end = round(dice.between(100, 3000)) * day
    return case
