"""Takes roots of a smoothed problem down to the exact control."""

import functools
import math
import time
from collections.abc import Iterable

import numpy as np

from ..status import Status
from . import presets
from .continuation import StepControl, natural
from .newton import NewtonSettings, Roots
from .shooting import Shooter
from .switch_times import Scheduled, applies_to, through_schedules

_FACTOR = 0.03  # The fall in smoothing between attempts at the goal.
_MOST_STAGES, _MOST_PATIENT = 5, 8
_NEAR = 0.03
PATIENT_SHARES = np.logspace(0, -7, 15)


def _between(
    high: np.ndarray, low: np.ndarray, rows: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """Geometric in the smoothing, which is the only parameter that differs."""
    ratio = np.divide(low, high, out=np.ones_like(low), where=low < high)
    return high[rows] * ratio[rows] ** fraction[:, None]


def ranks_within(owners: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it have the same owner."""
    order = np.argsort(owners, kind="stable")
    return (np.arange(order.size) - np.searchsorted(owners[order], owners[order]))[order.argsort()]


def by_levels(
    shooter: Shooter,
    x: np.ndarray,
    smoothed: np.ndarray,
    exact: np.ndarray,
    shares: Iterable[float],
    settings: NewtonSettings,
    deadline: float = math.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Descents with less and less of the smoothing: the rows that ended near a root, and where.

    A level need only come near its root, so this passes where continuation cannot.
    """
    rows = np.arange(len(x))
    for share in (*(() if np.array_equal(exact, smoothed) else shares), 0.0):
        roots = shooter.solve(x, (exact + share * (smoothed - exact))[rows], settings, deadline)
        near = roots.residual <= (_NEAR if share else 1e-4)
        rows, x = rows[near], roots.x[near]
    return rows, x


def sharpen(
    shooter: Shooter,
    roots: np.ndarray,
    parameters: np.ndarray,
    cycles: float,
    *,
    goal: float = 0.0,
    owners: np.ndarray | None = None,
    deadline: float = math.inf,
) -> tuple[Roots, dict[int, Scheduled]]:
    """Roots at the smoothing `goal`, polished, from loose `roots` at the smoothing in `parameters`.

    Each stage lowers the smoothing by continuation and then tries the goal itself: directly,
    and failing that with the switch times as unknowns. Roots found that way are also returned
    with their schedules, by row, since some are too sensitive to be polished in one segment.
    `owners` labels the problem of each row, if they are not all to count as one.
    """
    count, polish = len(roots), presets.polish(cycles)
    first = parameters = np.broadcast_to(parameters, (count, shooter.layout.size)).copy()
    smoothing = shooter.smoothing_of(parameters)
    final = shooter.with_smoothing(parameters, np.asarray(goal))
    if not np.any(smoothing > goal):
        return shooter.solve(roots, final, polish, deadline), {}
    corrector = presets.corrector(cycles)
    leap = corrector._replace(iterations=50, damping=1e-3, patience=12, progress=0.9)
    result = Roots.unsolved(roots, Status.NOT_SHARPENED)
    x, live = roots.copy(), np.arange(count)
    scheduled: dict[int, Scheduled] = {}

    def finish(members: np.ndarray, guesses: np.ndarray) -> None:
        exact = shooter.solve(guesses, final[members], polish, deadline)
        result.put(members[exact.converged], exact.take(exact.converged))

    for _ in range(_MOST_STAGES):
        if not live.size or time.monotonic() > deadline:
            break
        smoothing = np.maximum(_FACTOR * smoothing, goal)
        lower = shooter.with_smoothing(parameters, smoothing)
        path = functools.partial(_between, parameters[live], lower[live])
        track = natural(shooter, x[live], path, corrector, StepControl(least=0.01), deadline)
        x[live], parameters, reached = track.x, lower, path(np.arange(live.size), track.fraction)
        # Past a fold the branch is gone, but a free descent often finds its neighbour.
        stuck = live[~track.arrived]
        leapt = shooter.solve(x[stuck], parameters[stuck], leap, deadline)
        x[stuck] = leapt.x

        near = shooter.solve(x[live], final[live], leap, deadline)
        finish(live[near.converged], near.x[near.converged])
        left = ~result.converged[live]
        if left.any() and goal == 0 and applies_to(shooter, cycles):
            ends = (reached[left], final[live[left]])
            found = through_schedules(shooter, track.x[left], *ends, cycles, deadline)
            members = live[left][list(found)]
            scheduled |= zip(members.tolist(), found.values(), strict=True)
            finish(members, np.reshape([root.x for root in found.values()], (-1, x.shape[1])))
        ended = [*stuck[~leapt.converged], *scheduled]
        live = np.setdiff1d(live[~result.converged[live]], ended)
    # A nearly singular arc defeats all of that. It is slow to descend, so only as a last resort.
    owners = np.zeros(count, int) if owners is None else owners
    lost = np.flatnonzero(~np.isin(owners, owners[[*np.flatnonzero(result.converged), *scheduled]]))
    lost = lost[ranks_within(owners[lost]) < _MOST_PATIENT]
    if lost.size:
        levels = (PATIENT_SHARES, presets.patient(cycles), deadline)
        rows, x = by_levels(shooter, roots[lost], first[lost], final[lost], *levels)
        finish(lost[rows], x)
    return result, scheduled
