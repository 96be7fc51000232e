"""Run a policy through an adaptive integrator, and measure what it leads to."""
