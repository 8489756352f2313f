"""The points of a sweep or a front, and the problem at each of them.

`read_axis` turns what a user gave for one axis into SI values. A `Grid` is the Cartesian product of
such axes, each named after the value of the problem that it replaces, and it numbers the points and
knows their neighbours. `GridProblems` gives the problem at each point as a row of *leaves* (its
numbers as one vector) for one *layout* (its structure without the numbers), so that the whole grid
shares compiled code. `grid_roots.py` solves the problems.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import TypeVar

import numpy as np

from ...astro.epochs import Parsed, parse_epochs
from ...backends.base import BackendChoice
from ...backends.parameters import flatten
from ...errors import InputError, require, whole_number
from ...models.spacecraft import SPACECRAFT_KINDS
from ...problem import Problem
from ...problems.changes import DATE_KEYS, changed, column_kinds
from ...problems.transfer import Transfer
from ...units import quantity, require_bare
from ..batch import ProblemBatch

MOST_POINTS = 250_000  # The largest grid that a user may ask for.
# The kind of quantity (mass, time and so on) for each usual name of an axis. A parameter of a
# user's own problem that has one of these names takes its units.
_USUAL_KINDS = {**SPACECRAFT_KINDS, "duration": "time", "epoch": "date"}
_Index = TypeVar("_Index", int, np.ndarray)  # One index, or an array of them.


def require_few_points(count: int, field: str) -> None:
    if count > MOST_POINTS:
        raise InputError(field, f"has {count} points; the limit is {MOST_POINTS}, so use fewer")


def _values(given: object, name: str, kind: str) -> np.ndarray:
    """Converts one value or a flat list of this `kind` of quantity to a 1-D array in SI units."""
    with contextlib.suppress(TypeError):  # One value, even in an array, has no length.
        if isinstance(given, Sized) and not isinstance(given, str):
            require_few_points(len(given), name)
    if kind == "date":
        values = parse_epochs(given, name)
    else:
        values = quantity(given, kind, name, shape=None, positive=name == "duration")
    if values.ndim > 1:
        raise InputError(name, "holds a list within a list; give a flat list")
    return np.atleast_1d(values)


def read_axis(given: object, name: str, problem: Problem | None = None) -> np.ndarray:
    """Returns the SI values of the axis `name`, from a list or a mapping of start, stop and count.

    `problem` decides what kind of quantity the name stands for. Dates become seconds since J2000,
    and the values for a problem in canonical units are bare numbers.
    """
    kinds = column_kinds(problem) if isinstance(problem, Transfer) else _USUAL_KINDS
    kind = kinds.get(name, "number")
    if isinstance(problem, Transfer) and problem.canonical and kind not in ("angle", "date"):
        require_bare(list(given.values()) if isinstance(given, Mapping) else given, name)
    if isinstance(given, Mapping):
        if given.keys() != {"start", "stop", "count"}:
            raise InputError(name, "give a list, or a mapping with exactly start, stop and count")
        start, stop = _values([given["start"], given["stop"]], name, kind)
        values = np.linspace(
            start, stop, whole_number(given["count"], f"{name}.count", 1, MOST_POINTS)
        )
    else:
        values = _values(given, name, kind)
    require(values.size, name, "is empty; give at least one value")
    return values


class Grid:
    """The Cartesian product of named axes, each of which ascends and holds no value twice.

    A *point* is a flat index in C order, so the last axis varies fastest.
    """

    def __init__(self, axes: Mapping[str, np.ndarray]) -> None:
        self.axes = {name: np.unique(values) for name, values in axes.items()}
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    def indices(self, point: _Index) -> list[_Index]:
        """Returns the index along each axis of one point, or of an array of points."""
        return [
            point // stride % count for stride, count in zip(self.strides, self.shape, strict=True)
        ]

    def point(self, indices: Sequence[int]) -> int:
        """Returns the point that has these indices along the axes."""
        return sum(stride * index for stride, index in zip(self.strides, indices, strict=True))

    def values(self, point: int) -> dict[str, float]:
        """Returns the value of each axis at `point`."""
        pairs = zip(self.axes.items(), self.indices(point), strict=True)
        return {name: float(values[index]) for (name, values), index in pairs}

    def neighbours(self, point: int) -> Iterator[int]:
        """Yields the points that are one step from `point` along one axis."""
        for stride, count, index in zip(self.strides, self.shape, self.indices(point), strict=True):
            if index > 0:
                yield point - stride
            if index < count - 1:
                yield point + stride

    def distance(self, point: int, neighbour: int) -> float:
        """Returns the Euclidean distance between two points, in the units of the axes."""
        return math.dist(self.values(point).values(), self.values(neighbour).values())

    def longest(self, share: float) -> int:
        """Returns the point of longest duration that lies `share` of the way along other axes."""
        sizes = zip(self.axes, self.shape, strict=True)
        return self.point([n - 1 if name == "duration" else int(share * n) for name, n in sizes])

    @property
    def corners(self) -> list[int]:
        return [
            self.point(corner) for corner in itertools.product(*({0, n - 1} for n in self.shape))
        ]

    def spread(self, points: np.ndarray, count: int, taken: Sequence[int] = ()) -> list[int]:
        """Chooses up to `count` of `points`, spread over the grid by farthest-point sampling.

        Each is the farthest from all chosen so far, and from any that are `taken` already. With
        none taken, the first is the most central. Distances are in indices, with every axis scaled
        to a length of 1.
        """
        if len(points) < 2:
            return points.tolist()
        lengths = np.maximum(np.array(self.shape) - 1, 1)
        places = np.transpose(self.indices(points)) / lengths

        def squared_distances(point: int) -> np.ndarray:
            return np.sum((places - self.indices(point) / lengths) ** 2, axis=1)

        central = points[np.argmin(np.sum((places - places.mean(axis=0)) ** 2, axis=1))]
        chosen = [] if taken else [int(central)]
        gaps = np.min([squared_distances(point) for point in (*taken, *chosen)], axis=0)
        while len(chosen) < min(count, len(points)):
            chosen.append(int(points[np.argmax(gaps)]))
            gaps = np.minimum(gaps, squared_distances(chosen[-1]))
        return chosen


def _covering(formulation: Problem, grid: Grid) -> Problem:
    """Returns the earliest and longest problem of the grid, with ephemerides for all points."""
    problem = member(formulation, grid, grid.longest(0.0))
    if "epoch" in grid.axes and isinstance(problem, Transfer):
        return problem.joined(problem.replace(epoch=Parsed(grid.axes["epoch"][-1])))
    return problem


class GridProblems:
    """The problems of a whole grid in one formulation, with one layout so that they compile once.

    A formulation is a problem with each automatic choice made, such as its coordinates. `segments`
    is the number of multiple-shooting segments, and `goal` is the smoothing of the answers.
    `problem(point)` builds the problem at a point. `batch` holds only the corners of the grid, and
    `batch.at(leaves(points))` is the batch for any other points.
    """

    def __init__(
        self, formulation: Problem, grid: Grid, segments: int, backend: BackendChoice, goal: float
    ) -> None:
        covering, self._grid = _covering(formulation, grid), grid
        self._leaves_at = functools.cache(lambda point: flatten(member(formulation, grid, point)))
        self.problem = functools.cache(
            lambda point: self.batch.layout.build(self.leaves([point])[0])
        )
        # The corner with the most revolutions sets the solvers' limits for every point.
        self.batch = ProblemBatch.of(covering, backend, goal, self.leaves(grid.corners)).cut(
            segments
        )

    def leaves(self, points: Sequence[int]) -> np.ndarray:
        """Returns the numbers of the problem at each of `points`, of shape (points, numbers)."""
        if self._by_axis is None:
            return self._stated(points)
        return self._combined(self._by_axis, points)

    def _stated(self, points: Sequence[int]) -> np.ndarray:
        """Returns the leaves by building the problem at each point, which is slow."""
        return np.array([self._leaves_at(int(point)) for point in points])

    def _combined(self, lines: list[np.ndarray], points: Sequence[int]) -> np.ndarray:
        """Returns the leaves of point 0, with the changes that each axis makes."""
        first = self._stated([0])
        rows = first
        for line, index in zip(lines, self._grid.indices(np.array(points, int)), strict=True):
            rows = np.where(line[index] == first, rows, line[index])
        return rows

    @functools.cached_property
    def _by_axis(self) -> list[np.ndarray] | None:
        """The leaves along each axis from point 0, or None if they cannot be combined.

        They can be if no leaf depends on two axes, and the combination is right at the corners.
        That spares building the problem at every point.
        """
        grid = self._grid
        if len(grid.shape) < 2:
            return None
        axes = zip(grid.strides, grid.shape, strict=True)
        lines = [self._stated(range(0, stride * count, stride)) for stride, count in axes]
        on_several_axes = np.sum([np.any(line != line[0], axis=0) for line in lines], axis=0) > 1
        corners_agree = np.array_equal(
            self._combined(lines, grid.corners), self._stated(grid.corners)
        )
        return lines if corners_agree and not on_several_axes.any() else None


def changes_at(problem: Problem, grid: Grid, point: int) -> dict[str, object]:
    """Returns the arguments of `replace` that give the problem at `point`."""
    changes: dict[str, object] = dict(grid.values(point))
    if isinstance(problem, Transfer):
        for name in changes.keys() & DATE_KEYS:
            changes[name] = Parsed(changes[name])
    return changes


def member(problem: Problem, grid: Grid, point: int) -> Problem:
    """Returns `problem` with the values that the grid has at `point`."""
    return changed(problem, changes_at(problem, grid, point))
