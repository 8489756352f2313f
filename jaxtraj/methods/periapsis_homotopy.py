"""Holds a least periapsis by a barrier, over any number of revolutions.

The exact optimum has a brief boundary arc on every low turn, too many to read from collocation.
A barrier is one more term of the Hamiltonian, so multiple shooting takes it at its usual cost.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..arcs.pattern import barrier_pattern, with_pattern
from ..dynamics.periapsis_barrier import FIRMNESS
from ..explore.batch import ProblemBatch
from ..flow.backends import Backend
from ..flow.parameters import flatten
from ..solvers import presets
from ..solvers.arc_shooting import scaled_roots
from ..solvers.continuation import StepControl, Track, natural
from ..solvers.multiple_shooting import split
from ..solvers.newton import NewtonSettings, Roots
from ..solvers.shooting import Shooter
from ..solvers.solution import Solution, certify

_WEIGHTS = (1e-2, 1e-3, 1e-4)  # Each is about the share of the cost that it adds.
_SOFTEST = 3e-3  # A firmness that the free optimum hardly feels.
_SEGMENTS = 32  # Beside a barrier, errors grow as exp(1 / sqrt(weight)) over the flight.
_STEPS = StepControl(first=0.2, least=2e-3, most=60, largest=0.5)


@dataclass(frozen=True)
class _Scaled:
    """Time and longitude reach thousands, and their gaps would drown out those of the orbit."""

    shooter: Shooter

    def solve(
        self, guesses: np.ndarray, parameters: np.ndarray, settings: NewtonSettings, deadline: float
    ) -> Roots:
        own, nodes = np.split(np.abs(guesses), [self.shooter.example.whole.unknown_count], axis=1)
        most = nodes.reshape(len(nodes), -1, self.shooter.size).max(axis=1)
        sizes = np.maximum(np.hstack([own, np.tile(most, _SEGMENTS - 1)]), 1.0)
        return scaled_roots(self.shooter, guesses, sizes, parameters, settings, deadline)


def _numbers(problem: Any) -> tuple[Array, Array]:
    return problem.whole.flow.barrier.weight, problem.whole.flow.barrier.firmness


def _continued(
    batch: ProblemBatch, x: np.ndarray, weight: float, firmness: float, deadline: float
) -> Track:
    """To the batch's own barrier, from a root at these numbers. Roots are linear in the weight."""
    goal = batch.shooter.layout.build(batch.final_rows[0])

    def path(_: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        weights = weight + fractions * (float(_numbers(goal)[0]) - weight)
        pairs = zip(weights, firmness * (FIRMNESS / firmness) ** fractions, strict=True)
        return np.array([flatten(eqx.tree_at(_numbers, goal, pair)) for pair in pairs])

    settings = presets.corrector(batch.cycles)._replace(damping=1e-6, reach=0.1)
    return natural(_Scaled(batch.shooter), x, path, settings, _STEPS, deadline)


def held_off(free: Solution, backend: Backend, deadline: float, log: list[str]) -> Solution | None:
    """From an extremal that breaks the limit, the answer with the lightest barrier that verifies."""
    whole = ProblemBatch.of(free.problem, backend, float(free.smoothing))
    own, polish = free.unknowns[None, : whole.shooter.unknown_count], presets.polish(whole.cycles)
    x = split(whole.shooter, own, whole.final_rows[0], _SEGMENTS, polish)
    best, reached = None, (_WEIGHTS[0], _SOFTEST)
    for weight in _WEIGHTS:
        problem = with_pattern(free.problem, barrier_pattern(weight))
        batch = ProblemBatch.of(problem, backend, whole.goal).cut(_SEGMENTS)
        track, what = _continued(batch, x, *reached, deadline), f"a barrier of {weight:g}"
        if not track.arrived[0]:
            log.append(f"continuation to {what} on the periapsis stalled")
            break
        x, reached, parameters = track.x, (weight, FIRMNESS), batch.final_rows[0]
        near = _Scaled(batch.shooter).solve(x, parameters, polish, np.inf)
        roots = batch.shooter.solve(near.x, parameters, polish)
        (found,) = certify([problem], batch.shooter, roots, parameters, batch.cycles, in_lanes=True)
        log.append(f"shooting with {what} on the periapsis {found.status.explanation}")
        best = found if found.converged else best
    return best
