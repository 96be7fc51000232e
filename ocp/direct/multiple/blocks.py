"""The kinds of block that a transcription is made of."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import jump_map, terminal_term
from ocp.canonical.form import Canonical, built_once
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.assembly import OBJECTIVE
from ocp.direct.multiple.coordinates import exponentiated
from ocp.direct.multiple.stages import Differentiated, Scheme, Stage
from ocp.numerics.arrays import NUDGE, Array


class Intervals:
    """Defects, integrals and path rows of every interval."""

    variables: Array
    rows: Array

    def __init__(
        self, form: Canonical, mesh: Mesh, scheme: type[Scheme], path_rows: tuple[int, ...], logs: Array
    ) -> None:
        self._moves = mesh.moves
        stage = form.built(("stage", path_rows, mesh.moves), lambda: Stage(form, path_rows, mesh.moves))
        self.scheme = scheme(form, stage, mesh, logs)
        self.masks = self.scheme.masks()
        self.jacobian, self.hessian = self.scheme.jacobian, self.scheme.hessian
        self._clock = form.layout.time
        self._nudge = self.scheme.inward[:, None] * NUDGE * np.spacing(mesh.nodes[1:])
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
        inputs[..., self._clock + 2 :] = self.scheme.form.input_pieces(inputs[..., self._clock])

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


@built_once
def _terminal_function(form: Canonical) -> Differentiated:
    return Differentiated(form, form.point, terminal_term(form), form.x)


class Terminal:
    """The terminal cost and constraints, as functions of the last state's coordinates."""

    def __init__(self, form: Canonical, variables: Array, rows: Array, logs: Array) -> None:
        self.form, self.variables, self.rows = form, variables[None], np.append(OBJECTIVE, rows)[None]
        self._function, self._logs = _terminal_function(form), logs
        self.masks = self._function.jacobian_pattern.mask(), self._function.hessian_pattern.mask() | np.diag(logs)

    def evaluate(self, inputs: Array) -> Array:
        """Return the cost and the constraints."""
        state = exponentiated(inputs, self._logs)
        self._factors = np.where(self._logs, state[0], 1)
        self._point = self.form.points(np.array([self.form.end]), state, self.form.baseline)
        return self._function.values(self._point, self.form.values)[0]

    def jacobian(self) -> Array:
        """Return their Jacobian."""
        (nonzeros,) = self._function.jacobian(self._point, self.form.values)
        self._jacobian = self._function.jacobian_pattern.dense(nonzeros) * self._factors
        return self._jacobian

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessian of their weighted sum."""
        (nonzeros,) = self._function.hessian(self._point, multipliers, self.form.values)
        hessian = self._function.hessian_pattern.dense(nonzeros) * self._factors * self._factors[:, None]
        return hessian + np.diag(self._logs * (multipliers[0] @ self._jacobian[0]))


@built_once
def _jump_function(form: Canonical, states: tuple[int, ...]) -> Differentiated:
    acting, after = jump_map(form)
    return Differentiated(form, ca.vertcat(form.point, acting), after[list(states)], form.x)


class Links:
    """The defects across pulses: the `states` that jumps change, after the jumps, less the variables for those.

    `before` are the variables of all states' coordinates, of which some are `logs`. Those `after` are not logarithms.
    """

    rows: Array

    def __init__(
        self, form: Canonical, states: Array, times: Array, acting: Array, before: Array, logs: Array, after: Array
    ) -> None:
        self.form, self.variables = form, np.hstack([before, after])
        self._function, self._logs = _jump_function(form, tuple(states.tolist())), logs
        self._times, self._acting, self._identity = times, acting, np.eye(len(states))
        jacobian, hessian = self._function.jacobian_pattern.mask(), self._function.hessian_pattern.mask()
        self.masks = np.hstack([jacobian, self._identity > 0]), hessian | np.diag(logs.any(axis=0))

    def evaluate(self, inputs: Array) -> Array:
        """Return the defects."""
        form = self.form
        states = exponentiated(inputs[:, : form.nx], self._logs)
        self._factors = np.where(self._logs, states, 1)[:, None]
        self._inputs = np.hstack([form.points(self._times, states, form.baseline), self._acting])
        return self._function.values(self._inputs, form.values)[0] - inputs[:, form.nx :]

    def jacobian(self) -> Array:
        """Return their Jacobians."""
        (nonzeros,) = self._function.jacobian(self._inputs, self.form.values)
        self._jacobian = self._function.jacobian_pattern.dense(nonzeros) * self._factors
        return np.concatenate([self._jacobian, np.tile(-self._identity, (len(nonzeros), 1, 1))], axis=2)

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessians of their weighted sums."""
        (nonzeros,) = self._function.hessian(self._inputs, multipliers, self.form.values)
        hessian = self._function.hessian_pattern.dense(nonzeros) * self._factors * self._factors.transpose(0, 2, 1)
        np.einsum("...ii->...i", hessian)[:] += self._logs * (multipliers[:, None] @ self._jacobian)[:, 0]
        return hessian


class Regularisation:
    """A weak quadratic term, ``weight * (combination of variables - rest)**2``, added to the objective.

    It settles what the objective barely feels, where Newton's method would wander: wiggles in a singular control,
    and the exact place of a junction. Its effect is of second order, and the error estimate sees it.
    """

    def __init__(self, variables: Array, combination: Array, rest: Array | float, weight: Array) -> None:
        self.variables, self.rows = variables, np.full((len(variables), 1), OBJECTIVE)
        self.masks = np.ones((1, len(combination)), dtype=bool), np.ones((len(combination),) * 2, dtype=bool)
        self._combination, self.rest, self.weight = combination, rest, weight

    def evaluate(self, inputs: Array) -> Array:
        """Return the terms."""
        self._distance = inputs @ self._combination - self.rest
        return self.weight * self._distance**2

    def jacobian(self) -> Array:
        """Return their gradients."""
        return np.outer(2 * self.weight * self._distance, self._combination)

    def hessian(self, multipliers: Array) -> Array:
        """Return their Hessians."""
        return np.multiply.outer(2 * self.weight * multipliers[:, 0], np.outer(self._combination, self._combination))
