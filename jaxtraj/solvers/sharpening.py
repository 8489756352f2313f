"""Takes roots of a smoothed problem down to the exact control."""

import functools
import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..status import Status
from . import presets
from .continuation import ARCLENGTH, StepControl, arclength, at_fixed_fraction, start_at, trace
from .newton import NewtonSettings, Roots
from .shooting import Shooter
from .switch_times import Scheduled, applies_to, through_schedules

# The share of the first smoothing that is left at each attempt at the exact control.
_STAGES = (1e-2, 3e-4, 1e-5, 3e-7, 1e-8)
_DESCENT = StepControl(first=0.4, least=4e-3, most=100, largest=0.75, factors=(1.6, 1.0, 0.35))
_CHEAP_STAGES = 2  # Within one cycle, these cost less than shooting on switch times does.
_MOST_PATIENT = 8
_NEAR = 0.03
PATIENT_SHARES = np.logspace(0, -7, 15)


class Sharpened(NamedTuple):
    roots: Roots
    # By row, those found with their switch times. Some are too sensitive to polish in one segment.
    scheduled: dict[int, Scheduled]
    last_x: np.ndarray  # The least smoothed root that each row reached,
    last_parameters: np.ndarray  # and its problem.


def _between(
    high: np.ndarray, low: np.ndarray, rows: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """Roots are nearly linear in the smoothing, so a secant along this line predicts them well."""
    return low[rows] + (1 - fraction[:, None]) * (high - low)[rows]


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
) -> Sharpened:
    """Roots at the smoothing `goal`, polished, from loose `roots` at the smoothing in `parameters`.

    Each stage lowers the smoothing by continuation and then tries the goal itself: directly,
    and failing that with the switch times as unknowns.
    `owners` labels the problem of each row, if they are not all to count as one.
    """
    count, polish = len(roots), presets.polish(cycles)
    first = np.broadcast_to(parameters, (count, shooter.layout.size))
    final = shooter.with_smoothing(first, np.asarray(goal))
    if not np.any(shooter.smoothing_of(first) > goal):
        return Sharpened(shooter.solve(roots, final, polish, deadline), {}, roots, first)
    corrector = presets.corrector(cycles)
    leap = corrector._replace(iterations=50, damping=1e-3, patience=12, progress=0.9)
    result = Roots.unsolved(roots, Status.NOT_SHARPENED)
    curve, live = start_at(roots, _DESCENT.first), np.arange(count)
    last_x, last_parameters = roots.copy(), first.copy()
    scheduled: dict[int, Scheduled] = {}

    def finish(members: np.ndarray, guesses: np.ndarray) -> None:
        exact = shooter.solve(guesses, final[members], polish, deadline)
        result.put(members[exact.converged], exact.take(exact.converged))

    for stage, left in enumerate(_STAGES):
        if not live.size or time.monotonic() > deadline:
            break
        path, now = functools.partial(_between, first[live], final[live]), curve.take(live)
        correct = at_fixed_fraction(shooter, path, presets.descent(cycles, left), deadline)
        # A root that still crawls after the first stage has a nearly singular arc.
        control = _DESCENT._replace(left=left, most=_DESCENT.most // (4 if stage else 1))
        for _ in trace(now, correct, control, deadline):
            pass
        x, fraction = now.point[:, :-1].copy(), now.point[:, -1].copy()
        ahead = x + (1 - fraction[:, None]) * now.direction[:, :-1]
        last_x[live], last_parameters[live] = x, path(np.arange(live.size), fraction)
        # Past a fold the branch is gone, but a free descent often finds its neighbour.
        behind = np.flatnonzero(1 - fraction > left)
        stuck = behind[(now.step < _DESCENT.least * (1 - fraction))[behind] | (stage == 0)]
        level = np.full(stuck.size, 1 - left)
        leapt = shooter.solve(x[stuck], path(stuck, level), leap, deadline)
        now.put(stuck, start_at(leapt.x, _DESCENT.first * left))
        now.point[stuck, -1], ahead[stuck] = level, leapt.x
        curve.put(live, now)

        near = shooter.solve(ahead, final[live], leap if stage else corrector, deadline)
        finish(live[near.converged], near.x[near.converged])
        rest = np.flatnonzero(~result.converged[live])
        if cycles <= 1 and stage < _CHEAP_STAGES:
            rest = np.intersect1d(rest, behind)
        if rest.size and goal == 0 and applies_to(shooter, cycles):
            ends = (path(rest, fraction[rest]), final[live[rest]])
            found = through_schedules(shooter, x[rest], *ends, cycles, deadline)
            members = live[rest][list(found)]
            scheduled |= zip(members.tolist(), found.values(), strict=True)
            finish(members, np.reshape([root.x for root in found.values()], (-1, x.shape[1])))
        ended = [*live[stuck][~leapt.converged], *scheduled]
        live = np.setdiff1d(live[~result.converged[live]], ended)
    # A nearly singular arc defeats all of that. It is slow to descend, so only as a last resort.
    owners = np.zeros(count, int) if owners is None else owners
    lost = np.flatnonzero(~np.isin(owners, owners[[*np.flatnonzero(result.converged), *scheduled]]))
    lost = lost[ranks_within(owners[lost]) < _MOST_PATIENT]
    deep = (1 - curve.point[lost, -1] < _STAGES[1]) & (cycles <= 1)
    for own, x, smoothed, shares in (
        (lost[~deep], roots, first, PATIENT_SHARES),
        (lost[deep], last_x, last_parameters, PATIENT_SHARES[2:5:2]),  # Most levels are behind it.
    ):
        if own.size:
            levels = (shares, presets.patient(cycles), deadline)
            rows, x = by_levels(shooter, x[own], smoothed[own], final[own], *levels)
            finish(own[rows], x)
    return Sharpened(result, scheduled, last_x, last_parameters)


def round_folds(
    shooter: Shooter, x: np.ndarray, parameters: np.ndarray, cycles: float, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pseudo-arclength steps to a tenth of the smoothing: where each root ends, and its problem."""
    lower = shooter.with_smoothing(parameters, 0.1 * shooter.smoothing_of(parameters))
    path = functools.partial(_between, parameters, lower)
    control = ARCLENGTH._replace(most=120, lowest_fraction=-4.0)
    track = arclength(shooter, x, path, presets.corrector(cycles), control, deadline)
    return track.x, path(np.arange(len(x)), track.fraction)
