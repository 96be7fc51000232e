"""What both transcriptions evaluate at a stage: the equations, with their exact sparse derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, residuals
from ocp.direct.mesh import Mesh
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, Pattern, dense


class Differentiated:
    """A vector of expressions with its Jacobian and the Hessian of a weighted sum of them."""

    def __init__(self, form: Canonical, inputs: ca.SX, outputs: ca.SX, variables: ca.SX) -> None:
        p, weights = form.p, ca.SX.sym("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, variables)
        hessian = ca.hessian(ca.dot(weights, outputs), variables)[0]
        for gap, width in form.smoothed:
            # Beside a smoothed corner the true curvature is too small to stop a step from leaping across it.
            spread, normal = ca.sqrt(gap**2 + width**2), ca.jacobian(gap, variables)
            weight = ca.fabs(ca.gradient(ca.dot(weights, outputs), width))
            hessian += weight * (spread - width) / spread**2 * (normal.T @ normal)
        self.values = Batch([inputs], p, [outputs])
        self.jacobian, self.jacobian_pattern = Batch([inputs], p, [jacobian]), Pattern(jacobian)
        self.hessian, self.hessian_pattern = Batch([inputs, weights], p, [hessian]), Pattern(hessian)


class Stage(Differentiated):
    """``(h*rates, h*integrands, path rows)`` as a function of ``(x, u, t, h, w)``.

    Its variables are the states and controls, and also time and step if the mesh moves.
    """

    def __init__(self, form: Canonical, rows: Sequence[int], moves: bool) -> None:
        step = ca.SX.sym("h")
        self.inputs = ca.vertcat(form.x, form.u, form.t, step, form.w)
        self.nx, self.nu, self.nq, self.ng = form.nx, form.nu, form.integrands.numel(), len(rows)
        self.variables = self.nx + self.nu + 2 * moves
        path = residuals([form.path[row] for row in rows])
        outputs = dense(ca.vertcat(step * form.rates, step * form.integrands, path))
        super().__init__(form, self.inputs, outputs, self.inputs[: self.variables])


class Scheme(ABC):
    """One way to integrate across all intervals at once.

    An interval's variables are its first state, its drive (the control's Bernstein points, then the two breakpoints
    around it if the mesh moves) and its own further states, of which the last begins the next interval.
    Its outputs are its defects, its integrals and the path rows at its checks. Arrays hold stages along the first
    axis and intervals along the second. Derivatives are chained through the stages by dense products, so no
    symbolic work grows with the mesh.

    Attributes
    ----------
    fractions, weights : array
        Each stage's place in the interval, and its quadrature weight in units of the step.
    inward : array
        Which way is inwards from each stage, so that a jump in time is met from the right side.
    steps : int
        Steps in an interval.
    logs, first_logs : array of bool
        Which of each interval's own state variables, and of those of its first state, are logarithms.
    checks : array
        The stages at which path rows are imposed; the first is the interval's start.
    owned, samples : array
        The places of the interval's own states, and of the five samples of states and costates.
    costate_weights : array
        The ratio of each defect's multiplier to the costate there.
    """

    name: str
    order: int
    fractions: Array
    weights: Array
    inward: Array
    steps: int
    checks: Array
    owned: Array
    samples: Array
    costate_weights: Array

    def __init__(self, form: Canonical, stage: Stage, mesh: Mesh, logs: Array) -> None:
        self.form, self.stage, self.logs = form, stage, logs
        self.first_logs = np.vstack([np.zeros(stage.nx, dtype=bool), logs[:-1, -1]])
        self.basis = np.column_stack(
            [(1 - self.fractions) ** 2, 2 * self.fractions * (1 - self.fractions), self.fractions**2]
        )
        self.drive = self._drive(mesh)
        stages, intervals, _, width = self.drive.shape
        nx = stage.nx
        self.inputs = np.zeros((stages, intervals, stage.inputs.numel()))
        self.outputs = np.zeros((stages, intervals, nx + stage.nq + stage.ng))
        self.local = np.zeros((*self.outputs.shape, stage.variables))
        # Allocated once: fresh pages for arrays of this size would cost more than the arithmetic.
        self._weights = np.zeros_like(self.outputs)
        self._curvatures = np.zeros((intervals, stages, stage.variables, stage.variables))
        self._curved_tangents: Array | None = None
        self.variables = nx + width + nx * len(self.owned)
        self.defects = nx * len(self.owned)

    def _drive(self, mesh: Mesh) -> Array:
        """Return the constant map from an interval's drive to each stage's controls, time and step."""
        nu, extra = self.stage.nu, 2 * mesh.moves
        drive = np.zeros((len(self.fractions), mesh.size, nu + extra, 3 * nu + extra))
        drive[:, :, :nu, : 3 * nu] = (self.basis[:, None, :, None] * np.eye(nu)[:, None]).reshape(-1, 1, nu, 3 * nu)
        if extra:
            start, end = mesh.phases()[2].T
            place = start + self.fractions[:, None] * (end - start)
            drive[:, :, nu, -2], drive[:, :, nu, -1] = 1 - place, place
            drive[:, :, nu + 1, -2:] = np.outer(end - start, [-1, 1]) / self.steps
        return drive

    def totals(self) -> Array:
        """Return each interval's integrals at the last `evaluate`."""
        return self._collect(self.outputs[0, :, :0], self.outputs)[:, : self.stage.nq]

    def _collect(self, defects: Array, per_stage: Array) -> Array:
        """Stack the outputs, or their Jacobians, from the defects and the stages' own outputs."""
        nx, nq = self.stage.nx, self.stage.nq
        totals = np.einsum("s,s...->...", self.weights, per_stage[:, :, nx : nx + nq])
        path = per_stage[self.checks, :, nx + nq :] if self.stage.ng else ()
        return np.concatenate([defects, totals, *path], axis=1)

    def _differentiate(self) -> None:
        """Fill `local` with each stage's Jacobian."""
        (nonzeros,) = self.stage.jacobian(self.inputs, self.form.values)
        self.stage.jacobian_pattern.dense(nonzeros, self.local)
        if not np.isfinite(nonzeros[0, 0]).all():  # the initial state is fixed, so sqrt(0) there does no harm
            self.local[0, 0, :, : self.stage.nx] = finite(self.local[0, 0, :, : self.stage.nx])

    def _direct_weights(self, multipliers: Array) -> Array:
        """Spread the multipliers of the integrals and path rows over the stages' outputs."""
        nx, nq, ng = self.stage.nx, self.stage.nq, self.stage.ng
        weights = self._weights
        weights[..., nx : nx + nq] = self.weights[:, None, None] * multipliers[:, self.defects : self.defects + nq]
        if ng:
            path = multipliers[:, self.defects + nq :].reshape(len(multipliers), -1, ng)
            weights[self.checks, :, nx + nq :] = path.transpose(1, 0, 2)
        return weights

    def _chain_hessian(self, weights: Array, tangents: Array) -> Array:
        """Sum ``S' W S`` over the stages, for `tangents` S of shape (intervals, stages, variables, columns)."""
        (nonzeros,) = self.stage.hessian(self.inputs, weights, self.form.values)
        nonzeros[~np.isfinite(nonzeros)] = 0  # as in u**1.5 at 0; curvature only steers the iteration
        curvatures = self.stage.hessian_pattern.dense(nonzeros.transpose(1, 0, 2), self._curvatures)
        self._curved_tangents = curved = np.matmul(curvatures, tangents, out=self._curved_tangents)
        flat = (len(tangents), -1, tangents.shape[-1])
        return tangents.reshape(flat).transpose(0, 2, 1) @ curved.reshape(flat)

    def _add_exponential_curvature(self, hessian: Array, jacobian: Array, multipliers: Array, logs: Array) -> None:
        """Add what ``x = exp(z)`` contributes to the Hessian in `z`: the gradient, on the diagonal."""
        width = logs.shape[1]
        np.einsum("...ii->...i", hessian)[:, :width] += logs * (multipliers[:, None] @ jacobian[..., :width])[:, 0]

    def _masks(self, tangents: Array, defects: Array) -> tuple[Array, Array]:
        """Return the patterns of the Jacobian and Hessian from those of `tangents` (stages, variables, columns)."""
        per_stage = (self.stage.jacobian_pattern.mask() @ tangents)[:, None]
        jacobian = self._collect(defects[None], per_stage)[0] > 0
        hessian = (tangents.transpose(0, 2, 1) @ self.stage.hessian_pattern.mask() @ tangents).sum(axis=0) > 0
        return jacobian, hessian | np.eye(len(hessian), dtype=bool)

    @abstractmethod
    def masks(self) -> tuple[Array, Array]:
        """Return the patterns of an interval's Jacobian and Hessian, each over its leading variables."""

    @abstractmethod
    def evaluate(self, first: Array, owned: Array) -> Array:
        """Return the outputs from the states' coordinates, once `inputs` holds everything but the states."""

    @abstractmethod
    def jacobian(self) -> Array:
        """Return the Jacobians at the last `evaluate`."""

    @abstractmethod
    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessians of the weighted outputs at the last `jacobian`."""

    @abstractmethod
    def sampled(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the states and the costates at `samples`, as arrays (intervals, 5, states)."""
