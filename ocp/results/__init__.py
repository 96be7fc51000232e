"""Simulation, error estimates and the solution that every method returns."""
