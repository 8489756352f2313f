"""One solver to get near a root, and another to finish."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..solvers.newton import NewtonSettings, Roots
from ..solvers.shooting import Shooter, Solver, require_solver
from .newton import Newton
from .steepest_descent import SteepestDescent


@dataclass(frozen=True, kw_only=True)
class Hybrid(Solver):
    """Two solvers in turn.

    Args:
        first: Starts from the guess.
        then: Starts where `first` ended, whether or not that converged.
    """

    first: Solver = field(default_factory=lambda: SteepestDescent(iterations=60, tolerance=1e-3))
    then: Solver = field(default_factory=lambda: Newton(step=0.5, step_change=0.1))

    def __post_init__(self) -> None:
        require_solver(self.first, "first")
        require_solver(self.then, "then")

    @property
    def usual_guesses(self) -> int | None:
        return min(filter(None, (self.first.usual_guesses, self.then.usual_guesses)), default=None)

    def roots(
        self,
        shooter: Shooter,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float = math.inf,
    ) -> Roots:
        near = self.first.roots(shooter, guesses, parameters, settings, deadline)
        found = self.then.roots(shooter, near.x, parameters, settings, deadline)
        return found._replace(iterations=near.iterations + found.iterations)
