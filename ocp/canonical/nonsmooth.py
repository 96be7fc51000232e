"""Nonsmooth terms in the states or controls: corners such as ``fmin(I, capacity)``, and steps.

Newton's method cycles at a corner. One that is convex in the cost becomes a slack variable with two constraints, which
is exact; any other is smoothed. At a step the costates jump, which no derivative of the equations shows, so an answer
that crosses one is refused.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import terminal_term
from ocp.canonical.form import Canonical, PointTerm, Row, built_once
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import random_points, typical_states
from ocp.canonical.transforms import with_constant_states, with_controls, with_expressions, with_numbers_of
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, column, gradient
from ocp.numerics.graphs import reapplied, rewrite, walk
from ocp.numerics.operations import KINDS, Kind, branch, may_contain

SMOOTH_STEP = "a smooth step, such as (1 + casadi.tanh(x/width))/2"


def _nodes(form: Canonical, expressions: ca.SX, kind: Kind) -> list[ca.SX]:
    if not may_contain(expressions, kind):
        return []
    variables = ca.vertcat(form.x, form.u)
    return [node for node in walk(expressions) if KINDS[node.op()] is kind and ca.depends_on(branch(node), variables)]


@built_once
def corners(form: Canonical) -> list[ca.SX]:
    """Return the operations that have a corner."""
    return _nodes(form, ca.vertcat(form.timed, terminal_term(form)), Kind.CORNER)


@built_once
def steps(form: Canonical) -> list[ca.SX]:
    """Return the conditions and other operations whose value jumps."""
    return _nodes(form, ca.vertcat(form.timed, terminal_term(form)), Kind.STEP)


def gap(operation: int, operands: Sequence[ca.SX]) -> ca.SX:
    """Return the quantity that is zero at a corner."""
    return operands[0] if operation == ca.OP_FABS else operands[0] - operands[1]


def distances(form: Canonical, nodes: Sequence[ca.SX], points: Array) -> Array:
    """Return the signed distance from each of the corners `nodes` at `points`."""

    def gaps() -> list[ca.SX]:
        return [column([gap(node.op(), [node.dep(side) for side in range(node.n_dep())]) for node in nodes])]

    key = ("corner distances", *(node.element_hash() for node in nodes))
    return form.evaluate(key, gaps, points)[0] if nodes else points[..., :0]


def with_slacks(form: Canonical) -> Canonical:
    """Return the form with a slack variable for each corner that the cost only ever gains by keeping tight."""
    if not corners(form):
        return form
    template = form.built(("slack form", np.sign(form.values).tobytes()), lambda: _slack_form(form))
    return with_numbers_of(template, form)


def _convex_corners(form: Canonical, cost: ca.SX) -> set[int]:
    """Return the hashes of the ``fmax`` and ``fabs`` that `cost` rises with, and of the ``fmin`` that it falls with."""
    nodes = _nodes(form, cost, Kind.CORNER)
    if not nodes:
        return set()
    shifts, hashes = ca.SX.sym("shift", len(nodes)), [node.element_hash() for node in nodes]

    def shifted(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if node.element_hash() not in hashes:
            return None
        outwards = -1 if node.op() == ca.OP_FMIN else 1
        return reapplied(node, operands) + outwards * shifts[hashes.index(node.element_hash())]

    points = np.vstack([random_points(form, size, control_sizes(form)) for size in _probe_sizes(form)])
    batch = Batch([form.point, shifts], form.p, [gradient(rewrite(cost, shifted), shifts)])
    (rises,) = batch(points, np.zeros((len(points), len(nodes))), form.values)
    return {identity for identity, rise in zip(hashes, finite(rises).T, strict=True) if rise.min() >= 0 < rise.max()}


def _probe_sizes(form: Canonical) -> list[Array]:
    typical = np.abs(typical_states(form))
    return [typical, np.full(form.nx, tuning.PROBE_REACH * typical.max())]


def _slack_form(form: Canonical) -> Canonical:
    slacks: dict[str, ca.SX] = {}

    def replaced(cost: ca.SX) -> tuple[ca.SX, list[ca.SX], list[Row]]:
        convex, symbols, rows = _convex_corners(form, cost), [], []

        def slack_for(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if node.element_hash() not in convex:
                return None
            name = f" slack {len(slacks) + 1}"
            slack = ca.SX.sym(name)
            symbols.append(slack)
            slacks[name] = node
            for bound in [operands[0], -operands[0]] if node.op() == ca.OP_FABS else operands:
                room = bound - slack if node.op() == ca.OP_FMIN else slack - bound
                rows.append(Row(name, room, ca.SX(0), 0.0, math.inf, defines_slack=True))
            return slack

        return rewrite(cost, slack_for), symbols, rows

    running, controls, path = replaced(form.running_cost)
    terminal, statics, final = replaced(form.terminal.cost)
    form = replace(
        with_controls(form, controls, -math.inf, math.inf),
        running_cost=running,
        path=form.path + path,
        terminal=PointTerm(terminal, form.terminal.rows + final),
        slacks=slacks,
    )
    return with_constant_states(form, statics)


def smoothed(form: Canonical, widths: Array) -> Canonical:
    """Return the form with each of its `corners` smoothed over a width, by ``|d| -> sqrt(d**2 + width**2)``."""
    if not widths.size:
        return form
    return with_numbers_of(_smoothed_form(form), form, values=np.append(form.values, widths))


@built_once
def _smoothed_form(form: Canonical) -> Canonical:
    symbols = ca.SX.sym(" width", len(corners(form)))
    widths = {node.element_hash(): symbols[index] for index, node in enumerate(corners(form))}
    found: dict[int, tuple[ca.SX, ca.SX]] = {}

    def smooth(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if (width := widths.get(node.element_hash())) is None:
            return None
        distance = gap(node.op(), operands)
        spread, found[node.element_hash()] = ca.sqrt(distance**2 + width**2), (distance, width)
        if node.op() == ca.OP_FABS:
            return spread
        return (operands[0] + operands[1] + (spread if node.op() == ca.OP_FMAX else -spread)) / 2

    twin = with_expressions(form, lambda expressions: rewrite(expressions, smooth))
    parameters = form.parameters.extended([symbol.name() for symbol in symbols.nonzeros()], symbols)
    return replace(twin, parameters=parameters, smoothed=list(found.values()), slacks=form.slacks)
