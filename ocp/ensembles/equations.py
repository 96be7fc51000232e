"""A form's expressions as functions of what differs between the members of an ensemble."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import casadi as ca
import numpy as np

from ocp.canonical.decisions import with_parameters
from ocp.canonical.evaluation import jump_map, terminal_term
from ocp.canonical.form import Canonical, residuals
from ocp.canonical.lowering import INITIAL, lowered
from ocp.ensembles.triggers import Trigger
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column, dense
from ocp.numerics.vectorised import Vectorised


@dataclass(frozen=True, eq=False)
class Members:
    """In a column for each: the `values` of the varied parameters, the `initial` state, the `policy` and the `end`.

    Under a rule, the `levels` are those of its reviews; NaN if they are yet to be decided.
    """

    values: Array
    initial: Array
    policy: Array
    end: Array
    levels: Array

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, chosen: Array | list[int] | slice) -> Members:
        return Members(*(np.ascontiguousarray(item[..., chosen]) for item in vars(self).values()))


class Equations:
    """The functions of one form in which the parameters and initial values `names` vary. The rest become numbers.

    Controls are polynomials with so many `powers`, whose coefficients are among the `data` that last for a piece.

    Attributes
    ----------
    watched : casadi.SX
        What the largest values are sought of: the stated path rows, negated for a lower bound; the objective's peak;
        and `shown`.
    rates : Vectorised
        Of the states, the time and the data: the states' derivatives, what is `integrated`, and what is watched.
    integrated : array of bool
        Which of the running cost, the budgets' integrands and the effort are not zero.
    is_timed : bool
        Whether the rates depend on the time.
    """

    def __init__(self, form: Canonical, names: Sequence[str], powers: int, shown: ca.SX) -> None:
        self.form, self.names = form, list(names)
        index = form.parameters.index
        # A state's initial value may be a static variable too, which then follows it.
        self._linked = {index[INITIAL + n]: k for n, k in form.states.index.items() if INITIAL + n in index}
        self.varied = [index[name] for name in names if name in index] + list(self._linked)
        self.parameters = form.p[self.varied, 0]
        self._fixed = sorted(set(range(len(index))) - set(self.varied))

        start, width, coefficients = ca.SX.sym("start"), ca.SX.sym("width"), ca.SX.sym("coefficient", form.nu, powers)
        self._data = ca.vertcat(start, width, ca.vec(coefficients), form.w, self.parameters)
        self._controls = coefficients[:, -1]
        for power in reversed(range(powers - 1)):
            self._controls = self._controls * ((form.t - start) / width) + coefficients[:, power]

        self.sides = [
            (number, sign)
            for number, row in enumerate(form.path)
            for sign, bound in ((1, row.upper), (-1, row.lower))
            if row.state is None and math.isfinite(bound)
        ]
        bounded = column([sign * residuals([form.path[number]]) for number, sign in self.sides])
        self.watched = ca.vertcat(bounded, form.peak, shown)
        integrands = dense(ca.vertcat(form.integrands, form.effort)).nonzeros()
        self.integrated = np.array([not item.is_zero() for item in integrands])
        rates = ca.vertcat(form.rates, *compress(integrands, self.integrated), self.watched)
        self.rates, self.is_timed = self.along(rates), powers > 1 or bool(ca.depends_on(rates, form.t))
        self.watch = self.along(self.watched)
        self._watching: dict[tuple[str, ...], Vectorised] = {}
        offsets = column([row.offset for row in form.integral])
        self.final = self.along(ca.vertcat(form.final_effort, terminal_term(form), offsets))
        acting, after = jump_map(form)
        self.jump = self.along(ca.substitute(after, form.u, ca.SX(ca.DM(form.baseline))), acting)

        states = enumerate(form.problem.model.spec.states.values())
        self._computed = {number: item.initial for number, item in states if isinstance(item.initial, ca.SX)}
        self._initial = self.of_parameters(lowered(form, column(list(self._computed.values()))))

    def _with_numbers(self, expressions: ca.SX) -> ca.SX:
        form = self.form
        return ca.substitute(dense(expressions), form.p[self._fixed, 0], ca.SX(ca.DM(form.values[self._fixed])))

    def along(self, expressions: ca.SX, *others: ca.SX) -> Vectorised:
        """Return some expressions as a function of the states, the time, the `data` and any `others`."""
        form = self.form
        expressions = ca.substitute(self._with_numbers(expressions), form.u, self._controls)
        return Vectorised([form.x, form.t, self._data, *others], expressions)

    def watching(self, trigger: Trigger) -> Vectorised:
        """Return what a rule looks at, as `along` does."""
        if trigger.watch not in self._watching:
            self._watching[trigger.watch] = self.along(trigger.watched(self.form))
        return self._watching[trigger.watch]

    def of_parameters(self, expressions: ca.SX) -> Vectorised:
        """Return some expressions as a function of the members' `values`."""
        return Vectorised([self.parameters], self._with_numbers(expressions))

    def data(self, values: Array, times: Array, start: Array, stop: Array, coefficients: Array) -> Array:
        """Return what is constant on the pieces in which some `times` lie. The last arguments are the controls'."""
        controls = coefficients.reshape(-1, len(times))
        return np.vstack([start, stop - start, controls, self.form.input_pieces(times).T, values])

    def members(self, table: Array, policy: Array, end: Array, reviews: int) -> Members:
        """Return the members whose values are the columns of a `table`, with a row for each of `names`.

        NaN stands for the form's own value. Under a free horizon, a row for the final time overrules `end`. The initial
        states are the stated ones, before any past.
        """
        form, count = self.form, table.shape[1]
        rows = dict(zip(self.names, table, strict=True))
        values = np.repeat(form.values[self.varied, None], count, axis=1)
        for own, name in zip(values, (form.parameters.names[position] for position in self.varied), strict=True):
            if name in rows:
                np.copyto(own, rows[name], where=~np.isnan(rows[name]))
        initial = np.repeat(form.initial[:, None], count, axis=1)
        if form.problem.spec.past:
            initial[:] = [[item.value] for item in form.problem.model.spec.states.values()]
        initial[list(self._computed)] = self._initial(values)
        for name in rows.keys() & form.states.index.keys():
            np.copyto(initial[form.states.index[name]], rows[name], where=~np.isnan(rows[name]))
        values[len(values) - len(self._linked) :] = initial[list(self._linked.values())]
        if isinstance(form.end, ca.SX):
            end = rows.get(form.end.name(), end)
        return Members(values, initial, policy, end, np.full((reviews, count), np.nan))

    def form_of(self, members: Members, number: int) -> Canonical:
        """Return the form of one member alone."""
        values = self.form.values.copy()
        values[self.varied] = members.values[:, number]
        return with_parameters(self.form, values).with_numbers(initial=members.initial[:, number].copy())
