"""What a method must offer for `search` and `solve` to use it in place of their own."""

import abc
import math

import numpy as np

from ..errors import InputError
from .least_squares import Effort, Roots
from .shooting import Shooter


class Solver(abc.ABC):
    @property
    def usual_guesses(self) -> int | None:
        """How many guesses a search should draw by default, if this solver is too slow for many."""
        return None

    @abc.abstractmethod
    def roots(
        self,
        shooter: Shooter,
        guesses: np.ndarray,
        parameters: np.ndarray,
        effort: Effort,
        deadline: float = math.inf,
    ) -> Roots:
        """As `Shooter.solve`: shooting unknowns in and out, and a status for each member."""


def require_solver(solver: object, field: str) -> None:
    if not isinstance(solver, Solver):
        raise InputError(field, f"got {solver!r:.60}; give a solver from jaxtraj.methods")
