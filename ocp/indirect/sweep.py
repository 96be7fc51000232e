SweepSolver=None
