"""Fills an atlas with verified optima, and says why a point has none."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..flow.parameters import Layout
from ..solvers.solution import Solution
from ..waist import Problem
from . import moves
from .atlas import Atlas, Root
from .checkpoint import Columns, digest
from .grid import Grid
from .options import Options
from .runner import Chunk
from .search import search
from .sheet import Sheet, member
from .solution_table import columns_of, solution_at
from .trials import Attempt

CONVERGED, INFEASIBLE, NOT_FOUND = STATUSES = ("converged", "infeasible", "not_found")

_MOST_SEARCHED_POINTS, _LEAST_GUESSES_EACH, _GUESSES_AT_ONCE = 64, 32, 2048
_MOST_FULL_SEARCHES, _MOST_FAILED_SEARCHES = 8, 2
_MOST_RESTRUCTURINGS = 8


def _whole_search(
    guesses: int | None, seed: int, smoothing: float, backend: str, problem: Problem
) -> Columns:
    """The solutions, each with its place among the problem's formulations."""
    found = search(problem, guesses=guesses, seed=seed, smoothing=smoothing, backend=backend)
    layouts = [Layout.of(formulation) for formulation in problem.formulations()]
    places = [layouts.index(Layout.of(one.problem)) for one in found.solutions]
    return columns_of(found.solutions) | {"formulation": np.array(places, int)}


class Chart:
    """The optima of `problem` over `grid`. `fill` finds them."""

    def __init__(
        self, problem: Problem, grid: Grid, options: Options, *, keep: int, whole_branches: bool
    ) -> None:
        self.problem, self.grid, self.options = problem, grid, options
        self.atlas = Atlas(
            grid,
            options.runner,
            options.progress,
            backend=options.backend,
            goal=options.smoothing,
            keep=keep,
            whole_branches=whole_branches,
        )
        # The longest flight has the most need of good coordinates.
        sizes = zip(grid.axes, grid.shape, strict=True)
        typical = grid.point([n - 1 if name == "duration" else n // 2 for name, n in sizes])
        self._sheet: Sheet = self.atlas.sheet(member(problem, grid, typical).formulations()[0])
        self._attempt = Attempt.of(self._sheet.family.formulation, options.backend)
        self._usual_guesses = self._attempt.usual_guesses
        self._drawn = 0
        self._restructured: set[Root] = set()
        self.fastest: Chart | None = None  # Over the grid without its durations.

    @property
    def backend(self) -> str:
        return self._sheet.family.shooter.backend

    def best(self, point: int) -> Solution | None:
        return next((root.solution for root in self.atlas.standing(point)), None)

    def _search_together(self, points: np.ndarray) -> None:
        """One batch of guesses, shared among some of `points`."""
        if not points.size or not self._attempt.samplers:
            return
        atlas, sheet, options = self.atlas, self._sheet, self.options
        total = options.guesses or self._usual_guesses
        most = int(np.clip(total // _LEAST_GUESSES_EACH, 1, _MOST_SEARCHED_POINTS))
        chosen = sorted(self.grid.spread(points, most))
        each = total // len(chosen)
        if options.guesses is None:
            each = min(each, max(total // 4, _LEAST_GUESSES_EACH))
        chosen *= -(-each // _GUESSES_AT_ONCE)  # A point with many guesses takes several turns.
        each = min(each, total // len(chosen))
        size = max(_GUESSES_AT_ONCE // each, 1)
        batches = [chosen[at : at + size] for at in range(0, len(chosen), size)]
        before, self._drawn = self._drawn, self._drawn + each * len(chosen)
        chunks = (
            atlas.chunk(
                moves.search_members,
                sheet,
                sheet.leaves(batch),
                before + each * (size * index + np.arange(len(batch))),
                each,
                options.seed,
                atlas.keep,
            )
            for index, batch in enumerate(batches)
        )
        options.progress("guesses", 0, each * len(chosen))
        for index, found in enumerate(options.runner.map(chunks)):
            atlas.add_all(sheet, batches[index], found)
            options.progress(
                "guesses", each * (size * index + len(batches[index])), each * len(chosen)
            )

    def _search_alone(self, problem: Problem, point: int, guesses: int | None) -> None:
        """A whole `search`, which has starters and can escalate."""
        options, atlas = self.options, self.atlas
        options.progress("searching one point in depth", 0, 1)
        settings = (guesses, options.seed, options.smoothing, options.backend)
        run = functools.partial(_whole_search, *settings)
        (found,) = options.runner.map(
            [Chunk(f"search-{digest((problem, settings))}", run, problem)]
        )
        formulations = problem.formulations()
        for row, index in enumerate(found["formulation"][: atlas.keep]):
            sheet = atlas.sheet(formulations[index], int(found["segments"][row]))
            one = solution_at(found, row, sheet.problem(point))
            root = atlas.add(sheet, point, one.unknowns, one.cost, one.status)
            if root and root.sheet is sheet:
                root.solution, root.status = one, one.status  # The search has verified it.

    def _restructure(self) -> bool:
        """Try the patterns of arcs that the best root at a point, or a refused one, asks for."""
        atlas, asked = self.atlas, []
        if type(self.problem).restructured is Problem.restructured:
            return False
        for point, roots in enumerate(atlas.roots):
            best = atlas.standing(point)[:1]
            leading = roots[: roots.index(best[0]) + 1] if best else roots
            asked += [root for root in leading if root not in self._restructured]
        self._restructured.update(asked)
        atlas.verify([root for root in asked if root.solution is None])
        rows: dict[Sheet, list[tuple[int, np.ndarray]]] = {}
        for root in asked:
            assert root.solution is not None
            for other, guesses in root.solution.problem.restructured(root.solution):
                own = rows.setdefault(atlas.sheet(other), [])
                own += [(root.point, guess) for guess in np.atleast_2d(guesses)]
        for sheet, own in rows.items():
            points, x = [point for point, _ in own], np.array([guess for _, guess in own])
            chunk = atlas.chunk(moves.descend, sheet, x, sheet.leaves(points))
            atlas.add_all(sheet, points, *self.options.runner.map([chunk]))
        return bool(rows)

    def _unverified(self) -> list[Root]:
        """Of the roots that would be reported."""
        count = None if self.atlas.whole_branches else 1
        reported = (self.atlas.standing(point)[:count] for point in range(self.grid.size))
        return [root for roots in reported for root in roots if root.solution is None]

    def _spread(self) -> None:
        """A step to a point under the minimum time fails slowly, so that time is found first."""
        self.atlas.spread()
        if not self._solved().all():
            self.bound_durations()
        while self.atlas.force(self.statuses() == INFEASIBLE):
            self.atlas.spread()

    def _settle(self) -> None:
        for left in reversed(range(_MOST_RESTRUCTURINGS + 1)):
            self._spread()
            while roots := self._unverified():
                self.atlas.verify(roots)
                self._spread()
            if not (left and self._restructure()):
                return

    def _solved(self) -> np.ndarray:
        return np.array([bool(self.atlas.standing(point)) for point in range(self.grid.size)])

    def bound_durations(self) -> None:
        """Chart the minimum time, if the problem has one."""
        longest = member(self.problem, self.grid, self.grid.size - 1)
        quickest = longest.fastest()
        if self.fastest is None and quickest is not None and longest.fixed_duration() is not None:
            rest = Grid({name: axis for name, axis in self.grid.axes.items() if name != "duration"})
            self.fastest = chart_fastest(quickest, rest, self.options)

    def least_durations(self) -> np.ndarray:
        """At each point; NaN where none was found, or where a solution is faster still."""
        if self.fastest is None:
            return np.full(self.grid.shape, np.nan)
        found = map(self.fastest.best, range(self.fastest.grid.size))
        least = np.array([np.nan if one is None else float(one.duration) for one in found])
        names = list(self.grid.axes)
        along = tuple(axis for axis, name in enumerate(names) if name == "duration")
        least = np.expand_dims(least.reshape(self.fastest.grid.shape), along)
        beaten = self._solved().reshape(self.grid.shape) & (self._durations() < least * (1 - 1e-9))
        least = np.where(beaten.any(axis=along, keepdims=True), np.nan, least)
        return np.broadcast_to(least, self.grid.shape)

    def _durations(self) -> Any:
        if "duration" not in self.grid.axes:
            fixed = self.problem.fixed_duration()
            return np.nan if fixed is None else float(fixed)
        shape = [-1 if name == "duration" else 1 for name in self.grid.axes]
        return self.grid.axes["duration"].reshape(shape)

    def statuses(self) -> np.ndarray:
        """One of `STATUSES` for each point, in one row."""
        too_short = np.ravel(self._durations() < self.least_durations())
        return np.where(self._solved(), CONVERGED, np.where(too_short, INFEASIBLE, NOT_FOUND))

    def _holes(self) -> np.ndarray:
        return np.flatnonzero(self.statuses() == NOT_FOUND)

    def fill(self) -> "Chart":
        grid = self.grid
        self._search_together(np.arange(grid.size))
        self.atlas.spread()
        few = max(self._usual_guesses // 16, _LEAST_GUESSES_EACH)
        for point in grid.spread(np.flatnonzero(self._solved()), 1):
            self._search_alone(self._sheet.problem(point), point, few)
        self._settle()
        if self._solved().any():
            self._search_together(self._holes())
            self._settle()
        failed: list[int] = []
        for _ in range(_MOST_FULL_SEARCHES):
            holes = np.setdiff1d(self._holes(), failed)
            if not holes.size or len(failed) == _MOST_FAILED_SEARCHES:
                break
            point = grid.spread(holes, len(failed) + 1)[-1]
            self._search_alone(member(self.problem, grid, point), point, None)
            self._settle()
            failed += [] if self.atlas.standing(point) else [point]
        return self


def chart_fastest(quickest: Problem, grid: Grid, options: Options) -> Chart:
    def progress(stage: str, done: int, total: int) -> None:
        options.progress(f"minimum time: {stage}", done, total)

    exact = dataclasses.replace(options, smoothing=0.0, progress=progress)
    return Chart(quickest, grid, exact, keep=2, whole_branches=False).fill()
