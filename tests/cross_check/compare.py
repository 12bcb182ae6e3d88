"""Compare the package with the reference. `make cross-check` runs this on thousands of models."""

import collections
import sys
import time
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

import seirs_fast as sf
from seirs_fast.engine import driver

from .generator import generate
from .reference import Reference

CHECKED_MEMBERS = 8
#: Verdicts are held against a run of at least this many years, and this many times as long.
LONG_YEARS, LONG_RUNS = 300, 20


class Finding(NamedTuple):
    """`size` is an error over what is allowed, or None where nothing could be compared."""

    kind: str
    size: float | None
    note: str = ""


def _watching(call):
    """The result, and whether it warned that tol was missed."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, any("could not be met" in str(warning.message) for warning in caught)


def _error(reference, found, times, tol, **member):
    """None where the reference does not agree with itself well enough to judge."""
    fine, rough = (reference.run(times, rtol=rtol, **member) for rtol in (1e-12, 3e-11))
    if not (fine and rough) or (np.abs(fine.values - rough.values) / fine.scales).max() > tol:
        return None
    return float((np.abs(found - fine.values) / fine.scales).max() / tol)


def check_run(case, model, reference, random):
    tol, times = random.choice([1e-4, 1e-6, 1e-6, 1e-8]), np.linspace(0, case.t_end, 397)
    solution, warned = _watching(
        lambda: sf.simulate(model, case.past, case.t_end, start=case.seeds, t_eval=times, tol=tol)
    )
    if warned:
        yield Finding("simulate, warned", None)
    else:
        yield Finding("simulate", _error(reference, solution.y, times, tol), f"tol={tol}")


def check_ensemble(case, model, reference, random):
    tol, times = random.choice([1e-4, 1e-6, 1e-6]), np.linspace(0, case.t_end, 97)
    count, dates = random.choice([40, 600, 600, 2500]), [name for name, _, _ in case.events]
    name = random.choice(["beta", "limit", "swing", *dates])
    if name in dates or case.has_cap:  # then every member is measured, however many there are
        count = 100
    values = case.parameters[name] * np.exp(0.12 * random.normal(size=count))
    seeds = {key: seed * 10 ** random.uniform(-2, 0, count) for key, seed in case.seeds.items()}
    ensemble, warned = _watching(
        lambda: sf.monte_carlo(
            model, case.past, case.t_end, parameters={name: values}, start=seeds, t_eval=times,
            tol=tol, threads=1,
        )
    )  # fmt: skip
    if warned:
        yield Finding("ensemble, warned", None)
        return
    extremes = [f(v) for v in (values, ensemble.peak) for f in (np.argmin, np.argmax)]
    for i in {*extremes, *random.integers(count, size=CHECKED_MEMBERS - len(extremes))}:
        own = {"changes": {name: values[i]}, "seeds": {key: v[i] for key, v in seeds.items()}}
        error = _error(reference, ensemble.y[i], times, tol, **own)
        yield Finding("member", error, f"tol={tol}, {i} of {count}, {name}")


def check_outcomes(case, model, reference, random):
    ends = case.t_end * np.array([1, 4] if case.has_cap else [0.5, 3, 15])
    end = max(LONG_YEARS * 365 * case.day, LONG_RUNS * ends[-1])
    times = np.sort(np.concatenate([ends, 0.75 * ends, [end / 2, end]]))
    long = reference.run(times, rtol=1e-7, longest_days=5)
    for t_end in ends:
        ensemble, _ = _watching(
            lambda t_end=t_end: sf.monte_carlo(model, case.past, t_end, start=case.seeds, tol=1e-4)
        )
        outcome = str(ensemble.outcome[0])
        if outcome == "undecided" or not long:
            yield Finding(outcome, None)
            continue
        height, later = long.heights[times == t_end][0], long.heights[times > t_end]
        is_wrong = {
            "extinct": later.max() > 2 * height + 1e-250,
            "persistent": later[-1] < height / 1000,
            "failed": True,
        }[outcome]
        yield Finding(outcome, 2.0 * is_wrong, f"t_end={t_end}: {height:.3g} then {later}")


def check_growth_rate(case, model, reference, random):
    if case.has_one_off or (case.season and not case.declares_period):
        return
    found, _ = _watching(lambda: sf.thresholds(model, near=case.past)["growth_rate"])
    period, year = case.period or case.day, 365 * case.day
    # The infection comes in once the rest has settled, and stays far too small to disturb it.
    seeded_at = period * np.ceil(1500 * year / period)
    periods = min(80 / max(abs(found), 1e-9), 30 * year) // period
    if periods < 1:
        return
    times = seeded_at + period * periods * np.arange(1, 4)
    seeds = dict.fromkeys(case.seeds, case.population * (1e-130 if found > 0 else 1e-30))
    run = reference.run(times, seeds=seeds, rtol=1e-9, longest_days=50, seeded_at=seeded_at)
    sizes = run.values[np.isin(case.names, case.infectious)].sum(axis=0) if run else np.zeros(3)
    with np.errstate(all="ignore"):
        earlier, later = np.diff(np.log(sizes)) / (period * periods)
    allowed = 1e-5 * abs(later) + 1e-8 / case.day
    has_converged = abs(later - earlier) < allowed
    size = abs(found - later) / allowed if has_converged else None
    yield Finding("growth_rate", size, f"{found} for {later}")


def check_adaptive_run(case, model, reference, random):
    with mock.patch.object(driver, "is_forced", True):
        found = list(check_run(case, model, reference, random))
    return [finding._replace(kind=f"adaptive {finding.kind}") for finding in found]


CHECKS = (check_run, check_ensemble, check_outcomes, check_growth_rate, check_adaptive_run)


def findings(seed):
    """Ensembles and outcomes take most of the time, so every fourth model gets each of them."""
    checks = [check_run, check_growth_rate, *[[check_ensemble], [check_outcomes], [], []][seed % 4]]
    checks.append(check_adaptive_run)
    case = generate(seed)
    model, reference = case.model(), Reference(case)
    for check in checks:
        yield from check(case, model, reference, np.random.default_rng([seed, CHECKS.index(check)]))


def main(first, last):
    sizes, began = collections.defaultdict(list), time.process_time()
    for seed in range(first, last):
        for finding in findings(seed):
            sizes[finding.kind].append(finding.size)
            if (finding.size or 0) > 1:
                print(f"seed {seed}: {finding}, {generate(seed).traits}", flush=True)
    print(f"{last - first:,} models in {time.process_time() - began:.0f} s")
    for kind, found in sorted(sizes.items()):
        compared = [size for size in found if size is not None]
        worst = f", the worst at {max(compared):.2f} of what is allowed" if compared else ""
        print(f"{kind}: {len(found):,}, of which {len(compared):,} compared{worst}")
    return any((size or 0) > 1 for found in sizes.values() for size in found)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
