"""Moves the dates of roots downhill, which Newton's method alone does not: it also finds maxima."""

from typing import NamedTuple

import numpy as np

from ..solvers import presets
from .batch import ProblemBatch

_ROUNDS = 16
_FIRST_REACH, _LEAST_REACH = 0.06, 2e-3  # Of a typical leg's duration.
_SLACK = 1e-2  # The cost that is reported leaves out the barrier, so it may rise a little.


class Rows(NamedTuple):
    """Roots, each with the parameters of the problem that it solves."""

    x: np.ndarray
    parameters: np.ndarray
    members: np.ndarray
    cost: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(field[rows] for field in self))


class Dates:
    """Confines the dates of a batch of missions to boxes within their bounds."""

    def __init__(self, batch: ProblemBatch, deadline: float, *, exact: bool = False) -> None:
        """`exact` is for roots that are too sensitive for loose flights."""
        self._exact = exact
        self.batch, self.deadline, layout = batch, deadline, batch.shooter.layout
        self.places = layout.build(np.arange(layout.size))  # Each leaf holds its own columns.
        self.places = self.places.whole if batch.segments > 1 else self.places
        calendar = self.places.calendar
        free = np.flatnonzero(calendar.free)
        self._low, self._high = calendar.low[free], calendar.high[free]
        self._columns = self.places.whole.head_count + np.arange(free.size)

    def of(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.clip(x[:, self._columns], parameters[:, self._low], parameters[:, self._high])

    def boxed(self, rows: Rows, reach: np.ndarray | float) -> np.ndarray:
        """Parameters whose bounds are within `reach` of the rows' dates."""
        here, stated = self.of(rows.x, rows.parameters), self.batch.rows[rows.members]
        parameters, reach = rows.parameters.copy(), np.reshape(reach, (-1, 1))
        parameters[:, self._low] = np.maximum(stated[:, self._low], here - reach)
        parameters[:, self._high] = np.minimum(stated[:, self._high], here + reach)
        return parameters

    def solved(
        self, x: np.ndarray, parameters: np.ndarray, members: np.ndarray, *, near: bool
    ) -> Rows:
        """The cost is infinite where there is no root."""
        batch = self.batch
        settings = presets.wide(batch.cycles)._replace(target=1e-5, acceptable=1e-4, tolerance=1e-7)
        if self._exact:
            settings = presets.corrector(batch.cycles)._replace(tolerance=1e-11, iterations=24)
        elif near:
            settings = settings._replace(damping=1e-2, iterations=24, patience=8, progress=0.8)
        else:
            settings = settings._replace(iterations=50, progress=0.9)
        roots = batch.shooter.solve(x, parameters, settings, self.deadline)
        cost, good = np.full(len(x), np.inf), roots.converged
        flown = batch.shooter.assess(roots.x[good], parameters[good], settings)
        cost[good] = np.where(flown.status == 0, flown.summary.cost, np.inf)
        return Rows(roots.x, parameters, members, cost)

    def pinned(self, guesses: np.ndarray, parameters: np.ndarray, members: np.ndarray) -> Rows:
        """Roots at the dates of the guesses."""
        rows = Rows(guesses.copy(), parameters, members, np.zeros(len(guesses)))
        parameters = self.boxed(rows, 0.0)
        rows.x[:, self._columns] = parameters[:, self._low]
        return self.solved(rows.x, parameters, members, near=False)

    def _is_confined(self, rows: Rows) -> np.ndarray:
        stated = self.batch.rows[rows.members]
        return np.any(self.of(rows.x, rows.parameters) != self.of(rows.x, stated), axis=1)

    def downhill(self, rows: Rows) -> Rows:
        """Each round solves the problem in a box about the last dates, until no side is active."""
        rows, reach = rows.take(np.arange(len(rows.x))), np.full(len(rows.x), _FIRST_REACH)
        reach /= 8 if self._exact else 1
        for _ in range(_ROUNDS * (4 if self._exact else 1)):
            live = np.flatnonzero(
                self._is_confined(rows) & (reach > _LEAST_REACH / (20 if self._exact else 1))
            )
            if not live.size:
                break
            now = rows.take(live)
            found = self.solved(now.x, self.boxed(now, reach[live]), now.members, near=True)
            better = found.cost < now.cost + _SLACK * np.abs(now.cost)
            for field, values in zip(rows, found, strict=True):
                field[live[better]] = values[better]
            reach[live] *= np.where(better, 1.4, 0.3)
        return rows

    def best(self, rows: Rows, count: int, apart: float = 0.0) -> Rows:
        """Of each member, leaving out any that repeats a better one, or is within `apart` of it."""
        dates, kept = self.of(rows.x, rows.parameters), []
        for member in np.unique(rows.members):
            own = np.flatnonzero((rows.members == member) & np.isfinite(rows.cost))
            own = own[np.argsort(rows.cost[own], kind="stable")]
            for _ in range(count):
                if own.size:
                    kept.append(own[0])
                    near = np.all(np.abs(dates[own] - dates[own[0]]) <= max(apart, 1e-2), axis=1)
                    same = rows.cost[own] <= rows.cost[own[0]] + 1e-3 * np.abs(rows.cost[own[0]])
                    own = own[~(near & (same | bool(apart and dates.size)))]
        return rows.take(np.array(kept, int))
