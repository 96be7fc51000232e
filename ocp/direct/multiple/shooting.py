"""Multiple shooting (Bock and Plitt 1984) with the classical Runge-Kutta method.

With F the map of several steps across an interval, and q the integrals along it, the programme is::

    minimise sum q(x[k], u[k]) + terminal cost    subject to    F(x[k], u[k]) - x[k+1] = 0

Its Jacobian carries the tangents ``S = d stage / d(x[k], u[k])`` forward through the stages. Its Hessian is the sum of
``S' W S`` over them, where W is that of a stage's rates, weighted by the discrete adjoint (Hager 2000).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical
from ocp.direct import rk4
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.coordinates import exponentiated
from ocp.direct.multiple.stages import Scheme, Stage
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch

_WEIGHTS = np.array(rk4.WEIGHTS)


class Shooting(Scheme):
    """Several RK4 steps across each interval. With path rows, a last stage of no weight sits at its end.

    The defect of a state in logarithms is ``log F(exp z) - z_next``, where F is the map across the interval.
    """

    name = "shooting"
    order = 4
    owned = costate_weights = np.ones(1)
    samples = np.linspace(0, 1, 5)

    def __init__(self, form: Canonical, stage: Stage, mesh: Mesh, logs: Array) -> None:
        closing = int(stage.ng > 0)
        self.steps = steps = mesh.substeps
        self.fractions = np.append((np.arange(steps)[:, None] + rk4.PLACES) / steps, [1.0] * closing)
        self.weights = np.append(np.tile(_WEIGHTS, steps), [0.0] * closing)
        self.inward = np.append(np.tile([1, 0, 0, -1], steps), [-1] * closing)
        self.checks = np.arange(0, len(self.fractions), 4)
        super().__init__(form, stage, mesh, logs)
        nx = stage.nx
        stages, intervals, _, width = self.drive.shape
        self._step = form.built(("rk4", stage), lambda: _one_step(form, stage))
        self._tangents = np.zeros((intervals, stages, stage.variables, nx + width))
        self._tangents[:, :, nx:, nx:] = self.drive.transpose(1, 0, 2, 3)
        self._tangents[:, 0, :nx, :nx] = np.eye(nx)
        self._stage_jacobians = np.zeros((*self.outputs.shape, nx + width))
        self._last = np.zeros((intervals, nx))

    def masks(self) -> tuple[Array, Array]:
        """Follow the dependencies from stage to stage."""
        nx, rates = self.stage.nx, self.stage.jacobian_pattern.mask()[: self.stage.nx]
        tangents = np.abs(self._tangents).max(axis=0)
        reached = tangents[0, :nx] > 0
        for tangent in tangents:
            tangent[:nx] = reached
            reached = reached | (rates @ tangent > 0)
        jacobian, hessian = self._masks(tangents, reached)
        in_logs = jacobian[:nx][self.logs.any(axis=(0, 1))].astype(float)
        hessian |= in_logs.T @ in_logs > 0
        return np.hstack([jacobian, np.eye(len(jacobian), nx, dtype=bool)]), hessian

    def evaluate(self, first: Array, owned: Array) -> Array:
        """Step across the intervals."""
        nx, intervals, logs = self.stage.nx, len(first), self.logs[:, 0]
        state = exponentiated(first, self.first_logs)
        np.einsum("...ii->...i", self._tangents[:, 0, :nx, :nx])[:] = np.where(self.first_logs, state, 1)
        for start in range(0, 4 * self.steps, 4):
            stages = slice(start, start + 4)
            states, outputs, state = self._step(state, *self.inputs[stages], self.form.values)
            self.inputs[stages, :, :nx] = states.reshape(intervals, 4, nx).transpose(1, 0, 2)
            self.outputs[stages] = outputs.reshape(intervals, 4, -1).transpose(1, 0, 2)
        if self.stage.ng:
            self.inputs[-1, :, :nx] = state
            (self.outputs[-1],) = self.stage.values(self.inputs[-1], self.form.values)
        self._last, self._divisor = state.copy(), np.where(logs, state, 1)
        return self._collect(np.log(state, out=state, where=logs) - owned[:, 0], self.outputs)

    def jacobian(self) -> Array:
        """Carry the tangents forward through the stages."""
        self._differentiate()
        nx, tangents, local = self.stage.nx, self._tangents, self._stage_jacobians
        state = tangents[:, 0, :nx]
        for index in range(len(self.fractions)):
            within = index % 4
            tangents[:, index, :nx] = state + rk4.PLACES[within] * local[index - 1, :, :nx] if within else state
            np.matmul(self.local[index], tangents[:, index], out=local[index])
            if within == 3:
                state = state + np.einsum("s,s...->...", _WEIGHTS, local[index - 3 : index + 1, :, :nx])
        self._leading = leading = self._collect(state / self._divisor[..., None], local)
        jacobian = np.empty((*leading.shape[:2], self.variables))
        jacobian[..., :-nx], jacobian[..., -nx:] = leading, -np.eye(leading.shape[1], nx)
        return jacobian

    def hessian(self, multipliers: Array) -> Array:
        """Weight each stage by its adjoint."""
        hessian, nx = self._chain_hessian(self._adjoints(multipliers)[0], self._tangents), self.stage.nx
        defects = self._leading[:, :nx]
        hessian -= defects.transpose(0, 2, 1) @ (defects * (multipliers[:, :nx] * self.logs[:, 0])[..., None])
        self._add_exponential_curvature(hessian, self._leading, multipliers, self.first_logs)
        return hessian

    def sampled(self, multipliers: Array) -> tuple[Array, Array]:
        """Read the states, and the discrete adjoints, between steps.

        Each interval ends where its own steps do. The gap to the next is the optimiser's residual, which an error
        estimate must not take for an error of the mesh.
        """
        every = self.steps // 4
        states = np.concatenate([self.inputs[: 4 * self.steps : 4 * every, :, : self.stage.nx], self._last[None]])
        return states.transpose(1, 0, 2), np.stack(self._adjoints(multipliers)[1][::every], axis=1)

    def _adjoints(self, multipliers: Array) -> tuple[Array, list[Array]]:
        """Run the stages backwards; return each stage's weights, and the costates between steps."""
        nx, weights = self.stage.nx, self._direct_weights(multipliers)
        costates = [costate := multipliers[:, :nx] / self._divisor]

        def pulled_back(index: int) -> Array:
            return (weights[index, :, None] @ self.local[index, :, :, :nx])[:, 0]

        if self.stage.ng:
            costate = costate + pulled_back(-1)
        for start in range(4 * self.steps - 4, -1, -4):
            weights[start : start + 4, :, :nx] = _WEIGHTS[:, None, None] * costate
            for within in (3, 2, 1, 0):
                change = pulled_back(start + within)
                costate = costate + change
                if within:
                    weights[start + within - 1, :, :nx] += rk4.PLACES[within] * change
            costates.append(costate)
        return weights, costates[::-1]


def _one_step(form: Canonical, stage: Stage) -> Batch:
    """Map a state and four stages' inputs to the stages' states, their outputs and the next state."""
    nx = stage.nx
    start, inputs = ca.SX.sym("start", nx), [ca.SX.sym("stage", stage.inputs.numel()) for _ in rk4.PLACES]
    outputs: list[ca.SX] = []

    def increment(index: int, state: ca.SX) -> ca.SX:
        outputs.append(stage.values.function(ca.vertcat(state, inputs[index][nx:]), form.p))
        return outputs[-1][:nx]

    states, increments = rk4.stages(increment, start)
    end = start + rk4.whole_step(increments)
    return Batch([start, *inputs], form.p, [ca.vertcat(*states), ca.vertcat(*outputs), end])
