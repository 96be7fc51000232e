"""Write an ocp problem as a `Statement` for the peers, so that every tool solves the same equations."""

from __future__ import annotations

import casadi as ca
import numpy as np

import ocp
from benchmarks.peers.statement import Statement
from ocp.indirect.laws import quadratic_parts
from ocp.modeling.system import System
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


def _function(system: System, name: str, arguments: dict[str, ca.SX], outputs: ca.SX, returned: str = "[{}]") -> str:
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

    results = fold(ca.cse(ca.substitute(outputs, system.p, column(system.values.tolist()))), write)
    values = returned.format(", ".join(results), ", ".join(results[:-1]), results[-1])
    return f"def {name}({', '.join(arguments)}):\n{''.join(lines)}    return {values}\n"


def export(problem: ocp.Problem) -> Statement:
    """Export a problem of the papers' kind: autonomous, unconstrained, and quadratic in its bounded controls."""
    system = System(problem)
    x, u, costate = system.x, system.u, system.weights
    parts = [quadratic_parts(system.hamiltonian, control) for control in u.nonzeros()]
    source = _function(
        system, "equations", {"x": x, "u": u}, ca.vertcat(system.rates, system.running_cost), "[{1}], {2}"
    )
    source += _function(system, "adjoint", {"x": x, "u": u, "costate": costate}, -gradient(system.hamiltonian, x))
    source += _function(
        system, "law", {"x": x, "costate": costate}, column([-part[0] / part[1] for part in parts if part])
    )
    middle = ((system.u_lower + system.u_upper) / 2).tolist()
    run = ocp.simulate(problem, dict(zip(system.control_names, middle, strict=True)))
    states = np.array([run.sample(name, np.linspace(0, run.t[-1], 201)) for name in run.state_names])
    return Statement(
        source,
        system.horizon[1],
        system.initial.tolist(),
        system.u_lower.tolist(),
        system.u_upper.tolist(),
        states.max(axis=1).tolist(),
        run.objective,
        states.tolist(),
        middle,
    )
