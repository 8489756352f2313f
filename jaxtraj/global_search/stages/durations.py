"""Optimises a bounded duration on flights that random guesses cannot solve, as with three bodies.

The best sources of guesses for such a flight need a fixed duration. So this stage runs a whole
search at one duration, and restates its best solutions for the problem in which the duration is
free. It then moves the duration downhill by proximal steps (`descent.py`), with multiple shooting.
The last root is *sharpened*, that is, continued to the exact throttle, and verified. If the descent
does not settle, a flight on its way is kept as an answer with a fixed duration.

A *case* is one problem with what the search has found for it. `search.effort` is None unless the
search is of a batch of cases, whose answers must all have the structure of their own problem.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...conditions.mission import Mission
from ...conditions.state import SPAN
from ...models.base import Dynamics
from ...problem import Problem
from ...problems.bounds import Bounds, ends_of
from ...problems.keep_out import stated_keep_out
from ...problems.transfer import Transfer
from ...solvers import presets
from ...solvers.multiple_shooting import split
from ...solvers.sharpening import sharpen
from ...solvers.solution import Solution
from ..batch import ProblemBatch
from ..case import Case, Group
from ..descent import DescentRoots, ProximalDescent
from ..kinds import is_single_leg
from ..refinement import solutions_among
from ..search import ESCALATION_WORK, CaseStage, Search


class _DurationSettings(NamedTuple):
    # In one segment, a three-body flight is often too sensitive to move at all.
    segments: int = 12
    # This share of the usual smoothing is enough to let burns come and go on the way.
    slight_smoothing: float = 2e-3
    # A descent has up to this many stretches of this many steps. The end of each is recorded.
    stretches: int = 20
    steps: int = 8
    # The recorded ends that may be kept at a fixed duration, counted back from the last.
    fallbacks: tuple[int, ...] = (0, 1, 2, 4, 8, 16)
    # A descent that ends more than this share above the best known cost is not worth sharpening.
    cost_margin: float = 1e-2


_SETTINGS = _DurationSettings()


def _with_free_duration(mission: Mission, solution: Solution) -> np.ndarray:
    """Returns the unknowns of `mission`, whose duration is free, for a fixed-duration solution.

    The duration becomes an unknown, after those of the ends. Each node of multiple shooting, which
    had `SPAN` components, gains two: the scaled duration and a departure time of 0.
    """
    assert mission.calendar is not None
    duration = solution.duration / mission.flow.scales.time
    count = mission.index["dates", 0].start
    nodes = solution.unknowns[count:].reshape(-1, SPAN)
    nodes = np.column_stack([nodes, np.tile([duration, 0.0], (len(nodes), 1))])
    return np.hstack([solution.unknowns[:count], duration / mission.calendar.unit, nodes.ravel()])


def _sharpen_and_keep(group: Group, x: np.ndarray, deadline: float) -> bool:
    """Sharpens and verifies `x`, a root at the group's smoothing. Returns whether that worked."""
    batch = group.batch
    roots = sharpen(
        batch.shooter, x[None], batch.rows, batch.cycles, goal=batch.goal, deadline=deadline
    ).roots
    solutions = solutions_among(batch, roots)
    group.keep(solutions)
    return bool(solutions)


def _keep_as_fixed(search: Search, case: Case, batch: ProblemBatch, x: np.ndarray) -> bool:
    """Does as `_sharpen_and_keep`, for the problem whose duration is fixed at that of `x`."""
    flown = batch.shooter.assess(x[None], batch.rows, presets.polish(batch.cycles))
    fixed = batch.formulation.replace(duration=float(flown.summary.duration[0]))
    uncut = ProblemBatch.of(fixed, batch.backend, batch.goal)
    count = uncut.shooter.unknown_count
    # This undoes `_with_free_duration`.
    guess = np.append(x[:count], x[count + 1 :].reshape(batch.segments - 1, -1)[:, :SPAN])
    cut = uncut.cut(batch.segments).smoothed(batch.smoothing)
    return _sharpen_and_keep(Group(cut, [case]), guess, search.deadline)


def _settles(search: Search, case: Case, batch: ProblemBatch, x: np.ndarray) -> bool:
    """Descends from `x`, and returns whether the duration settled at a minimum.

    A minimum that rivals the case's best solution counts only if it can be verified, and is then
    kept. Failing that, the best flight on the way that can be verified is kept.
    """
    descent = ProximalDescent(batch, search.deadline, exact=True)
    way = [descent.held(np.zeros(1, int), x[None])]
    while way[-1].moving.any() and len(way) <= _SETTINGS.stretches and not search.late:
        way.append(descent.downhill(way[-1], _SETTINGS.steps))
    passed = DescentRoots.joined(*reversed(way))  # The last comes first.
    if not passed.cost.size:
        return False
    settled = not passed.weight[0]
    if passed.cost[0] > (1 + _SETTINGS.cost_margin) * case.least_cost:
        return settled
    if settled and _sharpen_and_keep(Group(batch, [case]), passed.x[0], search.deadline):
        return True
    if search.effort is None:  # A branch of roots may end while its cost still falls.
        for row in _SETTINGS.fallbacks:
            if row >= len(way) - 1 or passed.cost[row] > case.least_cost:
                break
            if _keep_as_fixed(search, case, batch, passed.x[row]):
                break
    return False


@dataclass(frozen=True)
class FixedDuration(CaseStage):
    """Runs a whole search at one duration within the bounds, and descends from its solutions."""

    model: type[Dynamics]  # The kind of motion for which this pays.
    share: float  # The duration, as a share of the way from the least to the greatest.
    descents: int = 2  # How many of the best solutions start a descent.
    improves = True
    extra_allowances = 1

    def applies(self, problem: Problem) -> bool:
        """Only the duration may have bounds, and fixing it must leave the other unknowns alone."""
        if type(problem) is not Transfer or not is_single_leg(problem) or stated_keep_out(problem):
            return False
        if isinstance(problem.epoch, Bounds) or problem.arrival_epoch is not None:
            return False
        bounded = isinstance(problem.duration, Bounds) and problem.duration.max is not None
        return bounded and problem.minimize != "time" and isinstance(problem.dynamics, self.model)

    def run_on(self, search: Search, member: int, case: Case) -> None:
        problem = search.main.batch.problem(member)
        assert isinstance(problem, Transfer)
        duration = float(np.interp(self.share, [0, 1], np.array(ends_of(problem.duration, 0.0))))
        fixed = problem.replace(duration=duration)
        solutions = search.solutions_of(fixed, None, search.deadline, ESCALATION_WORK)
        when = problem.format_time(duration)
        case.log.append(f"a search at a duration of {when} found {len(solutions)} solution(s)")
        batch = ProblemBatch.of(problem, search.options.backend, search.options.smoothing)
        for solution in solutions[: self.descents]:
            self._descend(search, case, batch, solution)

    def _descend(self, search: Search, case: Case, batch: ProblemBatch, start: Solution) -> None:
        """Descends from `start` with slight smoothing, and if that fails, with the answer's own."""
        x = _with_free_duration(batch.reduction, start)
        segments = start.segments
        if segments == 1:
            segments = _SETTINGS.segments
            settings = presets.polish(batch.cycles)
            x = split(batch.shooter, x[None], batch.final_rows, segments, settings)[0]
        slight = max(_SETTINGS.slight_smoothing * batch.smoothing[0], batch.goal)
        for smoothing in sorted({slight, batch.goal}, reverse=True):
            if _settles(search, case, batch.cut(segments).smoothed(smoothing), x):
                break
        if search.effort is None and start.smoothing <= batch.goal and start.cost < case.least_cost:
            case.keep(start)
