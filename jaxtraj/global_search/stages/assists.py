"""The stage of a search that chooses a transfer's gravity assists among candidate bodies.

Each sequence of assists is a *tour*, a transfer with waypoints. The sequences of one length are
searched as one batch by the stages of `tours.py`, and the *case* (the problem, with what has been
found for it) keeps the best solution of each.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ...copies import with_fields
from ...problem import Problem
from ...problems.transfer import Transfer
from ...problems.waypoints import OneOf, Waypoint
from ..batch import ProblemBatch, leaves_of
from ..case import Case, Group
from ..search import CaseStage, Search
from .tours import LambertSeeds


class _AssistSettings(NamedTuple):
    effort: int = 64  # `Search.effort` for a batch of sequences.
    # After a brief search of every sequence of one length, this many of the best get a full one,
    # unless they cost over this factor times the best so far.
    searched_in_full: int = 3
    rival_factor: float = 1.5


_SETTINGS = _AssistSettings()


def _canonical_form(
    transfer: Transfer, bodies: tuple[Waypoint, ...], sequence: tuple[int, ...]
) -> Transfer:
    """Returns the tour by way of `sequence`, which holds indices into `bodies`.

    Each waypoint lists every body, and selects one by a number. So all the sequences of one length
    differ only in their numbers, and share their compiled code.
    """
    places = tuple(body.place for body in bodies)
    waypoints = tuple(
        with_fields(bodies[body], place=OneOf(places, np.array(float(body))), radius=None, name="")
        for body in sequence
    )
    return with_fields(transfer, waypoints=waypoints)


def _outcome(case: Case) -> str:
    return f"cost {case.least_cost:.8g}" if case.solutions else "no solution"


class AssistSequences(CaseStage):
    """Tries every sequence of gravity assists at the candidate bodies, the shortest first."""

    improves = True
    extra_allowances = 9

    def applies(self, problem: Problem) -> bool:
        return isinstance(problem, Transfer) and problem.assists is not None

    def run_on(self, search: Search, member: int, case: Case) -> None:
        problem = case.problem
        assert isinstance(problem, Transfer) and problem.assists is not None
        case.log.append(f"no assist: {_outcome(case)}")
        coordinates = "equinoctial" if problem.coordinates == "auto" else problem.coordinates
        direct = with_fields(problem, assists=None, coordinates=coordinates)
        for length in range(1, problem.assists.most + 1):
            if search.late:
                case.log.append(f"it stopped before sequences of {length} or more assists")
                break
            self._search(search, case, direct, problem.assists.bodies, length)

    def _search(
        self,
        search: Search,
        case: Case,
        direct: Transfer,
        bodies: tuple[Waypoint, ...],
        length: int,
    ) -> None:
        """Searches the sequences of `length` assists as one batch, and keeps the best of each."""
        options = search.options
        sequences = list(itertools.product(range(len(bodies)), repeat=length))
        tours = [Case(_canonical_form(direct, bodies, sequence)) for sequence in sequences]
        leaves = leaves_of(tour.problem for tour in tours)
        batch = ProblemBatch.of(tours[0].problem, options.backend, options.smoothing, leaves)
        inner = Search(Group(batch, tours), options, effort=_SETTINGS.effort)
        inner.run(LambertSeeds(is_brief=True))
        costs = np.array([tour.least_cost for tour in tours])
        best = np.argsort(costs)[: _SETTINGS.searched_in_full]
        to_beat = _SETTINGS.rival_factor * min(costs.min(), case.least_cost)
        if (rivals := np.sort(best[costs[best] < to_beat])).size:
            LambertSeeds().run(inner, rivals)
        for sequence, tour in zip(sequences, tours, strict=True):
            stated = with_fields(direct, waypoints=tuple(bodies[body] for body in sequence))
            names = ", ".join(bodies[body].name or f"body {body + 1}" for body in sequence)
            case.log.append(f"by way of {names}: {_outcome(tour)}")
            if tour.solutions:
                case.keep(dataclasses.replace(tour.solutions[0], problem=stated))
                case.reached_elsewhere.append((tour.solutions[0], tour.times_reached))
                if tour.least_cost == case.least_cost:
                    case.unexplored = tour.unexplored
            # `lost` is a smoothed solution that beats the exact ones, but could not be made exact.
            if tour.lost and not (case.smoothed and case.smoothed.cost < tour.lost.cost):
                case.smoothed = dataclasses.replace(tour.lost, problem=stated)
