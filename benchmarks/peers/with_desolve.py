"""R's deSolve `dede`, with the model and the pulse compiled from C."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

_SCRIPT = """
library(deSolve); dyn.load("desolve.so")
members <- unname(as.matrix(read.table("members.txt")))
times <- {period} * 0:{periods}
one <- function(row) dede(
  row[1:4], times, "{rates}", c({theta}, row[5]), dllname = "desolve", initfunc = "initialise",
  events = list(func = "vaccinate", time = times[-1]), rtol = {tol}, atol = {atol}, hini = 1e-5,
  maxsteps = 1e6, control = list(mxhist = {memory}))[-1, 2:5, drop = FALSE]
began <- Sys.time()
results <- lapply(seq_len(nrow(members)), function(i) one(members[i, ]))
cat(as.numeric(Sys.time() - began, units = "secs"))
writeBin(as.vector(t(do.call(rbind, results))), "results.bin")
"""


def is_installed():
    if not shutil.which("Rscript"):
        return False
    return (
        subprocess.run(["Rscript", "-e", "library(deSolve)"], capture_output=True).returncode == 0
    )


def solver(workload, folder):
    shutil.copy(Path(__file__).with_name("desolve.c"), folder)
    subprocess.run(["R", "CMD", "SHLIB", "desolve.c"], cwd=folder, check=True, capture_output=True)
    is_measles = workload.name == "B"

    def solve(factors, tol):
        start = np.array(workload.past(factors.T, 0.0))
        np.savetxt(folder / "members.txt", np.column_stack([*start, workload.channel(*start)]))
        script = _SCRIPT.format(
            **vars(workload) | {"rates": "measles" if is_measles else "figure_2"},
            tol=tol,
            atol=f"c({tol / 100}, {tol / 100}, 1e-30, {tol})" if is_measles else tol,
            memory=3000 if is_measles else 300,
        )
        (folder / "run.R").write_text(script)
        printed = subprocess.run(
            ["Rscript", "run.R"], cwd=folder, check=True, capture_output=True, text=True
        ).stdout
        # R's own clock leaves out its start-up.
        solve.seconds = float(printed.split()[-1])
        return np.fromfile(folder / "results.bin").reshape(len(factors), workload.periods, 4)

    return solve
