"""From a guess to the root near it, for a batch in NumPy.

Each member tries Newton's method, then continuation from the problem that its guess solves, then
both again under strong smoothing. `pure_homing` does the same without leaving JAX.
"""

import functools
from typing import Any

import numpy as np

from ..status import Status
from . import efforts
from .base import Solver
from .continuation import Track, natural
from .family import Family
from .least_squares import Roots
from .sharpening import sharpen
from .shooting import Shooter

NEARLY = 1e-4  # Loose flights of a sensitive problem may not get nearer to a root than this.
FIRST_STEP, LEAST_STEP, MOST_STEPS = 0.35, 2e-3, 60
LARGEST_CLASS = 2.0**17


def cycle_class(cycles: Any, xp: Any = np) -> Any:
    """Cycles rounded up to a power of two, so that members of a batch can share an effort."""
    rounded = 2.0 ** xp.ceil(xp.log2(xp.maximum(cycles, 1.0)))
    return xp.where(rounded <= LARGEST_CLASS, rounded, 1.0)  # An absurd problem fails quickly.


class _Homing:
    def __init__(
        self,
        family: Family,
        shooter: Shooter,
        goals: np.ndarray,
        guesses: np.ndarray,
        cycles: float,
    ) -> None:
        self.family, self.shooter, self.goals, self.cycles = family, shooter, goals, cycles
        self.parameters, self.hints = family.reduce_rows(shooter, goals)
        count = len(goals)
        self.guesses = guesses
        self.roots = Roots(
            guesses.copy(), np.full(count, np.nan), np.zeros(count, int), np.ones(count, int)
        )

    def _keep(self, rows: np.ndarray, found: Roots) -> None:
        for field, values in zip(self.roots, found, strict=True):
            field[rows] = values

    def _polish(self, rows: np.ndarray, x: np.ndarray) -> None:
        effort = efforts.polish(self.cycles)
        self._keep(rows, self.shooter.solve(x, self.parameters[rows], effort))

    def _finish(self, rows: np.ndarray, loose: Roots) -> None:
        self._keep(rows, loose)
        near = loose.converged | (loose.residual < NEARLY)
        self._polish(rows[near], loose.x[near])

    def directly(self, solver: Solver | None) -> None:
        if solver is None:
            effort = efforts.corrector(self.cycles)
            loose = self.shooter.solve(self.guesses, self.parameters, effort)
        else:
            effort = efforts.wide(self.cycles)
            loose = solver.roots(self.shooter, self.guesses, self.parameters[0], effort)
        self._finish(np.arange(len(self.goals)), loose)

    def _follow(self, x: np.ndarray, origins: np.ndarray, goals: np.ndarray) -> Track:
        def path(members: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            vectors = goals[members] + (1 - fractions[:, None]) * (origins - goals)[members]
            return self.family.reduce_rows(self.shooter, vectors)[0]

        steps: Any = {"first_step": FIRST_STEP, "least_step": LEAST_STEP, "most_steps": MOST_STEPS}
        return natural(self.shooter, x, path, efforts.corrector(self.cycles), **steps)

    def by_continuation(self, origins: np.ndarray) -> None:
        rows = np.flatnonzero(~self.roots.converged & _apart(origins, self.goals))
        track = self._follow(self.guesses[rows], origins[rows], self.goals[rows])
        self._polish(rows[track.arrived], track.x[track.arrived])

    def _descend(self, x: np.ndarray, vectors: np.ndarray) -> tuple[Roots, np.ndarray]:
        parameters = self.family.reduce_rows(self.shooter, vectors)[0]
        return self.shooter.solve(x, parameters, efforts.wide(self.cycles)), parameters

    def by_descent(self, origins: np.ndarray) -> None:
        """Under smoothing, arcs can come and go along the way from the origin."""
        rows = np.flatnonzero(~self.roots.converged)
        x, origins, goals = self.guesses[rows], origins[rows], self.goals[rows]
        smoothable = self.hints.smoothing[rows] > goals[:, -1]
        origins[:, -1] = goals[:, -1] = np.maximum(self.hints.smoothing[rows], goals[:, -1])
        far = smoothable & _apart(origins, goals)
        start = self._descend(x[far], origins[far])[0].x
        x[far] = self._follow(start, origins[far], goals[far]).x
        loose, parameters = self._descend(x, goals)
        self._finish(rows[~smoothable], Roots(*(field[~smoothable] for field in loose)))
        good = smoothable & loose.converged
        for goal in np.unique(self.goals[rows[good], -1]):
            alike = np.flatnonzero(good & (self.goals[rows, -1] == goal))
            sharpened = functools.partial(sharpen, self.shooter, cycles=self.cycles, goal=goal)
            sharp, _ = sharpened(loose.x[alike], parameters[alike])
            self._keep(rows[alike], sharp)
            # Sharpening spares its last resort when others succeed, but here each stands alone.
            for one in alike[~sharp.converged, None] if alike.size > 1 else ():
                self._keep(rows[one], sharpened(loose.x[one], parameters[one])[0])


def _apart(origins: np.ndarray, goals: np.ndarray) -> np.ndarray:
    distance = np.abs(origins - goals).sum(axis=1)
    return (distance > 0) & (distance < np.inf)


def home(
    family: Family,
    shooter: Shooter,
    goals: np.ndarray,
    origins: np.ndarray,
    guesses: np.ndarray,
    solver: Solver | None = None,
) -> tuple[Roots, np.ndarray]:
    """Polished roots of the `goals`, and the ends of their flights. A `solver` acts alone."""
    classes = cycle_class(family.reduce_rows(shooter, goals)[1].cycles)
    parts = []
    for cycles in np.unique(classes):
        rows = np.flatnonzero(classes == cycles)
        homing = _Homing(family, shooter, goals[rows], guesses[rows], cycles)
        homing.directly(solver)
        if solver is None and not homing.roots.converged.all():
            homing.by_continuation(origins[rows])
            homing.by_descent(origins[rows])
        roots = homing.roots
        x = np.where(roots.converged[:, None], roots.x, np.nan)
        flown = shooter.assess(x, homing.parameters, efforts.polish(cycles))
        status = np.where(roots.status == Status.SUCCESS, flown.status, roots.status)
        parts.append((rows, *roots._replace(status=status), flown.end))
    rows, *fields = map(np.concatenate, zip(*parts, strict=True))
    *found, ends = (field[np.argsort(rows)] for field in fields)
    return Roots(*found), ends
