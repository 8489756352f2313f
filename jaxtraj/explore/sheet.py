"""One formulation over a whole grid, with one layout, so that it compiles once."""

import functools
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ..astro.epochs import Parsed
from ..flow.parameters import Layout, flatten
from ..solvers.continuation import Path
from ..solvers.family import Family
from ..solvers.reduction import reducer_for
from ..solvers.sharpening import with_smoothing
from ..solvers.shooting import Shooter
from ..waist import Problem
from .grid import Grid


class GridFamily(eqx.Module):
    """A member is a row of `leaves`: the flattened problem. It pickles without compiled code."""

    formulation: Problem
    segments: int = eqx.field(static=True)
    backend: str = eqx.field(static=True)
    goal: float = eqx.field(static=True)  # The smoothing of the answers.
    cycles: float = eqx.field(static=True)  # The most that any member has.

    @property
    def shooter(self) -> Shooter:
        return Family(Layout.of(self.formulation), self.segments).shooter(self.backend)

    def parameters(self, leaves: np.ndarray, *, smoothed: bool = False) -> np.ndarray:
        """With the smoothing of the answers, or else with that at which a search starts."""
        return self._parameters(self.shooter, smoothed, leaves)

    def _parameters(self, shooter: Shooter, smoothed: bool, leaves: np.ndarray) -> np.ndarray:
        parameters, hints = reducer_for(self.formulation)(leaves)
        smoothing = np.maximum(hints.smoothing * smoothed, self.goal) * (hints.smoothing > 0)
        return with_smoothing(shooter, parameters, smoothing) if smoothing.any() else parameters

    def path(self, first: np.ndarray, last: np.ndarray, *, smoothed: bool = False) -> Path:
        """The straight lines between two sets of members."""
        parameters = functools.partial(self._parameters, self.shooter, smoothed)
        return lambda rows, share: parameters(first[rows] + share[:, None] * (last - first)[rows])


def _covering(formulation: Problem, grid: Grid) -> Problem:
    """The earliest and longest member, with ephemerides that serve every other."""
    longest = grid.point(
        [len(axis) - 1 if name == "duration" else 0 for name, axis in grid.axes.items()]
    )
    problem = member(formulation, grid, longest)
    return problem.serving_until(grid.axes["epoch"][-1]) if "epoch" in grid.axes else problem


class Sheet:
    """A family laid over a grid."""

    def __init__(
        self, formulation: Problem, grid: Grid, segments: int, backend: str, goal: float
    ) -> None:
        self._formulation, self._grid = _covering(formulation, grid), grid
        self._nominal = formulation
        self.layout = Layout.of(self._formulation)
        self._leaves: dict[int, np.ndarray] = {}
        corners = self.leaves(grid.corners)
        cycles = reducer_for(self._formulation)(corners)[1].cycles
        longest = self.layout.build(corners[np.argmax(cycles)])
        self.family = GridFamily(longest, segments, backend, goal, float(np.max(cycles)))

    def leaves(self, points: Sequence[int]) -> np.ndarray:
        for point in points:
            if point not in self._leaves:
                self._leaves[point] = flatten(member(self._nominal, self._grid, point))
        return np.array([self._leaves[point] for point in points])

    def problem(self, point: int) -> Problem:
        return self.layout.build(self.leaves([point])[0])


def member(problem: Problem, grid: Grid, point: int) -> Problem:
    values: dict[str, object] = dict(grid.values(point))
    if "epoch" in values and hasattr(problem, "epoch"):
        values["epoch"] = Parsed(values["epoch"])
    return problem.replace(**values) if values else problem
