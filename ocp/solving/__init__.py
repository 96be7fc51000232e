"""The path of a solve: search, solve, refine, verify."""
