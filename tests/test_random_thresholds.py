"""R0 and growth_rate of random models, against the next-generation operator in Fourier modes.

For a longer run, set THRESHOLD_SEEDS to the number of models.
"""

import os

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import toeplitz

import seirs_fast as sf

MODES = 100
ROOTS, WEIGHTS = np.polynomial.legendre.leggauss(400)


class Case:
    """SEIRS in groups. Rates are per `unit` of time, in which the period is 1."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        self.groups, self.unit = pick(1, 1, 2, 3), pick(1.0, 365.0, 7.0)
        self.sizes = pick(1.0, 1e4, 1e9) * 10 ** rng.uniform(-2, 0, self.groups)
        self.mixing = rng.uniform(0.05, 1, (self.groups,) * 2) + np.eye(self.groups)
        self.mixing *= pick(1, 1, np.eye(self.groups))
        self.by_frequency = pick(True, False)
        self.births = pick("fixed", "fixed", "replacing", "logistic", "none")
        self.mu = 0.0 if self.births == "none" else 10 ** rng.uniform(-2.3, 0)
        self.latency, self.tau = pick("none", "rate", "fixed", "spread"), 10 ** rng.uniform(-1, 0.3)
        self.recovery, self.stay = pick("rate", "rate", "fixed"), 10 ** rng.uniform(-0.7, 0.5)
        if self.latency == "spread":
            self.recovery = "rate"
        self.waning = rng.uniform(0.1, 1) * (self.births == "none" or pick(0, 1))
        self.share, self.phase = pick(0, rng.uniform(0.05, 0.9)), rng.uniform(0.05, 0.95)
        self.campaign, self.swing = pick(0, 0, rng.uniform(1, 20)), pick(0, rng.uniform(0.1, 0.8))
        self.vectors = pick(0, 0, 0, 10 ** rng.uniform(-1, 3)) * (self.groups == 1)
        self.beta = 10 ** rng.uniform(-0.6, 0.7) / self.stay / self.mixing.sum(axis=1).mean()
        self.listed, self.counts = pick("I", "EI"), pick(True, False)
        kinds = "SIR" + "E" * (self.latency != "none")
        names = [f"{kind}{g}" for kind in kinds for g in range(self.groups)]
        names += ["Sv", "Iv"] * bool(self.vectors) + ["cases"] * self.counts
        self.names = [str(name) for name in rng.permutation(names)]

    def contacts(self, time):
        return 1 + self.swing * np.cos(2 * np.pi * time) if self.swing else 1

    def vaccinating(self, time):
        return self.campaign * np.exp(30 * (np.sin(2 * np.pi * time) - 1)) if self.campaign else 0

    def of(self, x, kind):
        names = (f"{kind}{g}" for g in range(self.groups))
        return np.array([x[name] if name in self.names else 0 for name in names], object)

    def totals(self, x):
        return sum(self.of(x, kind) for kind in "SEIR")

    def rates(self, model, t, x, past):
        time, mu, (S, E, I, R) = t / self.unit, self.mu, (self.of(x, kind) for kind in "SEIR")

        def incidence(x, contacts):
            sizes = self.totals(x) if self.by_frequency else self.sizes
            sources = x.Iv if self.vectors else self.of(x, "I")
            return self.mixing @ (sources / sizes) * self.of(x, "S") * contacts * model.beta

        def infected(ago):
            return incidence(past(ago * self.unit), self.contacts(time - ago)) * np.exp(-mu * ago)

        def onset(ago):
            if self.latency == "rate":
                return self.of(past(ago * self.unit), "E") / self.tau * np.exp(-mu * ago)
            if self.latency == "spread":
                length, decay = self.tau * self.unit, mu / self.unit
                flows = [lambda x, g=g: incidence(x, 1)[g] for g in range(self.groups)]
                return np.array([past.integral(f, length, decay) for f in flows]) / length
            return infected(ago + self.tau * (self.latency == "fixed"))

        ended = onset(self.stay) if self.recovery == "fixed" else I / self.stay
        total = self.totals(x)
        births = {"fixed": self.sizes, "logistic": total * (3 - 2 * total / self.sizes)}
        shifted = S * self.vaccinating(time) - self.waning * R
        flows = {
            "S": mu * (births.get(self.births, total) - S) - infected(0) - shifted,
            "E": infected(0) - onset(0) - mu * E,
            "I": onset(0) - ended - mu * I,
            "R": ended + shifted - mu * R,
        }
        found = {f"{kind}{g}": flows[kind][g] for kind in flows for g in range(self.groups)}
        found["cases"] = infected(0).sum()
        if self.vectors:
            biting = 5 * x.Sv * I[0] / total[0] / self.vectors
            found["Sv"] = 5 * (self.vectors * self.sizes[0] - x.Sv) - biting
            found["Iv"] = biting - 5 * x.Iv
        return {name: found[name] / self.unit for name in self.names}

    def pulses(self):
        def vaccinate(x):
            moved = self.share * self.of(x, "S")
            return {
                f"{kind}{g}": x[f"{kind}{g}"] + sign * moved[g]
                for kind, sign in (("S", -1), ("R", 1))
                for g in range(self.groups)
            }

        pulse = sf.Pulse(vaccinate, every=self.unit, first=self.phase * self.unit)
        return [pulse] * bool(self.share)

    def model(self):
        self.swing *= self.latency != "spread"  # past.integral cannot read t
        body = {
            "compartments": tuple(self.names),
            "infectious": tuple(name for name in self.names if name[0] in self.listed),
            "counters": ("cases",) * self.counts,
            "transmission": ("beta",),
            "period": self.unit,
            "__annotations__": {"beta": float},
            "rates": lambda *args: self.rates(*args),
            "pulses": lambda _: self.pulses(),
        }
        return type("Random", (sf.Model,), body)(beta=self.beta)

    def exposure(self):
        """Fourier coefficients of the contacts times the susceptible share, from the pulse on."""

        def slope(time, y):
            loss = self.mu + self.waning + self.vaccinating(time)
            return [self.mu + self.waning - loss * y[0], -loss * y[1]]

        span, options = (self.phase, self.phase + 1), {"rtol": 1e-12, "atol": 1e-14}
        run = solve_ivp(slope, span, [0, 1], "DOP853", dense_output=True, max_step=0.02, **options)
        gained, kept = (1 - self.share) * run.y[:, -1]
        times = self.phase + (1 + ROOTS) / 2
        values = [1, gained / (1 - kept)] @ run.sol(times) * self.contacts(times)
        return np.exp(-2j * np.pi * np.arange(MODES + 1)[:, None] * times) @ (values * WEIGHTS / 2)

    def next_generation(self, exposure, growth):
        """The spectral radius, where a case counts less by exp(-growth age)."""
        own = growth + 2j * np.pi * np.arange(-MODES // 2, MODES // 2 + 1)
        z = own + self.mu + 1e-30

        def within(length):
            return -np.expm1(-z * length) / z

        profile = {
            "none": 1,
            "rate": 1 / (1 + z * self.tau),
            "fixed": np.exp(-z * self.tau),
            "spread": within(self.tau) / self.tau,
        }[self.latency]
        profile *= within(self.stay) if self.recovery == "fixed" else 1 / (z + 1 / self.stay)
        if self.vectors:
            profile *= 5 / (5 + own)
        radius = np.abs(np.linalg.eigvals(toeplitz(exposure) * profile)).max()
        return self.beta * radius * np.abs(np.linalg.eigvals(self.mixing)).max()


@pytest.mark.parametrize("seed", range(int(os.environ.get("THRESHOLD_SEEDS", "12"))))
def test_a_random_model_has_the_thresholds_of_its_next_generation(seed):
    case = Case(seed)
    is_open = case.births in ("replacing", "none") and (case.vectors or not case.by_frequency)
    near = {f"S{g}": size for g, size in enumerate(case.sizes)} if is_open else None
    found = sf.thresholds(case.model(), near=near)
    exposure, growth = case.exposure(), found["growth_rate"] * case.unit
    # Fourier modes follow a pulse only slowly.
    tolerance = 1e-5 if case.share else 1e-7
    assert found["R0"] == pytest.approx(case.next_generation(exposure, 0), rel=tolerance)
    assert case.next_generation(exposure, growth) == pytest.approx(1, abs=tolerance)
    assert found["R_lower"] <= found["R0"] <= found["R_upper"]


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("gao-seir-endemic", {"omega": [0, 0.4, 1.9, 4, 7], "tau": [0.7, 2]}),
        ("zhang-chen-endemic", {"p": [0.5, 1], "tau": np.linspace(1, 2.9, 7)}),
        ("xu-yang-endemic", {"tau": [0.5, 1, 3], "mu": [0.05, 0.2]}),
        ("gao-seirs-endemic", {"T": [1, 2, 3], "b": [0.01, 0.05]}),
        ("jiao-cai-li-endemic", {"l": [0, 0.3, 0.6, 1], "tau1": [0.2, 0.9]}),
    ],
)
def test_points_with_grids_of_their_own_are_swept_as_if_alone(name, axes):
    model = sf.example(name).model
    swept = sf.sweep(model, axes)
    for at in np.ndindex(swept.verdict.shape):
        found = sf.thresholds(
            model.replace(**{k: axes[k][i] for k, i in zip(axes, at, strict=True)})
        )
        assert {key: swept[key][at] for key in found} == pytest.approx(dict(found), rel=1e-7)
        assert swept.verdict[at] == found.verdict


@pytest.mark.parametrize("coupling", [0, 0.1])
@pytest.mark.parametrize("latency", ["rate", "fixed"])
def test_many_patches_have_the_thresholds_of_their_next_generation(latency, coupling):
    case, count = Case(0), 12
    names = [f"{kind}{g}" for kind in "SEIR" for g in range(count)]
    mixing = np.diag(np.linspace(1, 2, count)) + coupling * np.roll(np.eye(count), 1, axis=0)
    vars(case).update(groups=count, names=names, mixing=mixing, sizes=np.geomspace(1, 1e6, count))
    vars(case).update(births="fixed", mu=0.1, latency=latency, recovery="rate", listed="I")
    vars(case).update(share=0.3, swing=0.4, campaign=0, vectors=0, counts=False)
    found, exposure = sf.thresholds(case.model()), case.exposure()
    assert found["R0"] == pytest.approx(case.next_generation(exposure, 0), rel=1e-6)
    growth = found["growth_rate"] * case.unit
    assert case.next_generation(exposure, growth) == pytest.approx(1, rel=1e-6)
    assert coupling or found["R0_1"] == pytest.approx(found["R0"] / 2)
