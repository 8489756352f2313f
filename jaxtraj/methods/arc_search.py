"""The stage of a search for problems with path constraints, or a control that may be singular."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..explore.batch import ProblemBatch
from ..explore.options import Options
from ..explore.search import Case, Search, Stage
from ..problem import Problem
from ..status import Status
from .arc_finder import ArcFinder
from .forms import form_of
from .history import History, Outcome, flown
from .lines import lines
from .starts import blind_starts, fine_mesh

_ROOTS, _LINES = 2, 9  # As starts for collocation.
_MOST_OPTIMA = 2


def _approximate(finder: ArcFinder, case: Case, outcome: Outcome) -> None:
    tried = f"No pattern of arcs could be made exact: the last {finder.failure.explanation}"
    case.caveat = f"{finder.obstacle or tried}."
    rough = finder.smoothed_from(outcome, 0.0)
    if rough is not None and (case.smoothed is None or rough.cost < case.smoothed.cost):
        case.smoothed = rough
    # The other stages know nothing of constraints.
    case.out_of_reach = bool(finder.obstacle) or finder.binds


def _find(finder: ArcFinder, case: Case, starts: Iterable[History], options: Options) -> None:
    options.progress("reading the arcs from collocation", 0, 1)
    optima, goal = finder.optima(starts)[:_MOST_OPTIMA], options.smoothing
    case.log.append(f"collocation for the arcs found {len(optima)} optimum(s)")
    if finder.obstacle:
        case.caveat, case.out_of_reach = f"{finder.obstacle}.", True
    elif not optima and finder.orders.size:
        case.caveat = (
            f"Collocation within the constraints {finder.failure.explanation}. Check that both "
            "ends obey the constraints, and that the control is strong enough to."
        )
        case.out_of_reach = any(one.status == Status.PATH_CONSTRAINT for one in case.rejected)
    for rank, outcome in enumerate(optima):
        found = finder.smoothed_from(outcome, goal) if goal else finder.exact_from(outcome)
        if found is not None:
            case.keep(found)
            case.doubtful = False  # Collocation has given its opinion.
            case.caveat = case.caveat if rank else ""
            return
        if goal:
            case.caveat = f"No flight with barriers of {goal:.2g} was found; try more, or none."
            case.out_of_reach = bool(finder.orders.size)
        elif not rank:
            _approximate(finder, case, outcome)
        if finder.obstacle:
            return


def from_lines(case: Case, formulation: Problem, options: Options, deadline: float) -> None:
    """The same work before any guess is drawn, for a problem whose flights are costly."""
    finder = ArcFinder(formulation, options.backend, deadline, case.log, in_lanes=False)
    starts = itertools.islice(lines(finder.shooter, finder.exact, options.seed), _LINES)
    _find(finder, case, starts, options)


@dataclass(frozen=True)
class ArcSearch(Stage):
    constrained: bool
    from_lines: bool = True  # False if the problem can sketch a better start.

    def wants(self, case: Case) -> bool:
        """A solution is not enough if a better root was lost, or broke a constraint."""
        cheaper = any(
            one.status == Status.PATH_CONSTRAINT and one.cost < case.least_cost
            for one in case.rejected
        )
        unsure = self.constrained and (cheaper or case.doubtful or case.unsharpened)
        return super().wants(case) or bool(case.lost) or unsure

    def _starts(self, search: Search, member: int, finder: ArcFinder) -> Iterator[History]:
        """The best roots that take no notice of the constraints come first."""
        pool, seed = search.main.pool, search.options.seed
        batch, mesh = pool.batch, fine_mesh(pool.batch.cycles)
        for root in pool.best(np.array([member]), _ROOTS):
            yield flown(batch.shooter, batch.rows[member], pool.x[root], mesh)
        if self.from_lines:
            yield from itertools.islice(lines(finder.shooter, finder.exact, seed), _LINES)
        yield from blind_starts(ProblemBatch.of(batch.problem(member), batch.backend), seed, True)

    def run(self, search: Search, members: np.ndarray) -> None:
        batch = search.main.batch
        if not (self.constrained or any(form_of(batch.shooter.example).linear)):
            return
        for member, case in zip(members.tolist(), search.cases(members), strict=True):
            if search.late:
                return
            given = batch.problem(member), batch.backend, search.deadline, case.log
            finder = ArcFinder(*given, in_lanes=batch.in_lanes)
            _find(finder, case, self._starts(search, member, finder), search.options)
