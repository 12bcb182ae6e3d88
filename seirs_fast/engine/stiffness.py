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
        self.last_tried = 0.0  # the steps of the mesh at the last trial

    def note(self, solved: Solved) -> None:
        """Members that a mesh could not hold are suspected. Later, so may be the least accurate."""
        differences = np.where(solved.alive, solved.summary[Row.DIFFERENCE], np.inf)
        is_wild = ~(differences < 1)
        if is_wild.any():
            self.suspects, self.is_wild = np.flatnonzero(is_wild)[:_TRIED_MEMBERS], True
        elif not self.is_wild and self.solver.problem.program.may_switch:
            self.suspects = differences.argsort(kind="stable")[-_TRIED_MEMBERS:]

    def before_mesh(self, steps: float) -> None:
        if not len(self.suspects):
            return
        dear_steps = _steps_with_many_weights(self.solver, self.members)
        if self.is_wild and steps > dear_steps and self.members.count <= _TRIED_MEMBERS:
            raise HandOver  # the weights alone would cost more than the driver's whole run
        if steps < max(self._worth_a_trial(dear_steps), _GROWTH * self.last_tried):
            return
        is_hopeless = steps > _HOPELESS_MESH
        if not (trial := self._trial(steps if is_hopeless else steps / _ALONE)):
            return
        self.last_tried = steps
        # On a hopeless mesh, even a failure is found sooner on the driver.
        has_ended = (trial.report[Report.CAUSE] != Cause.TOO_LONG).any()
        if self._driver_gains(trial, steps) or (is_hopeless and has_ended):
            raise HandOver

    def _worth_a_trial(self, dear_steps: float) -> float:
        """The fewest steps of a mesh that the driver might beat."""
        if self.is_wild:
            return min(_WORTH_A_TRIAL, dear_steps)
        # With integrals, the driver's steps cost too much to gain on a sound mesh.
        return _VERY_FINE_MESH if dear_steps == math.inf else _HOPELESS_MESH

    def _driver_gains(self, trial: Driven, steps: float) -> bool:
        problem, summary = self.solver.problem, trial.solved.summary
        # A trial that was cut short speaks for the rest of the run.
        reached = np.minimum(summary[Row.FAILURE_TIME], problem.end) - problem.start
        share = np.maximum(reached / (problem.end - problem.start), 1 / _limits.STEPS)
        own, stable = summary[Row.STEPS] / share, trial.report[Report.STIFFNESS] / _STABLE / share
        cost = _ALONE if self.members.count <= _TRIED_MEMBERS else _IN_LANES
        gains = (stable > own) & (np.maximum(stable, steps) > cost * own)
        # A mesh could hardly follow so quick a transient, even if nothing stiff came after it.
        gains |= self.is_wild & (own > _HOPELESS_MESH * cost / _ALONE)
        is_sound = np.isin(trial.report[Report.CAUSE], (Cause.NONE, Cause.TOO_LONG))
        return bool((gains & is_sound).any())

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
