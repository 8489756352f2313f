"""Shooting on legs whose starts all follow from the unknowns, so that they fly in one batch."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..boundary_value import BoundaryValueProblem
from .newton import Evaluation, NewtonSettings
from .shooting import Shooter

_MOST_NUMBERS = 4_000_000  # In the rows of one call, so that they stay in the cache.


def _start_along(problem: BoundaryValueProblem, unknowns: Array, seed: Array) -> Any:
    return jax.jvp(problem.start, (unknowns,), (seed,))


def _residual_along(problem: BoundaryValueProblem, *given: Array) -> Any:
    return jax.jvp(problem.residual, given[:2], given[2:])


class LegShooter(Shooter):
    """Each column of a Jacobian is a row of work, which keeps the code small for many legs."""

    @property
    def is_small(self) -> bool:
        return True

    def evaluate(
        self,
        unknowns: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        threads: Any = None,
    ) -> Evaluation:
        count, width = unknowns.shape
        step = max(_MOST_NUMBERS // (width * (self.layout.size + 4 * width)), 1)
        parameters = np.broadcast_to(parameters, (count, self.layout.size))
        blocks = [
            self._evaluate(unknowns[at : at + step], parameters[at : at + step], settings, threads)
            for at in range(0, max(count, 1), step)
        ]
        return Evaluation(*map(np.concatenate, zip(*blocks, strict=True)))

    def _evaluate(
        self, unknowns: np.ndarray, parameters: np.ndarray, settings: NewtonSettings, threads: Any
    ) -> Evaluation:
        count, width = unknowns.shape
        shape = (count, width, *self.end_shape)
        own, x = (np.repeat(rows, width, axis=0) for rows in (parameters, unknowns))
        seeds = np.tile(np.eye(width), (count, 1))
        starts, moves = self.apply(_start_along, own, x, seeds)
        flown, status = self._fly(starts[::width], parameters, np.eye(self.size), settings, threads)
        ends = np.repeat(flown.states.reshape(count, *self.end_shape), width, axis=0)
        transitions = flown.tangents.reshape(count, self.segments, self.size, self.size)
        with np.errstate(all="ignore"):
            carried = (moves.reshape(shape).swapaxes(1, 2) @ transitions).swapaxes(1, 2)
        values, slopes = self.apply(
            _residual_along, own, x, ends, seeds, carried.reshape(ends.shape)
        )
        jacobian = slopes.reshape(count, width, self.residual_count).swapaxes(1, 2)
        return Evaluation(values[::width], jacobian, status)
