"""The kinds of block that a transcription is made of."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.direct.mesh import Mesh
from ocp.direct.nlp import OBJECTIVE
from ocp.direct.stages import Differentiated, Scheme, Stage
from ocp.modeling.system import System, residuals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import dense


class Intervals:
    """Defects, integrals and path rows of every interval."""

    variables: Array
    rows: Array

    def __init__(self, system: System, mesh: Mesh, scheme: type[Scheme], path_rows: tuple[int, ...]) -> None:
        self._moves = mesh.moves
        stage = system.built(("stage", path_rows, mesh.moves), lambda: Stage(system, path_rows, mesh.moves))
        self.scheme = scheme(system, stage, mesh)
        self.masks = self.scheme.masks()
        self.jacobian, self.hessian = self.scheme.jacobian, self.scheme.hessian
        self._clock = system.nx + system.nu
        self._nudge = self.scheme.pull[:, None] * 16 * np.spacing(mesh.nodes[1:])
        if not self._moves:
            self.scheme.inputs[..., self._clock] = self.times(mesh)
            self.scheme.inputs[..., self._clock + 1] = np.diff(mesh.nodes) / self.scheme.steps
            self._read_inputs()

    def times(self, mesh: Mesh) -> Array:
        """Return the time of every stage on `mesh`."""
        return mesh.nodes[:-1] + self.scheme.fractions[:, None] * np.diff(mesh.nodes)

    def _read_inputs(self) -> None:
        inputs = self.scheme.inputs
        inputs[..., self._clock] += self._nudge
        inputs[..., self._clock + 2 :] = self.scheme.system.input_pieces(inputs[..., self._clock])

    def evaluate(self, inputs: Array) -> Array:
        """Work out each stage's controls and time, then integrate."""
        scheme, (count, _) = self.scheme, inputs.shape
        nx, nu, end = scheme.stage.nx, scheme.stage.nu, scheme.stage.nx + scheme.drive.shape[-1]
        controls = scheme.basis @ inputs[:, nx : nx + 3 * nu].reshape(count, 3, nu)
        scheme.inputs[..., nx : nx + nu] = controls.transpose(1, 0, 2)
        if self._moves:
            timing = (scheme.drive[:, :, nu:, -2:] * inputs[:, None, end - 2 : end]).sum(axis=-1)
            scheme.inputs[..., self._clock : self._clock + 2] = timing
            self._read_inputs()
        return scheme.evaluate(inputs[:, :nx], inputs[:, end:].reshape(count, -1, nx))


class Terminal:
    """The terminal cost and constraints, as functions of the last state and, if the mesh moves, the final time."""

    def __init__(self, system: System, mesh: Mesh, variables: Array, rows: Array) -> None:
        self.system, self.variables, self.rows = system, variables[None], np.append(OBJECTIVE, rows)[None]
        self._end = mesh.nodes[-1:]

        def build() -> Differentiated:
            outputs = dense(ca.vertcat(system.terminal_cost, residuals(system.terminal)))
            return Differentiated(system, system.point, outputs, ca.vertcat(system.x, system.t)[: len(variables)])

        self._function = system.built(("terminal block", mesh.moves), build)
        self.masks = self._function.jacobian_pattern.mask(), self._function.hessian_pattern.mask()
        self._curved = self.masks[1].any()

    def evaluate(self, inputs: Array) -> Array:
        """Return the cost and the constraints."""
        nx = self.system.nx
        end = inputs[0, nx:] if inputs.shape[1] > nx else self._end
        self._point = self.system.points(end, inputs[:, :nx], self.system.baseline)
        return self._function.values(self._point, self.system.values)[0]

    def jacobian(self) -> Array:
        """Return their Jacobian."""
        return self._function.jacobian_pattern.dense(self._function.jacobian(self._point, self.system.values)[0])

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessian of their weighted sum."""
        if not self._curved:
            return self.masks[1]
        return self._function.hessian_pattern.dense(
            self._function.hessian(self._point, multipliers, self.system.values)[0]
        )


class Slacks:
    """Lets each constraint shift at a quadratic price, to find the policy that comes closest to meeting them all.

    Each member is one row of the programme. Rows of the same constraint share one slack variable.
    """

    masks = (np.ones((2, 1), dtype=bool), np.ones((1, 1), dtype=bool))

    def __init__(self, variables: Array, rows: Array, scales: Array, price: float) -> None:
        self.variables, self.rows = variables[:, None], np.column_stack([np.full_like(rows, OBJECTIVE), rows])
        _, group, members = np.unique(variables, return_inverse=True, return_counts=True)
        self._price, self._scales = (price / members[group])[:, None], scales[:, None]

    def evaluate(self, inputs: Array) -> Array:
        """Return the price and the shift."""
        self._slack = inputs
        return np.hstack([self._price * inputs**2, -self._scales * inputs])

    def jacobian(self) -> Array:
        """Return their slopes."""
        return np.stack([2 * self._price * self._slack, -self._scales], axis=1)

    def hessian(self, multipliers: Array) -> Array:
        """Return the curvature of the price."""
        return (2 * self._price * multipliers[:, :1])[..., None]


class Springs:
    """A weak quadratic pull, ``stiffness * (combination of variables - rest)**2``, added to the objective.

    It settles what the objective barely feels, where Newton's method would wander: wiggles in a singular control,
    and the exact place of a junction. Its effect is of second order, and the error estimate sees it.
    """

    def __init__(self, variables: Array, combination: Array, rest: Array | float, stiffness: Array) -> None:
        self.variables, self.rows = variables, np.full((len(variables), 1), OBJECTIVE)
        self.masks = np.ones((1, len(combination)), dtype=bool), np.ones((len(combination),) * 2, dtype=bool)
        self._combination, self._rest, self._stiffness = combination, rest, stiffness

    def evaluate(self, inputs: Array) -> Array:
        """Return the energies."""
        self._stretch = inputs @ self._combination - self._rest
        return self._stiffness * self._stretch**2

    def jacobian(self) -> Array:
        """Return their slopes."""
        return np.outer(2 * self._stiffness * self._stretch, self._combination)

    def hessian(self, multipliers: Array) -> Array:
        """Return their curvatures."""
        return np.multiply.outer(
            2 * self._stiffness * multipliers[:, 0], np.outer(self._combination, self._combination)
        )
