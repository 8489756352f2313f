"""The shooting function and its Jacobian, for users who bring their own solver."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, number_between, require_float64
from ..flow.parameters import flatten
from ..units import numbers
from ..waist import Problem
from . import efforts
from .reduction import reduced
from .shooting import shooter_for


class Shot(NamedTuple):
    """Scaled, as the unknowns are. A member whose flight failed has NaN and its own status."""

    residual: np.ndarray
    jacobian: np.ndarray
    status: np.ndarray


def require_problem(problem: Any) -> None:
    require_float64()
    if not isinstance(problem, Problem):
        raise InputError("problem", f"got {problem!r:.60}; give a Transfer, or use jaxtraj.load")


def shoot(
    problem: Problem,
    unknowns: Any,
    *,
    smoothing: float = 0.0,
    tolerance: float = 1e-12,
    backend: str = "auto",
) -> Shot:
    """Fly each row of `unknowns`, (..., n), which is laid out as `Solution.unknowns` is."""
    require_problem(problem)
    reduction, hints = reduced(problem.formulations()[0])
    unknowns, count = numbers(unknowns, "number", "unknowns"), reduction.unknown_count
    if unknowns.shape[-1:] != (count,):
        raise InputError("unknowns", f"has shape {unknowns.shape}; give a last axis of {count}")
    parameters = flatten(reduction.with_smoothing(number_between(smoothing, "smoothing", 0, 1e3)))
    tolerance = number_between(tolerance, "tolerance", 1e-16, 1e-2)
    effort = efforts.polish(float(hints.cycles))._replace(tolerance=tolerance)
    found = shooter_for(reduction, backend).evaluate(
        unknowns.reshape(-1, count), parameters, effort
    )
    return Shot(*(x.reshape(unknowns.shape[:-1] + x.shape[1:]) for x in found))
