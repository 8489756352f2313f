"""One solver to get near a root, and another to finish."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..solvers.base import Solver, require_solver
from ..solvers.least_squares import Effort, Roots
from ..solvers.shooting import Shooter
from .newton import Newton
from .steepest_descent import SteepestDescent


@dataclass(frozen=True, kw_only=True)
class Hybrid(Solver):
    """`then` starts where `first` ended, whether or not that converged."""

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
        effort: Effort,
        deadline: float = math.inf,
    ) -> Roots:
        near = self.first.roots(shooter, guesses, parameters, effort, deadline)
        found = self.then.roots(shooter, near.x, parameters, effort, deadline)
        return found._replace(iterations=near.iterations + found.iterations)
