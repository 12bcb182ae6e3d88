"""The numbers that steer the choice of a mesh and a forecast. None lets an error above tol pass,
once that is measured.

`make calibrate` moves each in turn, and measures the steps and the worst error on many ensembles.
"""

# ---- The first mesh. Its steps are primes, so that they fall in with no forcing or history.

#: Windows in a run that has no period. A multiple of 10, so that the closing tenth is whole ones.
FREE_WINDOWS = 60
#: Steps in a window: enough to show a defect, and too few to cost anything.
FIRST_STEPS = 3
#: Where a history or a term in t is read, which no defect would reveal if it were stepped over.
FIRST_STEPS_IF_FORCED = 23
#: Later meshes of a large ensemble need only so many there, if all its members read the same.
STEPS_IF_EXPLORED = 5
#: The first windows hold the transient, so each is a zone of its own.
SINGLE_WINDOW_ZONES = 128
#: Later zones grow longer, with so many to each factor of e in time.
ZONES_PER_E_FOLD = 40
#: A run of up to so many periods gains nothing by settling. If a period takes over so many steps,
#: a large ensemble cuts it into several windows, up to so many in the run.
FEW_PERIODS, STEPS_WORTH_CUTTING, MOST_PARTS_IN_A_RUN = 8, 200, 100

# ---- From one attempt to the next

#: The next attempt aims at this share of tol, so that it seldom just misses.
AIM = 0.8
#: A thrifty search stops once its error is this share of tol, within 14% of the fewest steps.
CLOSE_ENOUGH = 0.6
#: A pilot stops sooner. Few members would not repay another round, and many have the mesh trimmed.
CLOSE_ENOUGH_FOR_A_PILOT = 0.1
#: Rounds after which a search takes the best mesh that it has.
THRIFTY_ROUNDS = 5
#: An error above this is no longer in proportion to the defect.
WILD_ERROR = 0.01
#: In one round the defect aimed at falls by at most this, and a step by at most the other.
DEEPEST_CUT, DEEPEST_STEP_CUT = 1000, 32
#: A mesh follows the solution if its defect is within this many times tol.
RESOLVED_DEFECT = 40
#: Errors count as amplified once the defect must be this many times below tol.
AMPLIFIED = 10
#: In a period that is cut, a zone gets at least this share of its neighbour's steps if there are
#: kinks.
NEXT_TO_A_KINK = 0.6
#: The late zones share one step, and so can settle, if that costs at most this factor in steps.
LEVEL_TAIL_COST = 1.15
#: Nothing settles in the first few periods, so they keep steps of their own.
UNSETTLED_ZONES = 3
#: A compartment that starts empty is held to at least this share of its largest size.
FILLED_FLOOR = 1e-2

# ---- Blow-ups

#: Steps are cut by this where a run blew up, in case they were too long.
FAILURE_CUT = 8
#: Two blow-ups are the same one if their times differ by this share.
SAME_FAILURE = 0.05
#: A blow-up that stays put with this many steps to a window is the solution's own.
STEPS_TO_CONFIRM_FAILURE = 20_000
#: A true blow-up never reaches the later zones, so they get at most this many steps.
STEPS_AFTER_FAILURE = 1e5
#: With fewer survivors than this share of the pilot, the steps are blamed first.
SURVIVORS = 0.75

# ---- The pilot

PILOT_SIZE = 64
#: A measured member takes a mesh, and the same in half steps.
TWIN_COST = 3
#: A sample's tail is its largest error over the one of this rank.
TAIL_RANK = 16
#: Up to the first, the watch is trusted; up to the second, after a survey.
UNEVEN_TAIL, LONG_TAIL = 1.4, 4.0
#: Members outside a sample err up to this much more than its worst, or its tail to the power 1.5.
UNSEEN_MARGIN = 1.5
#: If all are measured, the mesh is the one on which this share passes at once.
PASSING_SHARE = 7 / 8
#: A survey measures one member in so many, within these sizes.
MEMBERS_FOR_EACH_SURVEYED, LEAST_SURVEY, LARGEST_SURVEY = 64, 512, 4096
#: Up to this many members, measuring all costs less than a survey.
TOO_FEW_TO_SURVEY = 2048
#: Trimming takes a few more runs of the pilot, which only more members than this repay.
WORTH_TRIMMING = 512
#: Slanting the steps, and fitting the early and the late ones apart, takes a dozen runs of scouts.
WORTH_SHAPING = 8192
#: A change of shape is tried if it makes steps this much longer, and trimming stops at the other.
LEAST_STRETCH, LONGEST_STRETCH = 1.1, 3.0
#: The scouts aim at this share of tol, and fit the steps to within this factor.
SCOUTS_AIM, CLOSEST_FIT = 0.97, 1.04
#: A mesh that saves less than this share of the steps is not worth a run of the pilot.
LEAST_SAVING = 0.02
#: The first suits the transient after a pulse, and the second the steeper one after the start.
SLANTS = (0.25, 0.55)
#: Matched lags cost a few percent a step, so they must cut the error to this share.
MATCHED_GAIN = 0.5

# ---- Watching the members that are not measured

#: Of the room between the pilot's error and tol, this power goes to members rougher than the
#: pilot's. The rest is for what roughness does not show.
ROUGHNESS_SHARE = 0.4
#: A mesh with more room than this is at its ceilings, and says nothing of rougher members.
MOST_ROOM = 16
#: A calm zone's defect is let pass up to this share of tol.
HARMLESS_DEFECT = 0.3
#: Where steps grow as errors fade, a roughness is let pass if over the whole run it adds up to
#: that of so many windows before they grew.
HARMLESS_WINDOWS = 2
#: An infection may rise by the pilot's factor to this power, times the other, before its early
#: errors count as amplified more than the pilot's.
RISE_POWER, RISE_MARGIN = 1.25, 10

# ---- Forecasts

#: The search takes some twenty milliseconds, which fewer members would not repay.
WORTH_FORECASTING = 10_000
#: One is sought if the pilot ends within this share of each compartment's largest size.
TOGETHER = 1e-2
#: More compartments would seldom fit in the modes, and their testers would take much memory.
LARGEST_FORECAST_MODEL = 64
#: The sample for a forecast has one member in so many, and at least the other.
MEMBERS_FOR_EACH_TRIED, FEWEST_TRIED = 256, 256
#: It grows only until the testers have so many outputs, which bounds its memory.
TESTED_VALUES = 1 << 19
#: They take every step. That must not cost more than this share of a run that only settles.
DEAREST_TRIALS = 0.25
#: Nor is a horizon worth trying after this share of such a run's steps.
LATEST_HORIZON = 0.7
#: An earlier one is tried if the members that this one refuses add under this share to its steps.
FEW_REFUSED = 0.5
#: Another is tried only if it could save so many steps, the cost of a few trials.
STEPS_WORTH_A_TRIAL = 2.5e6
#: A mode is left out if it moves no clue by this share of tol.
NEGLIGIBLE_MODE = 1e-4
#: A member is forecast if it lies at most this many times as far out as the candidates.
FORECAST_REACH = 1.5
#: A blend of two testers lies up to this many times their distance from the first.
BLEND_REACH = 2.0
#: The testers are held to this share of tol at so many times, which leaves room for rarer members.
FORECAST_SHARE, TESTED_TIMES = 1 / 16, 128
#: So many of them, as unlike as can be, are tested once in so many steps too.
CLOSELY_TESTED, STEPS_BETWEEN_TESTS = 32, 4
#: A run in which each of those would have more outputs than this is not forecast, for the memory.
CLOSELY_TESTED_VALUES = 1 << 15
#: A looser test could miss the bend that a basin boundary makes in the members near it.
LOOSEST_FORECAST = 1e-6
#: A value that is further than this below its compartment's largest size keeps its digits too.
DEEP = 100

# ---- Measured members

#: Halvings of the shared mesh, after which a member gets a mesh of its own.
FINEST_LEVEL = 5
#: One refinement cuts the error by at most this, since a large error is a poor guide.
LARGEST_EXCESS = 100

# ---- Chaos

#: A member is chaotic if it multiplies a small change in its start by this. Meeting tol would then
#: take some twenty times the steps, and more with every period.
CHAOTIC_GROWTH = 1e5
#: Chaos is looked for once an error is this many times tol, though the steps follow the solution.
SUSPICIOUS_EXCESS = 30
#: An ensemble is chaotic if this share of its pilot is. Fewer may just lie near a basin boundary.
CHAOTIC_SHARE = 1 / 20
#: Up to this many members, steps are cheap, so they are given up only at a growth that leaves
#: rounding errors alone near tol.
FEW_MEMBERS, HOPELESS_GROWTH = 8, 1e8
#: In a chaotic ensemble, the other members are refined by at most so many halvings.
FINEST_LEVEL_UNDER_CHAOS = 3
