"""Three ensembles that need the adaptive driver, here and in deSolve with the model in C."""

import dataclasses
import shutil
import subprocess
from pathlib import Path

import numpy as np

import seirs_fast as sf

DAYS, OUTPUTS = 1825, 25
TIMES = np.linspace(0, DAYS, OUTPUTS + 1)


class Triggered(sf.Model):
    """Half the susceptibles are vaccinated whenever infection reaches a level."""

    compartments = ("S", "I", "R")
    infectious = ("I",)
    beta: float = 0.3
    immunity = 180

    def force(self, x, past):
        return x.I

    def rates(self, t, x, past):
        infected, waned = self.beta * x.S * self.force(x, past), x.R / self.immunity
        return {"S": waned - infected, "I": infected - 0.1 * x.I, "R": 0.1 * x.I - waned}

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": x.S / 2, "R": x.R + x.S / 2}, when=lambda x: x.I - 0.005)]


class Delayed(Triggered):
    """People take care by the cases reported, and reports lag more when there are many."""

    immunity = 60

    def force(self, x, past):
        return x.I / (1 + 100 * past(2 + 200 * x.I).I)

    def pulses(self):
        return []


class Stiff(Triggered):
    """Infection by a pathogen that is shed by season, and lives ten seconds."""

    compartments = ("S", "I", "R", "W")

    def force(self, x, past):
        return x.W

    def rates(self, t, x, past):
        shed = 1e4 * (1 + 0.5 * sf.sin(2 * np.pi * t / 365)) * x.I
        return {**super().rates(t, x, past), "W": shed - 1e4 * x.W}

    def pulses(self):
        return []


_SCRIPT = """
library(deSolve); dyn.load("desolve_irregular.so")
members <- unname(as.matrix(read.table("members.txt")))
times <- seq(0, {days}, length.out = {outputs} + 1)
one <- function(row) {{
  found <- {call}, y = row[-1], times = times, func = "{name}", parms = row[1:3],
    dllname = "desolve_irregular", initfunc = "initialise", rtol = {tol}, atol = {atol},
    hmax = Inf, maxsteps = 1e6)
  found[match(times[-1], found[, 1]), -1]
}}
invisible(one(members[1, ]))
began <- Sys.time()
results <- lapply(seq_len(nrow(members)), function(i) one(members[i, ]))
cat(as.numeric(Sys.time() - began, units = "secs"))
writeBin(unlist(results), "results.bin")
"""


@dataclasses.dataclass(frozen=True)
class Irregular:
    title: str
    model: sf.Model
    calls: tuple  # the ways to ask deSolve, of which the best counts

    def members(self, count):
        """[member, contact rate or compartment]"""
        u = np.random.default_rng(5).random((count, 3))
        S, I = 0.3 + 0.3 * u[:, 1], 0.001 + 0.002 * u[:, 2]
        columns = [0.25 + 0.1 * u[:, 0], S, I, 1 - S - I, I]
        return np.column_stack(columns[: 1 + len(self.model.compartments)])

    def ours(self, members, tol):
        """[member, compartment, time]"""
        histories = dict(zip(self.model.compartments, members.T[1:], strict=True))
        return sf.monte_carlo(
            self.model, sf.Histories.constant(histories), DAYS, parameters={"beta": members[:, 0]},
            t_eval=TIMES[1:], tol=tol, threads=1,
        ).y  # fmt: skip

    def theirs(self, folder, call, members, tol):
        """The same, and the seconds by R's own clock, which leaves out its start-up."""
        if not (folder / "desolve_irregular.so").exists():
            shutil.copy(Path(__file__).parent / "peers" / "desolve_irregular.c", folder)
            _run(folder, "R", "CMD", "SHLIB", "desolve_irregular.c")
        np.savetxt(folder / "members.txt", members)
        name = type(self.model).__name__.lower()
        options = {"days": DAYS, "outputs": OUTPUTS, "tol": tol, "atol": tol * 1e-4}
        (folder / "run.R").write_text(_SCRIPT.format(call=call, name=name, **options))
        seconds = float(_run(folder, "Rscript", "run.R").split()[-1])
        return np.fromfile(folder / "results.bin").reshape(len(members), -1, OUTPUTS), seconds


def _run(folder, *command):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


_ROOTS = 'rootfunc = "level", nroot = 1, events = list(func = "vaccinate", root = TRUE)'
_JACOBIAN = 'jacfunc = "stiff_jacobian", jactype = "fullusr"'
IRREGULAR = [
    Irregular("Triggered pulses", Triggered(), (f"lsodar({_ROOTS}", f"lsode(mf = 10, {_ROOTS}")),
    Irregular(
        "A delay that depends on the state", Delayed(), ("dede(control = list(mxhist = 500)",)
    ),
    Irregular(
        "Stiff", Stiff(), tuple(f"{name}({_JACOBIAN}" for name in ("lsoda", "lsode", "radau"))
    ),
]
