"""Tell a stiff model from one that merely needs many steps, by a trial on the adaptive driver."""

import dataclasses
import math

import numpy as np

from .. import _limits
from .driver import Cause, Control, Driven, Report, drive
from .problem import Members
from .solver import Row, Solved, Solver, TooLarge

#: RK4 is stable up to this product of its step and the largest eigenvalue.
_STABLE = 2.8
#: A mesh of fewer steps is cheaper than the trial. It is repeated at each such growth.
_WORTH_A_TRIAL, _GROWTH = 20_000, 8
#: A distributed delay makes a mesh as dear once its steps, times those that it spans, are so many.
_WEIGHTS_WORTH_A_TRIAL = 1e6
#: An implicit step costs about so many of RK4's: for one member, and for one in full lanes.
_ALONE, _IN_LANES = 20, 300
#: Without a blow-up, only a steep switch of the state can be stiff, and only on such a mesh.
_VERY_FINE_MESH = 3e5
#: A mesh of more steps than this is worth leaving, whatever makes it so fine.
_HOPELESS_MESH = 2e6
_TRIED_MEMBERS = 4


class HandOver(Exception):
    """The adaptive driver should take these members."""


def _steps_with_many_weights(solver: Solver, members: Members) -> float:
    problem, delays = solver.problem, solver.prepared(members)[0].schedule.delays
    is_distributed = [tap.decay is not None for tap in problem.program.reads.taps]
    share = min(float(delays[:, is_distributed].max(initial=0)) / (problem.end - problem.start), 1)
    return math.sqrt(_WEIGHTS_WORTH_A_TRIAL / share) if share else math.inf


class StiffnessCheck:
    """Follows a search for a mesh, and raises `HandOver` to end it."""

    def __init__(self, solver: Solver, members: Members) -> None:
        self.solver, self.members = solver, members
        self.suspects = np.empty(0, np.int64)
        self.is_wild = False
        self.dear_steps = _steps_with_many_weights(solver, members)
        self.next_trial = min(_WORTH_A_TRIAL, self.dear_steps)

    def note(self, solved: Solved) -> None:
        """Members that a mesh could not hold are suspected. Later, so may be the least accurate."""
        differences = np.where(solved.alive, solved.summary[Row.DIFFERENCE], np.inf)
        is_wild = ~(differences < 1)
        if is_wild.any():
            self.suspects, self.is_wild = np.flatnonzero(is_wild)[:_TRIED_MEMBERS], True
        elif not self.is_wild and self.solver.problem.program.may_switch:
            self.suspects = differences.argsort(kind="stable")[-_TRIED_MEMBERS:]

    def before_mesh(self, steps: float) -> None:
        if self.is_wild and steps > self.dear_steps and self.members.count <= _TRIED_MEMBERS:
            raise HandOver  # the weights alone would cost more than the driver's whole run
        least = self.next_trial if self.is_wild else max(self.next_trial, _VERY_FINE_MESH)
        is_hopeless = steps > _HOPELESS_MESH
        if not (self.is_wild or is_hopeless or self.dear_steps == math.inf):
            return  # with integrals, the driver's steps cost too much to gain on a sound mesh
        if steps < least or not (trial := self._trial(steps if is_hopeless else steps / _ALONE)):
            return
        self.next_trial, problem = _GROWTH * steps, self.solver.problem
        summary, cause = trial.solved.summary, trial.report[Report.CAUSE]
        # A trial that was cut short speaks for the rest of the run.
        reached = np.minimum(summary[Row.FAILURE_TIME], problem.end) - problem.start
        share = np.maximum(reached / (problem.end - problem.start), 1 / _limits.STEPS)
        own, stable = summary[Row.STEPS] / share, trial.report[Report.STIFFNESS] / _STABLE / share
        cost = _ALONE if self.members.count <= _TRIED_MEMBERS else _IN_LANES
        gains = (stable > own) & (np.maximum(stable, steps) > cost * own)
        # A mesh could hardly follow so quick a transient, even if nothing stiff came after it.
        gains |= self.is_wild & (own > _HOPELESS_MESH * cost / _ALONE)
        gains &= np.isin(cause, (Cause.NONE, Cause.TOO_LONG))
        # There, even a failure is found sooner on the driver.
        if gains.any() or (is_hopeless and (cause != Cause.TOO_LONG).any()):
            raise HandOver

    def before_blaming_the_model(self) -> None:
        """A blow-up on every mesh, or a mesh past the limits, may be the method's own fault."""
        trial = self._trial(_WORTH_A_TRIAL)
        if trial and (trial.report[Report.CAUSE] != Cause.NOT_FINITE).any():
            raise HandOver

    def _trial(self, steps: float) -> Driven | None:
        if not len(self.suspects):
            return None
        control = Control.first(self.solver.problem.tol).unrefined()
        control = dataclasses.replace(control, most_steps=int(min(steps, _limits.STEPS)))
        try:
            return drive(self.solver, self.members.take(self.suspects), control)
        except TooLarge:
            return None
