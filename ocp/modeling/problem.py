"""The problem: a model, a horizon, an objective and constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import cycle
from typing import Any, Protocol

import casadi as ca
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.io.calendar import has_dates
from ocp.io.names import grouped, split_name
from ocp.modeling import checks, groups, listing, pickling, policies, sentences, slips
from ocp.modeling.history import History
from ocp.modeling.model import Model, Named, Values
from ocp.modeling.outcomes import stated_outcome
from ocp.modeling.remaining import keep_decisions, restate, start_late
from ocp.modeling.samples import sample_rows
from ocp.modeling.spec import Constraint, Expression, ProblemSpec
from ocp.modeling.substitution import replace_while_running
from ocp.modeling.values import number_or_date, set_values
from ocp.numerics.batch import column

# A horizon of exactly 0 has no mesh, so a free one stops just short of it.
_SHORTEST_FRACTION = 1e-6


@dataclass(frozen=True)
class Free:
    """A final time that the solver chooses between `lower` and `upper`, which may be dates."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        if has_dates([self.lower, self.upper]):
            return  # they are checked once a problem has turned them into times
        lower = checks.number(self.lower, "The horizon's lower bound")
        if lower < 0:
            raise ModelError(f"The horizon's lower bound cannot be negative; got {lower:g}.")
        checks.bounds(lower, checks.positive(self.upper, "The horizon's upper bound"), "horizon")


class Applicable(Protocol):
    """What `Problem.with_interventions` accepts."""

    def apply(self, problem: Problem) -> None:
        """Change `problem`, which is a copy, in place."""


class Problem:
    """An optimal control problem.

    Parameters
    ----------
    model : Model
        The dynamics. The problem refers to it, so later additions to the model count.
    horizon : float, date or Free
        The final time.
    start : float or date
        The time at which the states have their initial values.
    """

    def __init__(self, model: Model, horizon: float | date | str | Free, *, start: float | date | str = 0.0) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A Problem needs an ocp.Model, not {type(model).__name__}.")
        self._model = model
        start = number_or_date(model.spec, start, "The start")
        self.spec = ProblemSpec(_horizon_bounds(model, horizon, start), start=start)

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def horizon(self) -> float | Free:
        """The final time, or its bounds."""
        lower, upper = self.spec.horizon
        return upper if lower == upper else Free(lower, upper)

    @property
    def start(self) -> float:
        """The time at which the problem begins."""
        return self.spec.start

    def minimize(self, running: Expression = 0, terminal: Expression = 0, *, peak: Expression | None = None) -> None:
        """Minimise the integral of `running`, plus `terminal` at the final time, plus the effort.

        `peak` adds the largest value of an expression over time, and over its elements if it is a vector.
        A later call replaces this objective and keeps the effort.
        """
        largest = ca.SX(0, 1) if peak is None else checks.expressions(peak, self.model.spec, "The peak")
        self._set_objective(1.0, running, terminal)
        self.spec.peak = largest

    def maximize(self, running: Expression = 0, terminal: Expression = 0) -> None:
        """Maximise the integral of `running`, plus `terminal` at the final time, minus the effort."""
        self._set_objective(-1.0, running, terminal)

    def add_effort(self, expression: Expression = 0, *, terminal: Expression = 0) -> None:
        """Add a cost of intervening: a running one, or a `terminal` one that is paid once.

        It always counts against the objective, and is reported apart.
        """
        effort = checks.expression(expression, self.model.spec, "The effort")
        final = self._final_expression(terminal, "The terminal effort")
        slips.note_statement(self.spec.stated, "effort", effort + final, "The same effort")
        self.spec.effort, self.spec.final_effort = self.spec.effort + effort, self.spec.final_effort + final

    def path_constraint(
        self,
        expression: Expression,
        lower: Values | None = None,
        upper: Values | None = None,
        name: str | None = None,
    ) -> None:
        """Keep `expression` within bounds at all times.

        Parameters
        ----------
        expression : expression
            Of states, controls, inputs and time. A vector gives a constraint for each of its elements.
        lower, upper : float or expression, optional
            At least one is needed. Equal bounds make an equality.
        name : str, optional
            For `Solution.multiplier` and messages; ``path_1``, ``path_2`` and so on by default.
        """
        self._add_constraint("path", expression, lower, upper, name)

    def terminal_constraint(
        self,
        expression: Expression,
        lower: Values | None = None,
        upper: Values | None = None,
        name: str | None = None,
    ) -> None:
        """Keep `expression` within bounds at the final time. The arguments are those of `path_constraint`."""
        self._add_constraint("terminal", expression, lower, upper, name)

    def integral_constraint(
        self,
        expression: Expression,
        lower: Values | None = None,
        upper: Values | None = None,
        name: str | None = None,
    ) -> None:
        """Keep the integral of `expression` within bounds: a budget. The arguments are those of `path_constraint`."""
        self._add_constraint("integral", expression, lower, upper, name)

    def outcome(
        self,
        name: str,
        *,
        total: Expression | str | None = None,
        peak: Expression | str | None = None,
        final: Expression | str | None = None,
        label: str | None = None,
        unit: str | None = None,
    ) -> None:
        """Name a number that people care about. It changes no optimum.

        It is then in `Solution.outcomes`, in the report, and in a last column of the studies' tables.

        Parameters
        ----------
        name : str
            Not that of a parameter, nor of one of those tables' own columns, such as ``peak``.
        total, peak, final : expression or str
            One of these: what to integrate over time, to take the largest value of, or to take at the end. A vector
            counts by its sum over the groups.
        label, unit : str, optional
            For summaries, plots and the report.
        """
        given = {"total": total, "peak": peak, "final": final}
        self.spec.outcomes[name] = stated_outcome(self.model.spec, self.spec, name, given, label, unit)

    def decide(self, name: Named, lower: Values | None, upper: Values | None) -> None:
        """Let the solver choose a parameter, or a state's initial value. The answer is in ``solution.values``.

        The parameter may be a time: in a control's window, in a pulse, or in a condition such as ``model.t < start``.
        Its stated value stays the one that `simulate` and the baseline use.

        Parameters
        ----------
        name : symbol or str
            Of a vector, each element is chosen.
        lower, upper : float, date or None
            Its bounds. The search for other optima covers the range between them.
        """
        self.spec.decided |= policies.decision_bounds(self.model.spec, name, lower, upper)

    def restrict(
        self,
        control: Named,
        *,
        max_rate: float | tuple[float | None, float | None] | None = None,
        initial: float | None = None,
        levels: Sequence[float] | None = None,
        hold: float | None = None,
        min_duration: float | None = None,
        max_switches: int | None = None,
    ) -> None:
        """Limit how a control may change. A later call adds to the limits of an earlier one.

        Parameters
        ----------
        control : symbol or str
            Of a vector, each element is limited alike.
        max_rate : float or (float, float), optional
            Its largest change per unit of time. A held control may change by ``max_rate * hold`` at each step.
            A pair ``(fall, rise)`` limits the way down and the way up apart. In it, 0 forbids a direction, ``None``
            sets no limit on it, and ``inf`` also lifts that of an earlier call. ``(0, 0)`` keeps the control constant.
        initial : float, optional
            Its first value. It needs `max_rate`, `hold` or `levels`, since otherwise the control can leave it at once.
            It can still do so in a direction that `max_rate` leaves free.
        levels : sequence of float, optional
            The only values that it may take. ``solution.relaxed`` is then the optimum without them.
        hold : float, optional
            Lets it change only at multiples of this time, whatever `solve` is told for the others.
        min_duration : float, optional
            The least time for which each level is kept, the first and the last included.
        max_switches : int, optional
            The most changes of level.
        """
        limits = {"max_rate": max_rate, "initial": initial, "levels": levels, "hold": hold}
        limits |= {"min_duration": min_duration, "max_switches": max_switches}
        self.spec.restrictions |= policies.restrictions(self.model.spec, self.spec, control, limits)

    def periodic(self, *states: Named) -> None:
        """Make states end where they start, and let the solver choose their initial values. By default, all of them.

        If the equations conserve a total of these states, such as a closed population, it keeps its stated value.
        The search starts, and the baseline runs, where the states settle when nothing is done.
        """
        model = self.model.spec
        names = [name for state in states for name in checks.names_of(state, model, model.states, "state")]
        names = names or [name for name in model.states if name not in model.counters]
        self.spec.periodic = list(dict.fromkeys([*self.spec.periodic, *names]))

    def multiply(self, target: Named, factor: Expression) -> None:
        """Multiply a named flow, a named quantity or a parameter by `factor`: a tool for interventions.

        A parameter changes in the equations, running costs and constraints, but not in initial values or terminal
        terms. This alters the problem's model in place.
        """
        model, spec = self.model.spec, self.spec
        names = checks.names_of(target, model, {*model.quantities, *model.parameters}, "flow or parameter")
        shown, group = split_name(names[0])[0], model.groups.get(split_name(names[0])[0])
        factors = model.expand(checks.expressions(factor, model, f"The factor on {shown!r}"))
        if group and group.columns and factors.numel() == len(group.labels) and len(names) > 1:
            factors = factors[group.symbol.sparsity().row()]  # each group scales its own row
        if factors.numel() not in (1, len(names)):
            raise ModelError(f"The factor on {shown!r} has {factors.numel()} elements, but {shown!r} has {len(names)}.")
        if names[0] in model.quantities:
            for name, item in zip(names, cycle(factors.nonzeros()), strict=False):
                flow = model.quantities[name]
                model.quantities[name] = replace(flow, expression=item * flow.expression)
            return

        symbols = column([model.symbols[name] for name in names])
        replace_while_running(model, spec, symbols, factors * symbols)

    def with_values(self, /, **values: Values) -> Problem:
        """Return a copy with other parameter or initial values. It warns of one that every scenario overrides."""
        twin = changed(self, values)
        slips.warn_of_overridden_values(self.model.spec, self.spec, values)
        return twin

    def with_horizon(self, horizon: float | date | str | Free) -> Problem:
        """Return a copy with another horizon."""
        twin = self.__copy__()
        twin.spec.horizon = _horizon_bounds(self.model, horizon, self.start)
        return twin

    def starting_at(self, time: float | date | str, past: Any = None) -> Problem:
        """Return a copy that begins at `time`, in the state that the model has reached by then.

        Initial values still stand for the first start. So each scenario, row of a scan and `with_values` begins where
        its own values lead. J counts from `time` on, and a later change to the equations acts from then on.

        Parameters
        ----------
        time : float or date
            Within the horizon.
        past : Solution or dict, optional
            What has been done, as the controls of `simulate`; by default the baseline. The plan then goes on from it:
            its spending is taken off each budget, the limits of `restrict` carry over, and its decided values stay.
        """
        twin = self.__copy__()
        start_late(twin.model.spec, twin.spec, number_or_date(self.model.spec, time, "The time"), past)
        return twin

    def with_scenarios(
        self,
        samples: Any,
        weights: ArrayLike | None = None,
        risk: str | float = "mean",
        *,
        confidence: float | None = None,
    ) -> Problem:
        """Return a copy that asks for one policy for several sets of values, or for thousands.

        Parameters
        ----------
        samples : list of dict, DataFrame or path
            As for `scan`.
        weights : array, optional
            Each scenario's probability, or anything in proportion to it; equal by default.
        risk : {"mean", "worst"} or float
            What to optimise. A level such as 0.9 is CVaR: the mean of the worst tenth.
        confidence : float, optional
            The share of the scenarios, by weight, in which all the constraints must hold; by default in every one. J
            counts them all.
        """
        twin = self.__copy__()
        twin.spec.scenarios = policies.scenarios(
            self.model.spec, sample_rows(self.model, samples), weights, risk, confidence
        )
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
        model = self.model.spec
        further = [item.text() for item in (*sentences.about_model(model), *sentences.about_problem(model, self.spec))]
        return "\n".join([listing.problem_text(model, self.spec), *listing.section("and", further)])

    def _repr_latex_(self) -> str:
        from ocp.modeling.vector_equations import typeset

        return typeset(self.model.spec, self.spec).display()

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
        spec.sign, spec.running, spec.peak, spec.has_objective = sign, running, ca.SX(0, 1), True

    def _final_expression(self, value: Expression, what: str) -> ca.SX:
        model = self.model.spec
        value = checks.expression(value, model, what)
        self._refuse_controls(value, what)
        return value

    def _refuse_controls(self, value: ca.SX, what: str) -> None:
        if not value.is_constant():
            model = self.model.spec
            allowed = model.symbols.keys() - model.controls.keys()
            checks.depends_only_on(value, model, allowed, what, "a control has no effect at the final instant")

    def _add_constraint(
        self, kind: str, expression: Values, lower: Values | None, upper: Values | None, name: str | None
    ) -> None:
        model, taken = self.model.spec, {*self.spec.constraints, *grouped(self.spec.constraints)}
        if name is None:
            name = next(f"{kind}_{n}" for n in range(1, len(taken) + 2) if f"{kind}_{n}" not in taken)
        what = f"The constraint {checks.new_name(name, taken)!r}"
        expression = checks.expressions(expression, model, what)
        labels = groups.broadcast(model, {what: expression})[0]
        sides = []
        for side, bound in (("lower", lower), ("upper", upper)):
            about = f"The {side} bound of {name!r}"
            if labels is None and (vector := groups.as_vector(bound, about)):
                raise ModelError(f"{about} has {len(vector.items)} elements, but the constraint has 1.")
            sides.append([bound] if labels is None else groups.aligned(bound, about, labels, "the constraint"))
        if kind == "terminal":
            self._refuse_controls(expression, what)
        rows = zip(groups.element_names(name, labels), expression.nonzeros(), *sides, strict=True)
        added = {checks.new_name(row[0], taken): self._constraint(kind, *row) for row in rows}
        limits = [(item.lower, item.upper) for item in added.values()]
        slips.note_statement(self.spec.stated, f"{kind} {limits}", expression, f"The {kind} constraint {name!r}")
        self.spec.constraints |= added

    def _constraint(self, kind: str, name: str, expression: ca.SX, lower: Any, upper: Any) -> Constraint:
        model, what, given = self.model.spec, f"The constraint {name!r}", (lower, upper)
        if any(expression.is_op(comparison) for comparison in (ca.OP_LT, ca.OP_LE, ca.OP_EQ)):
            raise ModelError(f"{what} is a comparison. Pass the quantity alone, with lower= or upper= for its bounds.")
        symbolic = [isinstance(bound, ca.SX) and not bound.is_constant() for bound in given]
        limits: list[Expression] = list(
            checks.bounds(None if symbolic[0] else lower, None if symbolic[1] else upper, name)
        )
        for side in (0, 1):
            if symbolic[side]:
                limits[side] = bound = checks.expression(given[side], model, about := f"A bound of {name!r}")
                if kind == "terminal":
                    self._refuse_controls(bound, about)
                if kind == "integral":
                    rule = "a budget can only depend on parameters"
                    checks.depends_only_on(bound, model, model.parameters, about, rule)
        if not any(symbolic) and limits == [-math.inf, math.inf]:
            raise ModelError(f"{what} needs a lower or an upper bound.")
        return Constraint(
            kind, expression, limits[0], limits[1], ca.SX.sym(f"{'mu' if kind == 'path' else 'nu'}_{name}")
        )


def _horizon_bounds(model: Model, horizon: Any, start: float) -> tuple[float, float]:
    calendar = model.spec.calendar
    if isinstance(horizon, Free):
        horizon = Free(*(calendar.time(end, "A bound of the horizon") for end in (horizon.lower, horizon.upper)))
    elif has_dates(horizon) and calendar.time(horizon, "The horizon") <= max(start, 0):
        raise ModelError(f"The horizon {horizon} must be after the start, {calendar.text(max(start, 0))}.")
    horizon = calendar.time(horizon, "The horizon")
    end = float(horizon.upper) if isinstance(horizon, Free) else checks.positive(horizon, "The horizon")
    if end <= start:
        raise ModelError(
            f"The horizon is the final time, so it must be after the start: {end:g} is not after {start:g}."
        )
    if not isinstance(horizon, Free):
        return end, end
    return float(horizon.lower) if horizon.lower > start else start + _SHORTEST_FRACTION * (end - start), end


def changed(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Return what `Problem.with_values` does, with no warning: for values that the user has not typed."""
    twin = copy.copy(problem)
    set_values(twin.model.spec, values)
    return twin


def without_scenarios(problem: Problem) -> Problem:
    """Return a copy of a problem at its own values alone."""
    twin = copy.copy(as_problem(problem))
    twin.spec.scenarios = None
    return twin


def as_problem(problem: Any) -> Problem:
    """Return `problem` if it is one, and say what to do otherwise."""
    if not isinstance(problem, Problem):
        hint = " Wrap it: ocp.Problem(model, horizon)." if isinstance(problem, Model) else ""
        raise ModelError(f"Expected an ocp.Problem, not a {type(problem).__name__}.{hint}")
    return problem


def _history_since(problem: Problem, plan: Any) -> History | None:
    history = getattr(plan, "history", None)
    return history if history and problem.start == history.start < history.time else None


def samples_as_solved(problem: Problem, plan: Any, samples: Any) -> list[dict[str, Any]]:
    """Return the rows of `samples`, less the initial values of any states that were measured for a later plan."""
    rows, history = sample_rows(problem.model, samples), _history_since(problem, plan)
    if history is None or not history.state:
        return rows
    elements = problem.model.spec.elements
    return [{name: x for name, x in row.items() if elements(name)[0] not in history.state} for row in rows]


def as_solved(problem: Problem, plan: Any) -> Problem:
    """Return what was left of a problem when a plan was made by `replan` or `mpc`. Else the problem itself."""
    if (history := _history_since(problem, plan)) is None:
        return problem
    twin = copy.copy(problem)
    model, spec = twin.model.spec, twin.spec
    keep_decisions(
        model, spec, plan, [name for name in spec.decided if name in plan.values and name not in plan.decided]
    )
    restate(model, spec, history, spec.horizon[1] if plan.t[-1] >= spec.horizon[0] else plan.t[-1], plan.hold)
    spec.terminal = spec.terminal + history.cost
    return twin
