"""The problem: a model, a horizon, an objective and constraints."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocp.errors import ModelError
from ocp.modeling import checks, pickling, slips, text
from ocp.modeling.model import Model, Named
from ocp.modeling.spec import Constraint, Expression, ProblemSpec
from ocp.modeling.values import set_values

if TYPE_CHECKING:
    from ocp.modeling.interventions import Applicable

# A horizon of exactly 0 has no mesh, so a free one stops just short of it.
_SHORTEST_FRACTION = 1e-6


@dataclass(frozen=True)
class Free:
    """A final time that the solver chooses between `lower` and `upper`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        lower = checks.number(self.lower, "The horizon's lower bound")
        if lower < 0:
            raise ModelError(f"The horizon's lower bound cannot be negative; got {lower:g}.")
        checks.bounds(lower, checks.positive(self.upper, "The horizon's upper bound"), "horizon")


class Problem:
    """An optimal control problem.

    Parameters
    ----------
    model : Model
        The dynamics. The problem refers to it, so later additions to the model count.
    horizon : float or Free
        The final time. Time starts at 0.
    """

    def __init__(self, model: Model, horizon: float | Free) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A Problem needs an ocp.Model, not {type(model).__name__}.")
        self._model = model
        self.spec = ProblemSpec(_horizon_bounds(horizon))

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def horizon(self) -> float | Free:
        """The final time, or its bounds."""
        lower, upper = self.spec.horizon
        return upper if lower == upper else Free(lower, upper)

    def minimize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Minimise the integral of `running`, plus `terminal` at the final time, plus the effort.

        A later call replaces this objective and keeps the effort.
        """
        self._set_objective(1.0, running, terminal)

    def maximize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Maximise the integral of `running`, plus `terminal` at the final time, minus the effort."""
        self._set_objective(-1.0, running, terminal)

    def add_effort(self, expression: Expression) -> None:
        """Add a running cost of intervening. It always counts against the objective, and is reported apart."""
        effort = checks.expression(expression, self.model.spec, "The effort")
        slips.note_statement(self.spec.stated, "effort", effort, "The same effort")
        self.spec.effort = self.spec.effort + effort

    def path_constraint(
        self,
        expression: Expression,
        lower: Expression | None = None,
        upper: Expression | None = None,
        name: str | None = None,
    ) -> None:
        """Keep `expression` within bounds at all times.

        Parameters
        ----------
        expression : expression
            Of states, controls, inputs and time.
        lower, upper : float or expression, optional
            At least one is needed. Equal bounds make an equality.
        name : str, optional
            For `Solution.multiplier` and messages; ``path_1``, ``path_2`` and so on by default.
        """
        self._add_constraint("path", expression, lower, upper, name)

    def terminal_constraint(
        self,
        expression: Expression,
        lower: Expression | None = None,
        upper: Expression | None = None,
        name: str | None = None,
    ) -> None:
        """Keep `expression` within bounds at the final time. The arguments are those of `path_constraint`."""
        self._add_constraint("terminal", expression, lower, upper, name)

    def integral_constraint(
        self,
        expression: Expression,
        lower: Expression | None = None,
        upper: Expression | None = None,
        name: str | None = None,
    ) -> None:
        """Keep the integral of `expression` within bounds: a budget. The arguments are those of `path_constraint`."""
        self._add_constraint("integral", expression, lower, upper, name)

    def multiply(self, target: Named, factor: Expression) -> None:
        """Multiply a named flow or a parameter by `factor` while the model runs: a tool for interventions.

        A parameter changes in the equations, running costs and constraints, but not in initial values or terminal
        terms. This alters the problem's model in place.
        """
        model, spec = self.model.spec, self.spec
        flows = [name for name, item in model.quantities.items() if item.is_flow]
        name = checks.name_of(target, model, [*flows, *model.parameters], "flow or parameter")
        factor = model.expand(checks.expression(factor, model, f"The factor on {name!r}"))
        if name in flows:
            flow = model.quantities[name]
            model.quantities[name] = replace(flow, expression=factor * flow.expression)
            return

        running = {key: item for key, item in spec.constraints.items() if item.kind != "terminal"}
        stated = [spec.running, spec.effort, *(term.rate for term in model.terms)]
        stated += [item.expression for item in model.quantities.values()] + [
            item.expression for item in running.values()
        ]
        changed = iter(ca.substitute(stated, [model.symbols[name]], [factor * model.symbols[name]]))
        spec.running, spec.effort = next(changed), next(changed)
        model.terms = [replace(term, rate=next(changed)) for term in model.terms]
        model.quantities = {key: replace(item, expression=next(changed)) for key, item in model.quantities.items()}
        spec.constraints |= {key: replace(item, expression=next(changed)) for key, item in running.items()}

    def with_values(self, /, **values: Expression) -> Problem:
        """Return a copy with other parameter or initial values."""
        twin = self.__copy__()
        set_values(twin.model.spec, values)
        return twin

    def with_horizon(self, horizon: float | Free) -> Problem:
        """Return a copy with another horizon."""
        twin = self.__copy__()
        twin.spec.horizon = _horizon_bounds(horizon)
        return twin

    def with_interventions(self, *items: Applicable) -> Problem:
        """Return a copy with interventions added, such as `Transfer`, `Removal` and `Reduction`."""
        twin = self.__copy__()
        for item in items:
            if isinstance(item, type) or not callable(getattr(item, "apply", None)):
                raise ModelError(f"{item!r} is not an intervention: pass objects with an apply(problem) method.")
            item.apply(twin)
        return twin

    def __repr__(self) -> str:
        return text.problem_text(self.model.spec, self.spec)

    def _repr_latex_(self) -> str:
        from ocp.modeling.formulas import problem_equations

        return problem_equations(self.model.spec, self.spec).display()

    def __copy__(self, memo: Any = None) -> Problem:
        twin = object.__new__(type(self))
        vars(twin).update(_model=copy.copy(self.model), spec=self.spec.copy())
        return twin

    __deepcopy__ = __copy__

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack((self.model.spec, self.spec))

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._model = Model()
        self.model.spec, self.spec = pickling.unpack(state)

    def _set_objective(self, sign: float, running: Expression, terminal: Expression) -> None:
        spec = self.spec
        running = checks.expression(running, self.model.spec, "The running cost")
        spec.terminal = self._final_expression(terminal, "The terminal cost")
        spec.sign, spec.running, spec.has_objective = sign, running, True

    def _final_expression(self, value: Expression, what: str) -> ca.SX:
        model = self.model.spec
        value = checks.expression(value, model, what)
        if value.is_constant():
            return value
        allowed = model.symbols.keys() - model.controls.keys()
        checks.depends_only_on(value, model, allowed, what, "a control has no effect at the final instant")
        return value

    def _add_constraint(
        self, kind: str, expression: Expression, lower: Expression | None, upper: Expression | None, name: str | None
    ) -> None:
        model, constraints = self.model.spec, self.spec.constraints
        if name is None:
            name = next(f"{kind}_{n}" for n in range(1, len(constraints) + 2) if f"{kind}_{n}" not in constraints)
        what = f"The constraint {checks.new_name(name, constraints)!r}"

        def checked(value: Expression, what: str) -> ca.SX:
            return self._final_expression(value, what) if kind == "terminal" else checks.expression(value, model, what)

        expression = checked(expression, what)
        if any(expression.is_op(comparison) for comparison in (ca.OP_LT, ca.OP_LE, ca.OP_EQ)):
            raise ModelError(f"{what} is a comparison. Pass the quantity alone, with lower= or upper= for its bounds.")
        given = (lower, upper)
        symbolic = [isinstance(bound, ca.SX) and not bound.is_constant() for bound in given]
        limits: list[Expression] = list(
            checks.bounds(None if symbolic[0] else lower, None if symbolic[1] else upper, name)
        )
        for side in (0, 1):
            if symbolic[side]:
                limits[side] = checked(given[side], f"A bound of {name!r}")
                if kind == "integral":
                    rule = "a budget can only depend on parameters"
                    checks.depends_only_on(limits[side], model, model.parameters, f"A bound of {name!r}", rule)
        if not any(symbolic) and limits == [-math.inf, math.inf]:
            raise ModelError(f"{what} needs a lower or an upper bound.")
        slips.note_statement(self.spec.stated, f"{kind} {limits}", expression, f"The {kind} constraint {name!r}")
        multiplier = ca.SX.sym(f"{'mu' if kind == 'path' else 'nu'}_{name}")
        constraints[name] = Constraint(kind, expression, limits[0], limits[1], multiplier)


def _horizon_bounds(horizon: float | Free) -> tuple[float, float]:
    if isinstance(horizon, Free):
        return float(horizon.lower or _SHORTEST_FRACTION * horizon.upper), float(horizon.upper)
    end = checks.positive(horizon, "The horizon")
    return end, end


def as_problem(problem: Any) -> Problem:
    """Return `problem` if it is one, and say what to do otherwise."""
    if not isinstance(problem, Problem):
        hint = " Wrap it: ocp.Problem(model, horizon)." if isinstance(problem, Model) else ""
        raise ModelError(f"Expected an ocp.Problem, not a {type(problem).__name__}.{hint}")
    return problem
