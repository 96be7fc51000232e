"""The constants that several files must agree on. Any other stands beside its code, and none is a user's setting.

"Relative" always means to the size of the quantity concerned: the objective's, a state's, a control's range, or the
horizon. No constant has units, so the units of a model do not matter.
"""

# Limits on size. A request past one is refused before anything is allocated.
MOST_INTERVALS = 50_000
MOST_CELLS = 400_000  # steps of a simulation
MOST_STARTS = 10_000
MOST_LISTED = 4  # violations or notes in one message
MANY_STATES = 100  # from here on, no dense matrix of states by states is formed
CHUNK_NUMBERS = 4_000_000  # in an array that is only summed

# Rounding: what cannot be told from zero, or from its neighbour.
SMALLEST_VALUE = 1e-305  # just above the range in which floats lose digits
ROUNDING_SHARE = 1e-10  # a quantity this far below another is rounding error beside it
NOISE_SHARE = 1e-9  # one this far below its own size may be the optimiser's noise
ROUNDED_TIME = 1e-12  # relative: two times that differ by rounding alone
SAME_TIME = 1e-10  # two breakpoints that count as one
NEGLIGIBLE_TIME = 1e-9  # a stretch too short for anything to happen in
DISTINCT_TIME = 1e-6  # two switches that each get a mesh point
DIVERGED = 1e12  # growth by this factor is divergence

# Sizes, which tolerances are relative to.
CANCELLED_SHARE = 1e-3  # an objective below this share of its terms is measured by that share
VANISHED_SHARE = 1e-7  # the same against the cost of the starts, where the optimum costs nothing
SMALLEST_BOUND_SHARE = 1e-4  # a bound below this share of what it holds back is measured by that share

# Probing the equations at random points, to classify controls, bounds and corners.
PROBE_POINTS = 24
PROBE_REACH = 10  # unbounded quantities are drawn up to this many times their size

# Simulation.
SIMULATION_RTOL = 1e-11
CHECKING_RTOL = 1e-9  # of a second run, which measures the error of the first
TIGHTEST_RTOL = 1e-13  # tighter than this, rounding defeats the error test
ABSOLUTE_SHARE = 1e-4  # a component that changes sign has its errors measured by at least this share of its size
LEAST_CELLS = 100  # of the output grid
MOST_PARTS = 16  # into which one pass splits a step

# Stiffness.
STIFFNESS_PROBES = 16  # Jacobians along a trajectory
STABLE_STEP = 1.5  # times the spectral radius; RK4 is stable up to 2.78 on the real axis
STABILITY_MARGIN = 1.2  # the factor on the steps that this calls for
WASTEFUL_STEPS = 2000  # with more explicit steps than this, an implicit method is quicker

# The search.
DEFAULT_STARTS = 12
AGREEING_STARTS = 2  # it may stop if so many first starts agree; these also set its grid and its scales
SAME_OBJECTIVE = 3e-3  # two candidates this close are one optimum, if their controls or their states are close too
NEARLY_FEASIBLE = 2e-2  # the violation that a coarse policy may have
COARSE_ERROR = 2e-2  # how far a coarse objective may be from its optimum
ROUGH_ERROR = 2e-4  # how far a roughly solved one may be

# Refinement.
DEFAULT_TOL = 1e-6
CHATTERING_TOL = 1e-4  # for a control that chatters, when the user gave no tolerance
AIM = 0.4  # of the tolerance: aiming low makes one refinement enough, as a rule
ACCEPTED_SHARE = 0.9  # of the tolerance: the rest is left for what verification adds
NEGLIGIBLE_ERROR = 1e-2  # of the tolerance
MOST_SPLIT = 8  # parts of an interval in one refinement
