"""Pontryagin's necessary conditions, in the user's own symbols and sign."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.canonical.lowering import require_objective, to_canonical
from ocp.canonical.structure import linear_controls
from ocp.derivation import laws
from ocp.io.names import grouped
from ocp.modeling import checks
from ocp.modeling.model import Named
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Constraint, ModelSpec
from ocp.numerics.batch import column, dense, gradient

_COUPLED_PASSES = 60  # over coupled controls, unrolled into the expression of their laws


def derivative_parts(
    model: ModelSpec, expressions: ca.SX, variable: ca.SX, held: Collection[str] = ()
) -> tuple[ca.SX, ca.SX]:
    """Return a derivative's direct part, and its part through the named quantities that are not `held` constant."""
    expressions = model.expand(expressions, flows_only=True)
    symbols, slopes = [variable], [ca.SX(1)]
    for name, item in model.quantities.items():
        if name not in held and not item.is_flow:
            slopes.append(ca.jtimes(model.expand(item.expression, flows_only=True), column(symbols), column(slopes)))
            symbols.append(item.symbol)
    direct, through = (
        ca.jtimes(expressions, column(symbols), column(seed))
        for seed in ([1] + [0] * len(slopes[1:]), [0, *slopes[1:]])
    )
    return dense(direct), dense(through)


def total_derivative(model: ModelSpec, expressions: ca.SX, variable: ca.SX, held: Collection[str] = ()) -> ca.SX:
    """Differentiate through the named quantities, keeping their names."""
    return sum(derivative_parts(model, expressions, variable, held))


class OptimalitySystem:
    """The expressions of `Conditions`, which describes them, without their display."""

    def __init__(self, problem: Problem) -> None:
        self.form = to_canonical(problem, all_parameters=True)
        require_objective(self.form)
        self.model, self.spec = model, spec = self.form.problem.model.spec, self.form.problem.spec
        running = [item for item in spec.constraints.values() if item.kind != "terminal"]
        final = [item for item in spec.constraints.values() if item.kind == "terminal"]
        self.running = spec.running + spec.sign * spec.effort + sum(map(_priced, running))
        self.final = spec.terminal + spec.sign * spec.final_effort + sum(map(_priced, final))
        if count := spec.peak.numel():
            self.running += ca.dot(ca.SX.sym("mu_peak", count), spec.peak)
        self.named_hamiltonian = self.running + sum(
            model.states[name].costate * rate for name, rate in model.rates().items()
        )

    @cached_property
    def hamiltonian(self) -> ca.SX:
        """The Hamiltonian."""
        return self.model.expand(self.named_hamiltonian)

    def costate(self, name: Named) -> ca.SX:
        """Return the symbol of a state's costate."""
        return column([self.model.states[element].costate for element in self._states(name)])

    def multiplier(self, name: str) -> ca.SX:
        """Return the symbol of a constraint's multiplier. Its value is minus the shadow price."""
        constraints = self.spec.constraints
        names = grouped(constraints).get(name) or [checks.name_of(name, self.model, constraints, "constraint")]
        return column([constraints[element].multiplier for element in names])

    def adjoint(self, name: Named) -> ca.SX:
        """Return the time derivative of a state's costate."""
        return -gradient(self.hamiltonian, self._symbols(name))

    def transversality(self, name: Named) -> ca.SX:
        """Return the value of a state's costate at the final time."""
        return gradient(self.model.expand(self.final), self._symbols(name))

    def switching_function(self, name: Named) -> ca.SX:
        """Return dH/du for a control. Where H is linear in it, the sign of this decides the bound."""
        names = checks.names_of(name, self.model, self.model.controls, "control")
        return gradient(self.hamiltonian, column([self.model.symbols[element] for element in names]))

    def kind(self, name: Named) -> str:
        """Return the form of a control's law: ``"projection"``, ``"switching"`` or ``"numerical"``."""
        if len(names := checks.names_of(name, self.model, self.model.controls, "control")) > 1:
            kinds = {self.kind(element) for element in names}
            return kinds.pop() if len(kinds) == 1 else "numerical"
        index = self.control_index(name)
        parts = self.parts(index)
        if parts is not None and self._numeric(parts[1]) == 0:
            return "switching"
        concave = linear_controls(self.form)[index]
        return "numerical" if parts is None or self._coupled[index] or concave else "projection"

    def law(self, name: Named) -> ca.SX:
        """Return a control's optimal value as a function of states, costates and time.

        A projection is ``min(upper, max(lower, ...))``. A switching law picks a bound by the sign of the
        `switching_function`, and says nothing where that is zero. A numerical law unrolls a pointwise search.
        """
        if len(names := checks.names_of(name, self.model, self.model.controls, "control")) > 1:
            return column([self.law(element) for element in names])
        index = self.control_index(name)
        control = self.model.controls[self.form.controls.names[index]]
        parts, kind = self.parts(index), self.kind(name)
        if parts is None or kind == "numerical":
            law = self._searched[index]
        elif kind == "projection" and (self._numeric(parts[1]) or 0) > 0:
            law = ca.fmin(control.upper, ca.fmax(control.lower, -parts[0] / parts[1]))
        else:
            law = laws.projection(*parts, ca.SX(control.lower), ca.SX(control.upper))
        if control.window is None:
            return law
        t = self.model.t
        return ca.if_else(ca.logic_and(t >= control.window[0], t <= control.window[1]), law, control.baseline)

    def _states(self, name: Named) -> list[str]:
        return checks.names_of(name, self.model, self.model.states, "state")

    def _symbols(self, name: Named) -> ca.SX:
        return column([self.model.symbols[element] for element in self._states(name)])

    def control_index(self, name: Named) -> int:
        """Return the position of a control."""
        return self.form.controls.names.index(checks.name_of(name, self.model, self.model.controls, "control"))

    def _numeric(self, expression: ca.SX) -> float | None:
        """Return the value of an expression of parameters alone."""
        try:
            return float(ca.evalf(ca.substitute(expression, self.form.p, column(self.form.values.tolist()))))
        except RuntimeError:
            return None

    def parts(self, index: int) -> tuple[ca.SX, ca.SX] | None:
        """Return ``(a, b)`` with ``dH/du = a + b*u`` for a control; ``None`` where H is not quadratic in it."""
        return self.form.built(
            ("parts", index), lambda: laws.quadratic_parts(self.spec.sign * self.hamiltonian, self.form.u[index])
        )

    @cached_property
    def _coupled(self) -> np.ndarray:
        return laws.are_coupled(self.hamiltonian, self.form.u)

    @cached_property
    def _searched(self) -> ca.SX:
        form = self.form
        lower, upper = column(form.controls.lower.tolist()), column(form.controls.upper.tolist())
        for index, control in enumerate(self.model.controls.values()):
            if control.window is not None:
                closed = ca.logic_or(form.t < control.window[0], form.t > control.window[1])
                lower[index], upper[index] = (
                    ca.if_else(closed, control.baseline, bound[index]) for bound in (lower, upper)
                )
        bounded = form.controls.bounded
        one_pass = laws.coordinate_pass(self.spec.sign * self.hamiltonian, form.u, lower, upper, bounded)
        controls = column(form.baseline.tolist())
        for _ in range(_COUPLED_PASSES if self._coupled.any() else 1):
            controls = ca.substitute(one_pass, form.u, controls)
        return controls


def _priced(constraint: Constraint) -> ca.SX:
    """Return a constraint's term in the Lagrangian. A bound that is an expression is part of it."""
    symbolic = [bound for bound in (constraint.lower, constraint.upper) if isinstance(bound, ca.SX)]
    if constraint.kind == "integral" or len(symbolic) != 1:
        return constraint.multiplier * constraint.expression
    return constraint.multiplier * (constraint.expression - symbolic[0])
