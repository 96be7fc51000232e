"""Every constant that steers a solve or a simulation, with its reason. None is a user's setting.

"Relative" always means to the size of the quantity concerned: the objective's, a state's, a control's range, or the
horizon. No constant has units, so the units of a model do not matter.
"""

from __future__ import annotations

# Limits on size. A request past one is refused before anything is allocated.
MOST_INTERVALS = 50_000
MOST_STARTS = 10_000
MOST_LISTED = 4  # violations in one message

# Large models.
MANY_STATES = 100  # from here on, no dense matrix of states by states is formed
CHUNK_NUMBERS = 4_000_000  # in an array that is only summed
# Multiple shooting is wasteful with so many states; or with so many states and controls, if the controls are several;
# or where inputs would force so many intervals.
WASTEFUL_STATES = 200

# The reduced-space method.

# Rounding: what cannot be told from zero, or from its neighbour.
SMALLEST_VALUE = 1e-305  # just above the range in which floats lose digits
ROUNDING_SHARE = 1e-10  # a quantity this far below another is rounding error beside it
NOISE_SHARE = 1e-9  # and one this far below its own largest value may be the optimiser's noise
ROUNDED_TIME = 1e-12  # relative: two times that differ by rounding alone
SAME_TIME = 1e-10  # two breakpoints that count as one
NEGLIGIBLE_TIME = 1e-9  # a stretch too short for anything to happen in
DISTINCT_TIME = 1e-6  # two switches that each get a mesh point
LAGRANGIAN_STEP = 1e-5  # relative, for central differences of simulations
DIFFERENCE_STEP = 1e-7  # relative, for one-sided finite differences
DIVERGED = 1e12  # growth by this factor is divergence

# Sizes, which tolerances are relative to.
CANCELLED_SHARE = 1e-3  # an objective below this share of its terms is measured by that share
VANISHED_SHARE = 1e-7  # likewise against the cost of the starts, where the optimum costs nothing
SLIVER_SHARE = 1e-3  # a control that uses less of its range is measured by what it uses
SMALLEST_BOUND_SHARE = 1e-4  # a bound below this share of what it holds back is measured by that share

# Probing the equations at random points, to classify controls, bounds and corners.
PROBE_POINTS = 24
PROBE_REACH = 10  # and unbounded quantities up to this many times theirs

# Simulation.
SIMULATION_RTOL, CHECKING_RTOL = 1e-11, 1e-9  # the second run measures the error of the first
TIGHTEST_RTOL = 1e-13  # tighter than this, rounding defeats the error test
ABSOLUTE_SHARE = 1e-4  # a component that changes sign has its errors measured by at least this share of its size
LEAST_CELLS = 100  # of the output grid
MOST_CELLS = 400_000
MOST_PARTS = 16  # over the whole grid, and splits of a step in one; then the stepwise integrator

# Stiffness.
STIFFNESS_PROBES = 16  # Jacobians along a trajectory
STABLE_STEP = 1.5  # times the spectral radius; RK4 is stable up to 2.78 on the real axis
STABILITY_MARGIN = 1.2
WASTEFUL_STEPS = 2000  # stiff is needing more explicit steps than both of these

# The search. A start is its shares of each control's range, and the shares of the horizon at which they change.
DEFAULT_STARTS = 12
# The search stops if its first starts agree. It asks that of more where timing can matter: with constraints, with
# linear controls, or where a state grows by the factor below.
AGREEING_STARTS = 2
SAME_OBJECTIVE = 3e-3  # two candidates this close are one optimum, if their controls or their states are close too
NEARLY_FEASIBLE = 2e-2  # the violation that a coarse policy may have
COARSE_ERROR = 2e-2  # how far a coarse objective may be from its optimum
ROUGH_ERROR = 2e-4  # and a roughly solved one
FAR_VALUE = 0.5  # a re-solve searches again if a value or the outcome has changed by more

# Single shooting, and the descent on it.
SEARCH_STEP = 1.2  # times the spectral radius
SEARCH_LEAST_STEPS, SEARCH_STEPS_A_PIECE, SEARCH_PIECES = 20, 3, (12, 48)
SEARCH_GRID_ROUNDS = 4
PENALTY_GROWTH = 4
STALLED = 0.9  # a violation that stays above this share of the last one is not going away

# Infeasible and unbounded problems.

# Coordinates.
SMALLEST_LOGARITHM = 1e-250  # leaves room for the costate, which grows as the state shrinks

# IPOPT.
ROUGH_ACCURACY, SWITCHING_ACCURACY = 1e-4, 1e-6  # of a first solve; a pattern of switches needs the tighter one
ACCURACY_SHARE = 1e-3  # of later solves, as a share of the tolerance

# Active sets, in scaled variables.
ACTIVE_DISTANCE = 1e-2  # from a bound, within which a multiplier decides whether it is active
SNAP_DISTANCE = 1e-3  # the furthest that a variable is moved onto an active bound
ON_BOUND = 1e-9  # resting on a bound, after IPOPT and after a Newton step
INACTIVE_ROOM = 1e-5  # a row with more room than this, and than its multiplier, is inactive
NEWTON_STEPS = 8

# Refinement.
DEFAULT_TOL = 1e-6
AIM, ACCEPTED_SHARE = 0.4, 0.9  # of the tolerance: aiming low makes one refinement enough, as a rule
NEGLIGIBLE_ERROR = 1e-2  # of the tolerance
MOST_SPLIT = 8
WORST_ERROR = 1e6  # stands in for an infinite one
MOST_EVEN_SUBSTEPS = 16  # RK4 steps: by choice, on a fixed mesh, ever
SLIVER = 0.25  # a plain mesh point nearer to a breakpoint than this share of its interval makes way
CORNERS_APART = 1e-4  # of an interval's allowed error, to earn a point where a law meets a bound
NEAR_BOUND = 1e-2  # relative: a constraint with less room than this may come to bind
MOST_DEFECTS = 4  # the states' summed errors, over the constraints' tolerance

# Switches of linear controls.
AT_BOUND = 5e-3  # of a control's size
LARGE_MESH = 200  # on a larger mesh, moving switches costs more than refining around them
SWITCH_RADIUS = 0.03  # a switch's move in one solve: of the phases beside it, and of the horizon

# Chattering, when the user gave no tolerance.
CHATTERING_TOL = 1e-4
MARGIN = 2  # times a path row's overshoot between checks

# Verification.

# The sweep.
BETWEEN_BOUNDS = 0.02  # an arc is singular if this far in, and this long
SINGULAR_SHARE = 0.02  # an arc is singular if this far in, and this long

# Decided values.
LEAST_GAP = 1e-7  # between two events, so that the order of two pulses is never in doubt
LIFTED_ROOM = 2  # times the tolerance: how far an answer may be out when it is simulated as stated

# Discrete levels.
LEVEL_SLOTS, LEVEL_STEPS = 96, 200  # slots for a control that is not held; the least RK4 steps of their search

# Planning again.

# Pulses in place of an arc.

# Fitting. Coordinates are logarithms, so a step of 1 is a factor of e.
SAME_LIKELIHOOD = 0.02  # two starts this close have found one optimum
