"""`pontryagin`, and the conditions that it returns, which print as text and as LaTeX."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp.derivation.added_conditions import added_conditions
from ocp.derivation.system import OptimalitySystem
from ocp.errors import ModelError
from ocp.io.equations import Equations
from ocp.io.names import latex_name
from ocp.modeling.problem import Problem
from ocp.numerics.batch import column


class Conditions(OptimalitySystem):
    """The optimality system of a problem. Made by `pontryagin`.

    ``H = L + lambda . f``, where L is the running part of the objective as stated, effort included. The controls
    minimise H in a minimisation and maximise it in a maximisation. A path or integral constraint adds its expression
    times its `multiplier`. Expressions are ``casadi.SX``, with named quantities written out.
    """

    def latex(self) -> str:
        """Return the whole system as LaTeX, for a document that loads amsmath."""
        return self.equations.latex()

    def __repr__(self) -> str:
        from ocp.derivation.typesetting import plain_text

        try:
            added = [f"  {item.text()}" for item in added_conditions(self)]
            heading = ["Added conditions"] if added else []
            return "\n".join([plain_text(self), *heading, *added])
        except ModelError as error:
            return str(error)

    def _repr_latex_(self) -> str:
        return self.equations.display()

    @cached_property
    def equations(self) -> Equations:
        """The typeset conditions."""
        from ocp.derivation.typesetting import equations

        special = {item.costate.name(): rf"\lambda_{{{latex_name(name)}}}" for name, item in self.model.states.items()}
        added = [item.equation(self.model, special) for item in added_conditions(self)]
        return Equations(equations(self).groups | {"Added conditions": added})


def pontryagin(problem: Problem) -> Conditions:
    """Derive the Hamiltonian, the costate equations, the transversality conditions and each control's law.

    Returns
    -------
    Conditions
        Its costate symbols are the same at every call, so formulas written with them can go to `audit`.
    """
    conditions = Conditions(problem)
    variables = ca.vertcat(conditions.form.x, conditions.form.u)
    for name, item in conditions.spec.constraints.items():
        bounds = [conditions.model.expand(bound) for bound in (item.lower, item.upper) if isinstance(bound, ca.SX)]
        two_sided = len(bounds) == 2 or np.isfinite([b for b in (item.lower, item.upper) if isinstance(b, float)]).any()
        if two_sided and ca.depends_on(column(bounds), variables):
            raise ModelError(f"Each side of {name!r} needs a multiplier of its own here: state it as two constraints.")
    return conditions
