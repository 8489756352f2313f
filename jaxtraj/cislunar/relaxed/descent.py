"""Lowers the cost of a batch of paths by moving their nodes.

Shooting loses its way on a long three-body flight. Here any path is allowed, at the price of the
thrust that it takes, so every step is a descent and every guess ends near a local optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...effort import must_stop, spend
from . import path_cost
from .path_cost import Loss, Slopes

_PIECE_WORK = 80_000  # Of one iteration, for each piece of a path.
_CHECK_EVERY = 8


class Paths(NamedTuple):
    """One row a path."""

    nodes: np.ndarray  # (paths, nodes, 6)
    shared: np.ndarray  # The logarithm of the step in regularised time, then the free numbers.
    acceleration: np.ndarray  # At full throttle, on each piece.

    @property
    def pieces(self) -> np.ndarray:
        step = np.broadcast_to(self.shared[:, None, :1], (*self.acceleration.shape, 1))
        return np.concatenate([self.nodes[:, :-1], self.nodes[:, 1:], step], axis=2)


def taken(batch: Any, rows: Any) -> Any:
    return type(batch)(*(field[rows] for field in batch))


class _Newton:
    """Damped Gauss-Newton steps. The inner nodes give a band, which the shared numbers border."""

    def __init__(self, slopes: Slopes, ends: np.ndarray, damping: np.ndarray, timed: bool) -> None:
        from scipy.linalg.lapack import dpbtrf

        self._slopes, self._ends = slopes, ends
        count, width = len(ends), 1 + ends.shape[-1]
        band = slopes.band[:, 1:, :6] + slopes.band[:, :-1, 6:]
        band[:, -1] *= np.add.outer(np.arange(6), np.arange(12)) < 6
        band[..., 0] *= 1 + damping[:, None, None]
        self._factors = [dpbtrf(own.reshape(-1, 12).T, lower=1, overwrite_ab=1)[0] for own in band]

        still = np.zeros((count, 6 * band.shape[1]))
        columns = [self.pulled(self.response(still, np.tile(e, (count, 1)))) for e in np.eye(width)]
        columns += [self._gathered(slopes.time_gradient)] * timed
        self._border = np.stack([column[0] for column in columns], axis=2)
        corner = np.zeros((count, len(columns), len(columns)))
        corner[:, :width] = np.stack([column[1] for column in columns], axis=2)
        corner[:, width:, :width] = corner[:, :width, width:].swapaxes(1, 2)
        diagonal = np.arange(width)
        corner[:, diagonal, diagonal] *= 1 + damping[:, None]
        corner[:, diagonal, diagonal] += 1e-9
        self._solved = self._solve(self._border)
        schur = np.nan_to_num(corner - self._border.swapaxes(1, 2) @ self._solved, False, 0, 0, 0)
        singular = ~(np.abs(np.linalg.det(schur)) > 0)
        self._schur = np.where(singular[:, None, None], np.eye(len(columns)), schur)

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpbtrs

        pairs = zip(self._factors, columns, strict=True)
        return np.array([dpbtrs(factor, own, lower=1)[0] for factor, own in pairs])

    def _gathered(self, by_piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A gradient in each piece's numbers, as one in the inner nodes and the shared numbers."""
        inner = (by_piece[:, 1:, :6] + by_piece[:, :-1, 6:12]).reshape(len(by_piece), -1)
        at_ends = np.concatenate([by_piece[:, 0, :6], by_piece[:, -1, 6:12]], axis=1)
        free = np.einsum("bi,bij->bj", at_ends, self._ends)
        return inner, np.column_stack([by_piece[..., 12].sum(axis=1), free])

    def pulled(self, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._gathered(np.einsum("bki,bkij->bkj", weighted, self._slopes.jacobian))

    def response(self, inner: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The linear change in the weighted throttles."""
        at_ends = np.einsum("bij,bj->bi", self._ends, shared[:, 1:])
        nodes = np.hstack([at_ends[:, :6], inner, at_ends[:, 6:]]).reshape(len(inner), -1, 6)
        change = Paths(nodes, shared, nodes[:, 1:, 0]).pieces
        return np.einsum("bkij,bkj->bki", self._slopes.jacobian, change)

    def step(self, inner: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Against a gradient, with no change of duration if that is fixed."""
        first, width = self._solve(inner), shared.shape[1]
        rest = -np.einsum("bi,bij->bj", first, self._border)
        rest[:, :width] += shared
        rest = np.linalg.solve(self._schur, rest[..., None])
        return (self._solved @ rest)[..., 0] - first, -rest[:, :width, 0]

    def descent(self) -> tuple[np.ndarray, np.ndarray]:
        return self.step(*self._gathered(self._slopes.gradient))


@dataclass(frozen=True)
class Relaxation:
    """`ends` takes rows of free numbers, and returns both end states and their Jacobian."""

    mu: float
    ends: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    duration: float | None
    deadline: float

    def fitted(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """The paths with their ends in place and their durations right, and the ends' Jacobian."""
        ends, jacobian = self.ends(paths.shared[:, 1:])
        paths.nodes[:, 0], paths.nodes[:, -1] = ends[:, :6], ends[:, 6:]
        if self.duration is not None:
            total = path_cost.piece_time(paths.pieces, self.mu).sum(axis=1)
            paths.shared[:, 0] += np.log(self.duration / total)
        return paths, jacobian

    def values(self, paths: Paths, loss: Loss) -> path_cost.Values:
        return path_cost.values(paths.pieces, paths.acceleration, self.mu, loss)

    def slopes(self, paths: Paths, loss: Loss) -> Slopes:
        return path_cost.slopes(paths.pieces, paths.acceleration, self.mu, loss)

    def _moved(self, paths: Paths, inner: np.ndarray, shared: np.ndarray) -> tuple[Paths, Any]:
        nodes = paths.nodes.copy()
        nodes[:, 1:-1] += inner.reshape(len(nodes), -1, 6)
        return self.fitted(Paths(nodes, paths.shared + shared, paths.acceleration))

    def descend(
        self,
        paths: Paths,
        loss: Loss,
        iterations: int,
        progress: float,
        least_damping: float = 1e-13,
    ) -> Paths:
        """A path rests once a few iterations lower its cost by less than the share `progress`."""
        paths, ends = self.fitted(Paths(*map(np.copy, paths)))
        values = self.values(paths, loss)
        damping, mark = np.full(len(ends), 1e-4), values.cost.sum(axis=1)
        live = np.flatnonzero(np.isfinite(mark))
        for iteration in range(1, iterations + 1):
            if not live.size or must_stop(self.deadline):
                break
            now = taken(paths, live)
            spend(_PIECE_WORK * live.size * paths.acceleration.shape[1])
            slopes = self.slopes(now, loss)
            newton = _Newton(slopes, ends[live], damping[live], self.duration is not None)
            step = newton.descent()
            # A second solve removes the thrust that the step's curvature would add.
            change = self.values(self._moved(now, *step)[0], loss).throttle - values.throttle[live]
            linear = newton.response(*step)
            error = (
                np.einsum("bkgij,bkgj->bkgi", slopes.root, change).reshape(linear.shape) - linear
            )
            correction = newton.step(*newton.pulled(error))
            trial, moved_ends = self._moved(now, step[0] + correction[0], step[1] + correction[1])
            found = self.values(trial, loss)
            better = found.cost.sum(axis=1) < values.cost[live].sum(axis=1)
            for kept, new in zip(
                (*paths, *values, ends), (*trial, *found, moved_ends), strict=True
            ):
                kept[live[better]] = new[better]
            damping[live] = np.clip(damping[live] * np.where(better, 0.3, 6.0), least_damping, 1e3)
            if iteration % _CHECK_EVERY == 0:
                cost = values.cost.sum(axis=1)
                live, mark = live[cost[live] < (1 - progress) * mark[live]], cost
        return paths
