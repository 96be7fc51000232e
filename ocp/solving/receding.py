"""Solve the plans of a closed loop, each from the answer of the one before."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.canonical.sharing import sharing, with_cost_so_far
from ocp.direct.method import DirectMethod
from ocp.modeling.problem import Problem
from ocp.simulation.verification import Answer
from ocp.solving.lifting import needs_lifting
from ocp.solving.run import Run
from ocp.solving.solver import Solver


def with_constant(problem: Problem, cost: float) -> Problem:
    """Return a problem whose J has a further constant."""
    twin = copy.copy(problem)
    twin.spec.terminal = twin.spec.terminal + cost
    return twin


@dataclass(frozen=True, eq=False)
class LastPlan:
    """A plan's `form` and any `answer`; and the `size` of the mesh of the last plan that was solved anew."""

    form: Canonical
    answer: Answer | None = None
    size: int = 0


class RecedingSolver(Solver):
    """Solves a problem whose J includes the `cost` so far. Where it can, it goes on from the plan `before`.

    Attributes
    ----------
    plan : LastPlan
        What the next plan can use of this one.
    """

    def __init__(self, problem: Problem, cost: float, before: LastPlan | None, **options: Any) -> None:
        self._cost, self._before = cost, before
        super().__init__(problem, **options)
        self.plan = LastPlan(self._form)

    def _lowered(self, problem: Problem) -> Canonical:
        whole, hold = with_constant(problem, self._cost), self._options.hold
        form = to_canonical(problem, hold)
        if needs_lifting(form) or form.is_free:
            return to_canonical(whole, hold)
        form = replace(with_cost_so_far(form, self._cost), problem=whole)
        return sharing(form, self._before.form if self._before else None)

    def _follow(self, run: Run) -> Answer:
        before, method, form = self._before, self._method, run.form
        is_same = before is not None and before.form.built is form.built
        if before and before.answer and is_same and isinstance(method, DirectMethod) and not self._options.starts:
            run.go_on(partial(method.advance, form, before.answer, form.start - before.form.start, before.size))
            if run.answer:
                self.plan = LastPlan(form, run.answer, before.size)
                return run.answer
        answer = super()._follow(run)
        self.plan = LastPlan(self._form, answer, len(answer.trajectory.controls.nodes))
        return answer
