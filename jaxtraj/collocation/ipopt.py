"""Runs the interior-point optimiser IPOPT on NumPy functions, through CasADi.

    minimise f(x)    subject to lower and upper bounds on x and on the constraints c(x)

`SparseProgram` supplies f, c and their exact sparse derivatives. CasADi serves only because its
wheel ships IPOPT. Nothing else in jaxtraj needs CasADi, so it is imported only when it is used.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import FallbackWarning, InputError
from ..status import Status

_INSTALL_ADVICE = "pip install casadi"
# IPOPT's return statuses. Any other counts as stalled.
_STATUSES = {
    "Solve_Succeeded": Status.SUCCESS,
    "Solved_To_Acceptable_Level": Status.SUCCESS,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Status.OUT_OF_TIME,
    "Invalid_Number_Detected": Status.NOT_FINITE,
    "Diverging_Iterates": Status.OUT_OF_BOUNDS,
}
# IPOPT's options for every run.
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # Suppresses the banner.
    "tol": 1e-9,
    "constr_viol_tol": 1e-12,
    # A run also succeeds after `acceptable_iter` iterations in a row within looser tolerances.
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_iter": 4,
    "nlp_scaling_method": "none",  # The program is scaled already.
    "bound_relax_factor": 0.0,  # A barrier in the cost is not defined past a bound.
    "constr_mult_init_max": 1e12,  # The first estimate of the multipliers is kept, however large.
    "theta_max_fact": 10.0,  # How far the violation of the constraints may grow.
    "mumps_pivot_order": 2,  # Minimum fill, the quickest ordering on a banded matrix.
    "mumps_pivtol": 1e-10,  # A smaller pivot tolerance favours sparsity over stability.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
# CasADi's own options. It prints nothing, reports failure by a status, and builds no extras.
_CASADI_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "inputs_check": False,
}
# From a poor guess, IPOPT chooses its barrier parameter anew at each iteration.
_COLD = {"mu_strategy": "adaptive"}
# From a good guess the barrier starts small, and the guess is barely moved off its bounds.
_WARM = dict.fromkeys(("mu_init", "bound_push", "bound_frac", "slack_bound_push"), 1e-3)
# Nearly dependent constraints need a more stable factorisation. Without MUMPS's own scaling,
# a run whose multipliers diverge delays so many pivots that an iteration takes 50 times as long.
_CROWDED = {"mumps_pivtol": 1e-6, "mumps_permuting_scaling": 7, "mumps_scaling": 77}
# These tolerances are for a run that only prepares the guess of another.
_ROUGH = {"tol": 1e-3, "constr_viol_tol": 1e-5, "compl_inf_tol": 1e-3, "mu_min": 1e-4}
# A run whose flight is all that is used may end once its barrier is gone, however its multipliers
# behave.
_APPROXIMATE = {
    "acceptable_tol": 1e3,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-11,
}

# The numbers of rows and columns of a sparse matrix, then the row and the column of each entry.
Triplets = tuple[int, int, list[int], list[int]]


class Functions(NamedTuple):
    """The program's functions of x. A matrix is given as its entries, column by column."""

    values: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # f and c.
    gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # f and its gradient.
    jacobian: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # c and its Jacobian.
    # From x, a factor and multipliers, the upper Hessian of (factor f + multipliers . c).
    hessian: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray]]
    jacobian_pattern: Triplets
    hessian_pattern: Triplets


class Region(NamedTuple):
    """The feasible region, and how the program is scaled and conditioned."""

    variables: np.ndarray  # The bounds on x, as a lower and an upper row.
    constraints: np.ndarray  # The bounds on c(x), likewise.
    cost_scale: float  # IPOPT multiplies the cost by this, to balance it against its barriers.
    crowded: bool  # Whether active constraints may be nearly dependent.


class Start(NamedTuple):
    """The first iterate, and what is asked of the run."""

    x: np.ndarray
    warm: bool  # Whether `x` is nearly the answer.
    final: bool  # Whether full accuracy is needed. Otherwise a rough answer will do.
    approximate: bool = False  # Whether only the constraints need it, and not the multipliers.


class Optimum(NamedTuple):
    """The last iterate, which is an optimum if the status is a success."""

    x: np.ndarray
    multipliers: np.ndarray  # The Lagrangian is f + multipliers . c.
    bound_multipliers: np.ndarray  # Those of x, which are negative on a lower bound.
    iterations: int
    status: Status


def _is_installed() -> bool:
    try:
        from casadi import nlpsol  # noqa: F401
    except ImportError:
        return False
    return True


def require_ipopt() -> None:
    """Raises an `InputError` if CasADi is not installed."""
    if not _is_installed():
        raise InputError(
            "collocation", f"needs the IPOPT that comes with casadi; {_INSTALL_ADVICE}"
        )


def can_collocate(log: list[str]) -> bool:
    """Returns whether IPOPT is installed, for a stage of a search that is skipped without it.

    If it is missing, one line in the search's `log` and one warning say so.
    """
    if _is_installed():
        return True
    skipped = "collocation was skipped, since casadi is not installed"
    if skipped not in log:
        log.append(skipped)
        message = f"search: {skipped}, so a solution may be missed; {_INSTALL_ADVICE}"
        warnings.warn(message, FallbackWarning, stacklevel=1)
    return False


def run_ipopt(
    functions: Functions, start: Start, region: Region, iterations: int, deadline: float
) -> Optimum:
    """Runs IPOPT for at most `iterations`, or until `time.monotonic` reaches `deadline`.

    A failure to converge is a status. An exception in one of the functions is raised again here.
    """
    import casadi

    from .casadi_callback import Callback

    jacobian = casadi.Sparsity.triplet(*functions.jacobian_pattern)
    hessian = casadi.Sparsity.triplet(*functions.hessian_pattern)
    count, size = jacobian.shape
    raised: list[BaseException] = []
    program = Callback("nlp", functions.values, (size, 0), (1, count), raised)
    callbacks = {
        "grad_f": Callback("grad_f", functions.gradient, (size, 0), (1, size), raised),
        "jac_g": Callback("jac_g", functions.jacobian, (size, 0), (count, jacobian), raised),
        "hess_lag": Callback("hess_lag", functions.hessian, (size, 0, 1, count), [hessian], raised),
    }
    options = _OPTIONS | {
        "max_iter": iterations,
        # IPOPT takes only a positive, finite time.
        "max_wall_time": float(np.clip(deadline - time.monotonic(), 1e-6, 1e19)),
        "obj_scaling_factor": region.cost_scale,
    }
    options |= _WARM if start.warm else _COLD
    if region.crowded:
        options |= _CROWDED
    if not start.final:
        options |= _ROUGH
    if start.approximate:
        options |= _APPROXIMATE
    x = casadi.MX.sym("x", size)
    cost, constraints = program(x, casadi.MX(0, 1))
    settings: Any = {**callbacks, **_CASADI_OPTIONS, "ipopt": options}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": cost, "g": constraints}, settings)
    lbx, ubx = region.variables
    lbg, ubg = region.constraints
    result = solver(x0=start.x, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    statistics = solver.stats()
    if raised:
        raise raised[0]
    if statistics["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # CasADi turns an interrupt into this status.
    return Optimum(
        result["x"].full().ravel(),
        result["lam_g"].full().ravel(),
        result["lam_x"].full().ravel(),
        max(statistics["iter_count"], 0),
        _STATUSES.get(statistics["return_status"], Status.STALLED),
    )
