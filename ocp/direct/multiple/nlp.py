"""A sparse nonlinear programme assembled from dense blocks, and its solution by IPOPT."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.direct.multiple.newton import Newton
from ocp.errors import ModelError
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call
from ocp.numerics.deadline import check_deadline
from ocp.numerics.interrupts import deferred_interrupt
from ocp.numerics.silence import silenced

IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change the answer
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # else controls end past their bounds, and J below the optimum
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "acceptable_iter": 4,
    "diverging_iterates_tol": tuning.DIVERGED,
}
NEWTON_ACCURACY = 1e-6  # even of a rough solve: one more step costs less than the mesh that a loose answer asks for

OBJECTIVE, DROPPED = 0, -1
_BY_NEWTON = "Solved_By_Newton_Steps"


class Block(Protocol):
    """Many small functions of the same form. Outputs that share a row are added.

    Attributes
    ----------
    variables : array (members, inputs)
        The programme's variable behind each input.
    rows : array (members, outputs)
        The row of each output: `OBJECTIVE`, `DROPPED`, or a constraint from 1 up.
    masks : (array, array)
        The patterns of a member's Jacobian and of its Hessian, which may cover only the leading inputs.
    """

    variables: Array
    rows: Array
    masks: tuple[Array, Array]

    def evaluate(self, inputs: Array) -> Array:
        """Return the outputs."""

    def jacobian(self) -> Array:
        """Return the Jacobians at the last `evaluate`."""

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessians of the weighted outputs at the last `jacobian`."""


class _Assembly:
    """Adds entries of the blocks' dense arrays into the scaled nonzeros of one sparse matrix."""

    def __init__(self, entries: list[tuple[Array, Array, Array]], row_factor: Array, column_factor: Array) -> None:
        self._sources = [source for source, _, _ in entries]
        keys = np.concatenate([columns * len(row_factor) + rows for _, rows, columns in entries])
        keys, self._targets = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, len(row_factor))
        self._factor = row_factor[self.rows] * column_factor[self.columns]
        self._shape = len(row_factor), len(column_factor)

    def sparsity(self) -> ca.Sparsity:
        starts = np.searchsorted(self.columns, np.arange(self._shape[1] + 1))
        return ca.Sparsity(*self._shape, starts.tolist(), self.rows.tolist())

    def __call__(self, arrays: Sequence[Array]) -> Array:
        values = np.concatenate([array.take(source) for array, source in zip(arrays, self._sources, strict=True)])
        return np.bincount(self._targets, values, len(self._factor)) * self._factor


def _entries(
    mask: Array, rows: Array, columns: Array, keep: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Return the flat position, row and column of each kept entry of a stack of dense matrices."""
    down, across = np.nonzero(mask)
    source = np.arange(len(rows))[:, None] * mask.size + (down * mask.shape[1] + across)
    rows, columns = rows[:, down], columns[:, across]
    kept = keep(rows, columns)
    return source[kept], rows[kept], columns[kept]


class _Callback(ca.Callback):
    """A CasADi function that hands NumPy views of its buffers to Python."""

    def __init__(self, name: str, inputs: dict[str, int], outputs: dict[str, ca.Sparsity], run: Callable) -> None:
        super().__init__()
        self._inputs, self._outputs, self._run = list(inputs.items()), list(outputs.items()), run
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, index: int) -> str:
        return self._inputs[index][0]

    def get_name_out(self, index: int) -> str:
        return self._outputs[index][0]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index][1], 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index][1]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        self._run(*(None if view is None else np.frombuffer(view) for view in (*arguments, *results)))
        return 0


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the solver stopped, unscaled but for `scaled`. Row 0 of `multipliers` is the objective's weight, 1."""

    variables: Array
    scaled: Array
    multipliers: Array
    bound_multipliers: Array
    status: str
    iterations: int
    infeasibility: float
    stationarity: float

    @property
    def by_newton(self) -> bool:
        """Whether Newton steps got there without IPOPT."""
        return self.status == _BY_NEWTON


class Functions:
    """The scaled functions that IPOPT sees. They are kept apart from it, so that no reference cycle delays freeing."""

    def __init__(self, blocks: Sequence[Block], variable_scale: Array, row_scale: Array) -> None:
        self.blocks, self.variable_scale, self.row_scale = blocks, variable_scale, row_scale
        self.interrupts: list[int] = []
        self.error: BaseException | None = None
        self._rows = np.concatenate([block.rows.ravel() for block in blocks]) + 1
        entries = [_entries(b.masks[0], b.rows - 1, b.variables, lambda rows, _: rows >= 0) for b in blocks]
        costs = [_entries(b.masks[0], b.rows, b.variables, lambda rows, _: rows == OBJECTIVE) for b in blocks]
        hessian_entries = [_entries(b.masks[1], b.variables, b.variables, np.less_equal) for b in blocks]
        self.jacobian = _Assembly(entries, 1 / row_scale[1:], variable_scale)
        self.gradient = _Assembly(costs, 1 / row_scale[:1], variable_scale)
        self.hessian = _Assembly(hessian_entries, variable_scale, variable_scale)
        self.forget()

    def forget(self) -> None:
        """Drop the cached evaluation, as is needed when the parameters change."""
        self._at, self._values = b"", np.empty(0)
        self._jacobians: list[Array] | None = None

    def values(self, x: Array) -> Array:
        """Return the objective and the constraints."""
        if (key := x.tobytes()) != self._at:
            unscaled = x * self.variable_scale
            outputs = np.concatenate([block.evaluate(unscaled[block.variables]).ravel() for block in self.blocks])
            self._values = np.bincount(self._rows, outputs, len(self.row_scale) + 1)[1:] / self.row_scale
            self._at, self._jacobians = key, None
        return self._values

    def jacobians(self, x: Array) -> list[Array]:
        """Return the blocks' Jacobians."""
        self.values(x)
        if self._jacobians is None:
            self._jacobians = [block.jacobian() for block in self.blocks]
        return self._jacobians

    def lagrangian_gradient(self, x: Array, multipliers: Array, entries: Array | None = None) -> Array:
        """Return the gradient of the objective plus the weighted constraints, whose Jacobian is `entries` if known."""
        jacobians = self.jacobians(x)
        entries = self.jacobian(jacobians) if entries is None else entries
        total = np.bincount(self.jacobian.columns, entries * multipliers[self.jacobian.rows], len(x))
        total[self.gradient.columns] += self.gradient(jacobians)
        return total

    def guarded(self, fill: Callable[..., None]) -> Callable[..., None]:
        """Keep errors and interrupts out of IPOPT: answer NaN, which makes it stop."""

        def run(*buffers: Array | None) -> None:
            try:
                if self.error is None and not self.interrupts:
                    check_deadline()
                    fill(*buffers)
                    return
            except BaseException as error:
                self.error = error
            for buffer in buffers[-2:]:
                if buffer is not None and buffer.flags.writeable:
                    buffer[:] = np.nan

        return run

    def fill_values(self, x: Array, _: None, f: Array | None, g: Array | None) -> None:
        """Write the objective and the constraints."""
        values = self.values(x)
        if f is not None:
            f[0] = values[0]
        if g is not None:
            g[:] = values[1:]

    def fill_gradient(self, x: Array, _: None, f: Array | None, gradient: Array | None) -> None:
        """Write the objective and its gradient."""
        self.fill_values(x, None, f, None)
        if gradient is not None:
            gradient[:] = 0
            gradient[self.gradient.columns] = self.gradient(self.jacobians(x))

    def fill_jacobian(self, x: Array, _: None, g: Array | None, jacobian: Array | None) -> None:
        """Write the constraints and their Jacobian."""
        self.fill_values(x, None, None, g)
        if jacobian is not None:
            jacobian[:] = self.jacobian(self.jacobians(x))

    def fill_hessian(self, x: Array, _: None, weight: Array, multipliers: Array, hessian: Array | None) -> None:
        """Write the upper triangle of the Lagrangian's Hessian."""
        if hessian is not None:
            self.jacobians(x)
            weights = np.append(np.append(weight, multipliers) / self.row_scale, 0)
            hessian[:] = self.hessian([block.hessian(weights[block.rows]) for block in self.blocks])


class Nlp:
    """Blocks, scaled so that variables and constraints are about 1, with the solvers attached as they are needed."""

    def __init__(self, blocks: Sequence[Block], variable_scale: Array, row_scale: Array) -> None:
        self.functions = Functions(blocks, variable_scale, row_scale)
        self._solver: tuple[dict[str, Any], Call] | None = None

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.functions)

    @cached_property
    def _callbacks(self) -> dict[str, _Callback]:
        f = self.functions
        n, m = len(f.variable_scale), len(f.row_scale) - 1
        point, scalar, rows = {"x": n, "p": 0}, ca.Sparsity.dense(1, 1), ca.Sparsity.dense(m, 1)
        return {
            name: _Callback(name, inputs, outputs, f.guarded(fill))
            for name, inputs, outputs, fill in (
                ("nlp", point, {"f": scalar, "g": rows}, f.fill_values),
                ("grad_f", point, {"f": scalar, "grad_f_x": ca.Sparsity.dense(n, 1)}, f.fill_gradient),
                ("jac_g", point, {"g": rows, "jac_g_x": f.jacobian.sparsity()}, f.fill_jacobian),
                ("hess_lag", point | {"lam_f": 1, "lam_g": m}, {"hess": f.hessian.sparsity()}, f.fill_hessian),
            )
        }

    def _ipopt(self, options: dict[str, Any]) -> Call:
        """Return IPOPT with these options, made anew only if they have changed."""
        if self._solver is None or self._solver[0] != options:
            quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
            settings = self._callbacks | quiet | {"calc_lam_p": False, "no_nlp_grad": True, "ipopt": IPOPT | options}
            self._solver = options, Call(ca.nlpsol("ipopt", "ipopt", settings.pop("nlp"), settings))
        return self._solver[1]

    def solve(
        self,
        options: dict[str, Any],
        start: Array,
        multipliers: Array | None,
        bounds: tuple[Array, Array],
        row_bounds: tuple[Array, Array],
        newton_bounds: Array | None,
    ) -> Outcome:
        """Solve from `start`, and from `multipliers` if there are any. All arguments are unscaled.

        With `newton_bounds`, Newton's method is tried before IPOPT. They index the bounds that may be active.
        """
        f = self.functions
        scale, row_scale, cost = f.variable_scale, f.row_scale[1:], f.row_scale[0]
        lower, upper = bounds[0] / scale, bounds[1] / scale
        row_lower, row_upper = row_bounds[0][1:] / row_scale, row_bounds[1][1:] / row_scale
        x = np.clip(start / scale, lower, upper)
        duals = np.zeros(len(row_scale)) if multipliers is None else multipliers[1:] * row_scale / cost
        bound_duals = np.zeros(len(scale))
        f.forget()
        with np.errstate(all="ignore"):
            found = (
                None
                if newton_bounds is None
                else self._newton(
                    x,
                    duals,
                    (lower, upper),
                    (row_lower, row_upper),
                    newton_bounds,
                    min(options["tol"], NEWTON_ACCURACY),
                )
            )
            if found:
                x, duals, bound_duals, iterations = found
                report = _BY_NEWTON, iterations, 0.0, 0.0
            else:
                if multipliers is not None:
                    force = -np.nan_to_num(f.lagrangian_gradient(x, duals))
                    near = np.where(force > 0, upper - x, x - lower) < np.minimum(np.abs(force), tuning.ACTIVE_DISTANCE)
                    bound_duals = np.where(near, force, 0)
                arguments = [x.copy(), None, lower, upper, row_lower, row_upper, bound_duals.copy(), duals.copy()]
                report = self._run_ipopt(options, arguments, [x, None, None, bound_duals, duals])
        return Outcome(x * scale, x, np.append(1, duals * cost / row_scale), bound_duals * cost / scale, *report)

    def _run_ipopt(
        self, options: dict[str, Any], arguments: list[Any], results: list[Any]
    ) -> tuple[str, int, float, float]:
        """Fill `results`; return the status, the iterations, and the last primal and dual infeasibility."""
        f, solver = self.functions, self._ipopt(options)
        with deferred_interrupt() as interrupts, silenced():  # CasADi has warnings of its own
            f.interrupts = interrupts
            solver(arguments, results)
            error, f.error = f.error, None
            if error is not None:
                raise error
        stats = solver.stats()
        history = stats.get("iterations", {})
        primal, dual = (history.get(name) or [np.inf] for name in ("inf_pr", "inf_du"))
        return stats["return_status"], len(primal) - 1, primal[-1], dual[-1]


def check_ipopt_options(options: Mapping[str, Any]) -> None:
    """Refuse an option that IPOPT does not know, or a value that it does not take."""
    for name, value in options.items():
        x, quiet = ca.SX.sym("x"), {"print_level": 0, "sb": "yes", "option_file_name": ""}
        try:
            with silenced("stdout"), silenced():
                ca.nlpsol("trial", "ipopt", {"x": x, "f": x**2}, {"ipopt": quiet | {name: value}})
        except (RuntimeError, NotImplementedError):
            raise ModelError(f"IPOPT has no option {name!r} that takes the value {value!r}.") from None
