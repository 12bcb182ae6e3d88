"""Time and memory against threads, members and t_end, for Figure 2 with random histories."""

import functools
import subprocess
import sys

import ours
from report import figure
from workloads import A, Seconds, sized

_PROGRAM = """
import re, resource, sys, time, seirs_fast as sf
members, t_end, keep = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
began = time.perf_counter()
model, histories = sf.example("zhang-teng-fig2").model, sf.Histories.random(members, seed=1)
ensemble = sf.monte_carlo(model, histories, t_end, keep=keep)
seconds = time.perf_counter() - began
assert ensemble.share("persistent")[0] == 1
if sys.platform == "linux":  # where the figure from getrusage includes the parent's
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(seconds, peak / 1e6, ensemble.steps)
"""


def test_threads(race, report):
    factors = A.factors(sized(2**20))
    seconds = race(
        {threads: functools.partial(ours.run, A, factors, threads=threads) for threads in (1, 2)},
        rounds=7,
    )
    report.target("A: two threads over one", seconds[1] / seconds[2], at_least=1.8)


def test_members_and_t_end(race, report, request):
    million, measured = sized(10**6, 100), {}
    cases = [
        (million // 100, 400, "members"),
        *((million, t_end, "members") for t_end in (400, 4e3, 4e4)),
    ]
    cases += [
        (million * factor, 400, "summary")
        for factor in (1, 10, 100)[: 2 + request.config.getoption("--huge")]
    ]

    def run(case):
        printed = subprocess.run(
            [sys.executable, "-c", _PROGRAM, *map(str, case)], capture_output=True, check=True
        ).stdout
        seconds, *measured[case] = map(float, printed.split())
        return Seconds(seconds)

    seconds = race({case: functools.partial(run, case) for case in cases}, rounds=1)
    for case in cases:
        report.row(
            "Scaling, all threads, Figure 2 with random histories",
            Members=f"{case[0]:,}",
            End=f"{case[1]:,.0f}",
            Keep=case[2],
            Steps_a_member=figure(measured[case][1]),
            Seconds=figure(seconds[case]),
            Peak_MB=figure(measured[case][0]),
        )
    small, large = cases[4:6]
    report.target(
        "A million members: MB at any t_end",
        max(measured[case][0] for case in cases[1:4]),
        at_most=400,
    )
    report.target("A summary of 1e7: MB", measured[large][0], at_most=300)
    report.target(
        "A summary of 1e7: memory over that of 1e6",
        measured[large][0] / measured[small][0],
        at_most=1.2,
    )
