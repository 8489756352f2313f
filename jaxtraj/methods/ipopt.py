"""IPOPT on NumPy functions, through CasADi, which ships it as a wheel."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from ..status import Status

_STATUSES = {
    "Solve_Succeeded": Status.SUCCESS,
    "Solved_To_Acceptable_Level": Status.SUCCESS,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Status.OUT_OF_TIME,
    "Invalid_Number_Detected": Status.NOT_FINITE,
    "Diverging_Iterates": Status.OUT_OF_BOUNDS,
}
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-12,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_iter": 4,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # A barrier in the cost is not defined past a bound.
    "constr_mult_init_max": 1e12,
    "theta_max_fact": 10.0,  # How far the violation of the constraints may grow.
    "mumps_pivot_order": 2,  # Minimum fill, the quickest on a banded matrix.
    "mumps_pivtol": 1e-10,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_COLD = {"mu_strategy": "adaptive"}
_WARM = dict.fromkeys(("mu_init", "bound_push", "bound_frac", "slack_bound_push"), 1e-3)
_CROWDED = {"mumps_pivtol": 1e-6}
_ROUGH = {"tol": 1e-3, "constr_viol_tol": 1e-5, "compl_inf_tol": 1e-3, "mu_min": 1e-4}


class Functions(NamedTuple):
    """Matrices are given by their entries, in the compressed-column order of their patterns."""

    values: Callable[..., Any]  # The cost and the constraints.
    gradient: Callable[..., Any]  # The cost and its gradient.
    jacobian: Callable[..., Any]  # The constraints and their Jacobian.
    hessian: Callable[..., Any]  # Its upper triangle, for factors of the cost and the constraints.
    jacobian_pattern: tuple[Any, ...]
    hessian_pattern: tuple[Any, ...]


class Region(NamedTuple):
    """Bounds, each as a lower and an upper row, and a factor that suits the cost to them."""

    variables: np.ndarray
    constraints: np.ndarray
    cost_scale: float
    crowded: bool = False  # Active constraints may be nearly dependent.


class Start(NamedTuple):
    x: np.ndarray
    warm: bool  # `x` is nearly the answer.
    final: bool  # Otherwise a rough answer will do.


class Optimum(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray  # The Lagrangian is the cost plus these times the constraints.
    iterations: int
    status: Status


class _Callback(casadi.Callback):
    """A NumPy function that CasADi can call without copying through its own matrices.

    CasADi would swallow an interrupt, so it goes into `raised`, and all later calls fail.
    """

    def __init__(
        self,
        name: str,
        function: Any,
        inputs: Sequence[int],
        outputs: Any,
        raised: list[BaseException],
    ) -> None:
        casadi.Callback.__init__(self)
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self._raised = raised
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[index])

    def get_sparsity_out(self, index: int) -> Any:
        output = self._outputs[index]
        return casadi.Sparsity.dense(output) if isinstance(output, int) else output

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        """The second argument is CasADi's parameters, of which there are none."""
        given = [
            np.frombuffer(buffer) if buffer and size else np.zeros(size)
            for buffer, size in zip(arguments, self._inputs, strict=True)
        ]
        try:
            with np.errstate(all="ignore"):
                found = (
                    [np.nan] * len(results)
                    if self._raised
                    else self._function(given[0], *given[2:])
                )
        except BaseException as error:
            self._raised.append(error)
            found = [np.nan] * len(results)
        for buffer, values, output in zip(results, found, self._outputs, strict=True):
            if buffer:
                dense = isinstance(output, int)
                np.frombuffer(buffer)[:] = values if dense or not self._raised else 0.0
        return 0


def run_ipopt(
    functions: Functions, start: Start, region: Region, iterations: int, deadline: float
) -> Optimum:
    count, size = functions.jacobian_pattern[:2]
    point = (size, 0)
    raised: list[BaseException] = []
    whole = _Callback("nlp", functions.values, point, (1, count), raised)
    derivatives = {
        "grad_f": (functions.gradient, point, (1, size)),
        "jac_g": (functions.jacobian, point, (count, casadi.Sparsity(*functions.jacobian_pattern))),
        "hess_lag": (
            functions.hessian,
            (*point, 1, count),
            (casadi.Sparsity(*functions.hessian_pattern),),
        ),
    }
    callbacks = {name: _Callback(name, *rest, raised) for name, rest in derivatives.items()}
    options = _OPTIONS | {
        "max_iter": iterations,
        "max_wall_time": float(np.clip(deadline - time.monotonic(), 1e-6, 1e19)),
        "obj_scaling_factor": region.cost_scale,
        **(_WARM if start.warm else _COLD),
        **(_CROWDED if region.crowded else {}),
        **({} if start.final else _ROUGH),
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
    lean = {"no_nlp_grad": True, "calc_lam_p": False, "inputs_check": False}
    x = casadi.MX.sym("x", size)
    stated: Any = dict(zip("xfg", (x, *whole(x, casadi.MX(0, 1))), strict=True))
    settings: Any = {**callbacks, **quiet, **lean, "ipopt": options}
    solver = casadi.nlpsol("solver", "ipopt", stated, settings)
    limits = zip(
        ("lbx", "ubx", "lbg", "ubg"), (*region.variables, *region.constraints), strict=True
    )
    found, statistics = solver(x0=start.x, **dict(limits)), solver.stats()
    if raised:
        raise raised[0]
    if statistics["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # CasADi turns an interrupt into this status.
    return Optimum(
        found["x"].full().ravel(),
        found["lam_g"].full().ravel(),
        max(statistics["iter_count"], 0),
        _STATUSES.get(statistics["return_status"], Status.STALLED),
    )
