"""Other tools on the same problems. Each module has ``SETUPS`` and ``solve``, and none imports ocp.

``SETUPS`` lists families of settings, each from the coarsest mesh to the finest. ``solve(statement, setup)`` states
the problem in the tool's own way and returns the objective and the iterations.
"""
