"""Hand a programme's functions to IPOPT, the interior-point method of Wächter and Biegler (2006), through CasADi."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.direct.multiple.assembly import Functions
from ocp.errors import ModelError
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call
from ocp.numerics.deadline import check_deadline
from ocp.numerics.interrupts import deferred_interrupt
from ocp.numerics.silence import silenced

DEFAULTS: dict[str, Any] = {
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
_CASADI_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


@dataclass(frozen=True)
class Report:
    """How an optimiser ended. `infeasibility` and `stationarity` are its last primal and dual residuals."""

    optimiser: str
    status: str
    iterations: int
    infeasibility: float = 0.0
    stationarity: float = 0.0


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


class Evaluator:
    """Fills IPOPT's buffers. It holds no solver, so that no reference cycle delays freeing."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self.interrupts: list[int] = []
        self.error: BaseException | None = None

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
        values = self._functions.values(x)
        if f is not None:
            f[0] = values[0]
        if g is not None:
            g[:] = values[1:]

    def fill_gradient(self, x: Array, _: None, f: Array | None, gradient: Array | None) -> None:
        """Write the objective and its gradient."""
        self.fill_values(x, None, f, None)
        if gradient is not None:
            gradient[:] = 0
            gradient[self._functions.gradient.columns] = self._functions.gradient(self._functions.jacobians(x))

    def fill_jacobian(self, x: Array, _: None, g: Array | None, jacobian: Array | None) -> None:
        """Write the constraints and their Jacobian."""
        self.fill_values(x, None, None, g)
        if jacobian is not None:
            jacobian[:] = self._functions.jacobian(self._functions.jacobians(x))

    def fill_hessian(self, x: Array, _: None, weight: Array, multipliers: Array, hessian: Array | None) -> None:
        """Write the upper triangle of the Lagrangian's Hessian."""
        if hessian is not None:
            hessian[:] = self._functions.lagrangian_hessian(x, multipliers, weight)


class Ipopt:
    """IPOPT for one programme. It is built again only when its options change."""

    def __init__(self, functions: Functions) -> None:
        self._evaluator = evaluator = Evaluator(functions)
        self._built: tuple[dict[str, Any], Call] | None = None
        variables, constraints = len(functions.variable_scale), len(functions.row_scale) - 1
        point = {"x": variables, "p": 0}
        weighted_point = point | {"lam_f": 1, "lam_g": constraints}
        objective, rows = {"f": ca.Sparsity.dense(1, 1)}, {"g": ca.Sparsity.dense(constraints, 1)}
        signatures: dict[str, tuple[dict[str, int], dict[str, ca.Sparsity], Callable[..., None]]] = {
            "nlp": (point, objective | rows, evaluator.fill_values),
            "grad_f": (point, objective | {"grad_f_x": ca.Sparsity.dense(variables, 1)}, evaluator.fill_gradient),
            "jac_g": (point, rows | {"jac_g_x": functions.jacobian.sparsity()}, evaluator.fill_jacobian),
            "hess_lag": (weighted_point, {"hess": functions.hessian.sparsity()}, evaluator.fill_hessian),
        }
        self._callbacks = {
            name: _Callback(name, inputs, outputs, evaluator.guarded(fill))
            for name, (inputs, outputs, fill) in signatures.items()
        }

    def __call__(
        self,
        options: dict[str, Any],
        x: Array,
        duals: Array,
        bound_duals: Array,
        bounds: tuple[Array, Array],
        row_bounds: tuple[Array, Array],
    ) -> Report:
        """Move `x` and both kinds of multiplier, in place, to where IPOPT ends."""
        evaluator, solver = self._evaluator, self._solver(options)
        arguments = [x.copy(), None, *bounds, *row_bounds, bound_duals.copy(), duals.copy()]
        with deferred_interrupt() as interrupts, silenced():  # CasADi has warnings of its own
            evaluator.interrupts = interrupts
            solver(arguments, [x, None, None, bound_duals, duals])
            error, evaluator.error = evaluator.error, None
            if error is not None:
                raise error
        stats = solver.stats()
        history = stats.get("iterations", {})
        primal, dual = history.get("inf_pr") or [np.inf], history.get("inf_du") or [np.inf]
        return Report("ipopt", stats["return_status"], len(primal) - 1, primal[-1], dual[-1])

    def _solver(self, options: dict[str, Any]) -> Call:
        if self._built is None or self._built[0] != options:
            settings = self._callbacks | _CASADI_OPTIONS | {"ipopt": DEFAULTS | options}
            self._built = options, Call(ca.nlpsol("ipopt", "ipopt", settings.pop("nlp"), settings))
        return self._built[1]


def check_ipopt_options(options: Mapping[str, Any]) -> None:
    """Refuse an option that IPOPT does not know, or a value that it does not take."""
    for name, value in options.items():
        x, quiet = ca.SX.sym("x"), {"print_level": 0, "sb": "yes", "option_file_name": ""}
        try:
            with silenced("stdout"), silenced():
                ca.nlpsol("trial", "ipopt", {"x": x, "f": x**2}, {"ipopt": quiet | {name: value}})
        except (RuntimeError, NotImplementedError):
            raise ModelError(f"IPOPT has no option {name!r} that takes the value {value!r}.") from None
