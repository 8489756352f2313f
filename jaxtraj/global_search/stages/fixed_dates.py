"""Optimises the bounded dates of a flight with eclipses, starting from searches at fixed dates.

Only a search at fixed dates starts a long spiral from its orbit average, and narrows its grazing
eclipses by continuation. So this stage runs one at each of several departures across the window.
The best answers are restated for the problem with free dates, and moved downhill in those dates by
proximal steps (`descent.py`). If no descent settles, the best flight at fixed dates is the answer.

A *case* is one problem with what the search has found for it. Dates and durations are in seconds,
except among the unknowns, which are scaled.
"""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...astro.epochs import Parsed, format_epoch
from ...conditions.mission import Mission
from ...conditions.state import SPAN
from ...errors import SearchWarning
from ...problem import Problem
from ...problems.dates import is_open, ranges_of
from ...problems.transfer import Transfer
from ...results.stacking import restated_unknowns
from ...solvers import presets
from ...solvers.solution import Solution
from ...units import DAY, TWO_PI
from ..batch import ProblemBatch
from ..case import Case
from ..descent import DescentRoots, ProximalDescent
from ..guesses.averaged_start import AVERAGING
from ..kinds import has_free_dates
from ..refinement import solutions_among
from ..search import ESCALATION_WORK, Search, SearchStage
from .missions import DateDescent


class _FixedDateSettings(NamedTuple):
    # The time between departures. Eclipse seasons come twice a year, and last a month or more.
    spacing: float = 30 * DAY
    most_dates: int = 13  # Each costs a whole search, so a longer window is covered more thinly.
    descents: int = 3  # How many of the best solutions at fixed dates start a descent.
    least_gain: float = 1e-6  # A smaller share of the cost is within a descent's error of flight.
    bounds_slack: float = 1e-9  # A bound may be passed by this share of the duration, for rounding.


_SETTINGS = _FixedDateSettings()


def _departures(transfer: Transfer) -> np.ndarray:
    """Returns evenly spaced dates across the window of departure, its stated ends included."""
    stated = [float(date) for date in ranges_of(transfer).departure if not is_open(date)]
    count = math.ceil((stated[-1] - stated[0]) / _SETTINGS.spacing) + 1
    return np.linspace(stated[0], stated[-1], min(count, _SETTINGS.most_dates))


def _at_dates(transfer: Transfer, departure: float, duration: float) -> Transfer:
    """Fixes the transfer's dates. A duration that is unbounded, or is the cost, is left free."""
    free = is_open(duration) or transfer.minimize == "time"
    return transfer.replace(
        epoch=Parsed(departure), duration=None if free else duration, arrival_epoch=None
    )


def _is_allowed(transfer: Transfer, solution: Solution) -> bool:
    """Whether the duration and the arrival are within bounds, as a free duration may not be."""
    ranges = ranges_of(transfer)
    slack = _SETTINGS.bounds_slack * solution.duration
    values = (solution.duration, solution.departure_epoch + solution.duration)
    pairs = zip((ranges.duration, ranges.arrival), values, strict=True)
    return all(least - slack <= value <= most + slack for (least, most), value in pairs)


def _beats(cost: float, case: Case) -> bool:
    """Whether `cost` is clearly under that of the case's best solution."""
    return bool(cost + _SETTINGS.least_gain * abs(cost) < case.least_cost)


def _with_free_dates(mission: Mission, unknowns: Array, costates: Array, flight: Array) -> Array:
    """Returns the unknowns of `mission`, whose dates are free, for a solution at fixed dates.

    The arguments describe that solution: its `unknowns` up to the parameters of its ends, its first
    Cartesian `costates`, and in `flight` its epoch of departure, duration and revolutions.
    """
    epoch, duration, revolutions = flight
    calendar = mission.calendar
    assert calendar is not None
    unit = mission.flow.scales.time * calendar.unit
    start = (epoch - mission.flow.epoch) / unit
    end = duration / unit if calendar.relative else start + duration / unit
    dates = calendar.unknowns_at(jnp.stack([start, end]))
    parameters = jnp.concatenate([*mission.free_numbers(unknowns), dates])
    return mission.unknowns_for(costates, parameters, duration, revolutions)


def _solutions_near(batch: ProblemBatch, guesses: np.ndarray, deadline: float) -> list[Solution]:
    """Returns the verified solutions that Newton's method reaches from these close guesses."""
    roots = batch.polish(guesses, deadline=deadline)
    return [solution for _, solution in solutions_among(batch, roots)]


def _descended(batch: ProblemBatch, starts: list[Solution], deadline: float) -> DescentRoots:
    """Moves the dates downhill from each of `starts`, which are solutions at fixed dates."""
    count = batch.reduction.index["dates", 0].start
    guesses = batch.shooter.apply(
        _with_free_dates,
        batch.rows[0],
        np.array([start.unknowns[:count] for start in starts]),
        np.array([start.costates for start in starts]),
        np.array([(start.departure_epoch, start.duration, start.revolutions) for start in starts]),
    )
    descent = ProximalDescent(batch, deadline, exact=True)
    return descent.downhill(descent.held(np.zeros(len(starts), int), guesses))


def _fixed_at(batch: ProblemBatch, root: np.ndarray, deadline: float) -> list[Solution]:
    """Returns the solution with its dates fixed at those of `root`, if it can be verified."""
    flown = batch.shooter.assess(root[None], batch.rows, presets.polish(batch.cycles))
    departure = np.asarray(flown.summary.departure_epoch).item()
    duration = flown.summary.duration.item()
    assert isinstance(batch.formulation, Transfer)
    fixed = ProblemBatch.of(
        _at_dates(batch.formulation, departure, duration), batch.backend, batch.goal
    )
    revolutions = flown.end[:, SPAN] / TWO_PI  # This is true, and is used, only in elements.
    flight = flown.summary.costates, flown.summary.duration, revolutions
    guess = fixed.shooter.apply(restated_unknowns, fixed.final_rows[0], root[None], *flight)
    return _solutions_near(fixed, guess, deadline)


class FixedDates(SearchStage):
    """With eclipses, this stage takes the place of `DateDescent`, which starts from random guesses.

    It then runs `DateDescent` wherever such guesses may add something: on a flight that is too
    short to be averaged, or on a case that is still unsolved.
    """

    one_at_a_time = improves = seeds_batch = True
    extra_allowances = 1

    def applies(self, problem: Problem) -> bool:
        return has_free_dates(problem) and not problem.waypoints and problem.dynamics.has_eclipses

    def run(self, search: Search, members: np.ndarray) -> None:
        for member, case in zip(members, search.cases(members), strict=True):
            transfer = search.main.batch.problem(member)
            assert isinstance(transfer, Transfer)
            if starts := self._starts(search, case, transfer):
                self._descend(search, case, transfer, starts)
        if search.main.batch.cycles >= AVERAGING.least_cycles:
            members = search.main.unsolved(members)
        if members.size and not search.late:
            DateDescent().run(search, members)

    def _starts(self, search: Search, case: Case, transfer: Transfer) -> list[Solution]:
        """Searches each departure with the longest duration allowed, and returns the best few."""
        departures = _departures(transfer)
        ranges = ranges_of(transfer)
        starts: list[Solution] = []
        for number, date in enumerate(departures):
            search.options.progress("searches at fixed dates", number, departures.size)
            longest = float(min(ranges.duration[1], ranges.arrival[1] - date))
            if longest > 0:
                fixed = _at_dates(transfer, date, longest)
                work = ESCALATION_WORK / departures.size
                solutions = search.solutions_of(fixed, None, search.deadline, work)
                when = format_epoch(date)[:16]
                line = f"a search that departs on {when} found {len(solutions)} solution(s)"
                case.log.append(line)
                starts += solutions[:1]
        return sorted(starts, key=lambda start: float(start.cost))[: _SETTINGS.descents]

    def _descend(
        self, search: Search, case: Case, transfer: Transfer, starts: list[Solution]
    ) -> None:
        """Descends from `starts`, and keeps the resulting solutions in `case`."""
        smoothing = search.options.smoothing
        batch = ProblemBatch.of(transfer, search.options.backend, smoothing).smoothed(smoothing)
        roots = _descended(batch, starts, search.deadline)
        settled = _solutions_near(batch, roots.x, search.deadline)
        case.log.append(f"descents from those dates settled on {len(settled)} solution(s)")
        for solution in settled:
            case.keep(solution)
        # Each eclipse that comes or goes with the date leaves a ripple in the cost, on which a
        # descent may end without settling. The flight at those dates is still an answer.
        fixed = [
            start
            for start in starts
            if _is_allowed(transfer, start) and start.smoothing == smoothing
        ]
        if roots.cost.size and _beats(roots.cost.min(), case):
            fixed += _fixed_at(batch, roots.x[roots.cost.argmin()], search.deadline)
        best = min(fixed, key=lambda solution: float(solution.cost), default=None)
        if best is None or not _beats(best.cost, case):
            return
        if search.effort is None:
            case.keep(best)
        else:  # In a batch, every answer must have the structure of its own problem.
            message = "In some case a flight at fixed dates is the best found; search it alone."
            warnings.warn(message, SearchWarning, stacklevel=1)
