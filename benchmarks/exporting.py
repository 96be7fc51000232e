"""Write an ocp problem as a `Statement` for the peers, so that every tool solves the same equations."""

from __future__ import annotations

import casadi as ca
import numpy as np

import ocp
from benchmarks.peers.statement import Statement
from ocp.canonical.evaluation import hamiltonian, multiplier_symbols
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.derivation.laws import quadratic_parts
from ocp.numerics.batch import column, gradient
from ocp.numerics.graphs import fold

_FORMS = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_SQ: "{}**2",
    ca.OP_TWICE: "2 * {}",
    ca.OP_INV: "1 / {}",
}


def _function(form: Canonical, name: str, arguments: dict[str, ca.SX], outputs: ca.SX, returned: str = "[{}]") -> str:
    """Write straight-line code, with the parameters' values folded in."""
    places = {
        item.element_hash(): f"{argument}[{index}]"
        for argument, symbols in arguments.items()
        for index, item in enumerate(symbols.nonzeros())
    }
    lines: list[str] = []

    def write(node: ca.SX, operands: list[str]) -> str:
        if node.is_constant():
            return f"({float(node)!r})"
        code = places[node.element_hash()] if node.is_symbolic() else _FORMS[node.op()].format(*operands)
        lines.append(f"    v{len(lines)} = {code}\n")
        return f"v{len(lines) - 1}"

    results = fold(ca.cse(ca.substitute(outputs, form.p, column(form.values.tolist()))), write)
    values = returned.format(", ".join(results), ", ".join(results[:-1]), results[-1])
    return f"def {name}({', '.join(arguments)}):\n{''.join(lines)}    return {values}\n"


def export(problem: ocp.Problem) -> Statement:
    """Export the equations, the running cost and the bounds of the controls of an autonomous problem."""
    form = to_canonical(problem)
    x, u, costate = form.x, form.u, multiplier_symbols(form)
    parts = [quadratic_parts(hamiltonian(form), control) for control in u.nonzeros()]
    source = _function(form, "equations", {"x": x, "u": u}, ca.vertcat(form.rates, form.running_cost), "[{1}], {2}")
    source += _function(form, "adjoint", {"x": x, "u": u, "costate": costate}, -gradient(hamiltonian(form), x))
    source += _function(
        form, "law", {"x": x, "costate": costate}, column([-part[0] / part[1] for part in parts if part])
    )
    middle = ((form.controls.lower + form.controls.upper) / 2).tolist()
    run = ocp.simulate(problem, dict(zip(form.controls.names, middle, strict=True)))
    states = np.array([run.sample(name, np.linspace(0, run.t[-1], 201)) for name in run.state_names])
    return Statement(
        source,
        form.horizon[1],
        form.initial.tolist(),
        form.controls.lower.tolist(),
        form.controls.upper.tolist(),
        states.max(axis=1).tolist(),
        run.objective,
        states.tolist(),
        middle,
    )
