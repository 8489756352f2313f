"""Runs the search of a single problem, and builds the `SearchResult` that reports it.

The `search` verb calls `search_one`, and so does a grid for a point that it searches in depth. The
searching itself is done by `Search.drive`. This module checks the width of any guesses that the
user gave, traces each guess of the first pass to the solution that it led to, and adds the log and
the advice. A problem's *formulations* are its statements in each usable set of coordinates.
"""

import numpy as np

from ..backends.parameters import Layout
from ..conditions.formulations import description, formulations
from ..effort import out_of_time
from ..errors import InputError, warn
from ..problem import Problem
from ..results.search_result import Outcomes, SearchResult
from ..solvers.family import ProblemFamily
from ..solvers.solution import Solution
from ..status import Status
from ..stopwatch import Stopwatch
from .advice import advice_for
from .batch import ProblemBatch
from .options import Options
from .pool import FOR_ONE
from .refinement import status_of
from .search import Search


def _check_width(guesses: np.ndarray, problem: Problem, batch: ProblemBatch) -> None:
    """Refuses the user's guesses if they are empty, or have more columns than there are unknowns.

    Narrower rows are allowed, since the missing columns are drawn. Rows are read in the problem's
    first coordinates, so the user is told if their width suggests that they were made for others.
    """
    width, usual = batch.shooter.unknown_count, description(batch.formulation)
    if guesses.size and guesses.shape[-1] == width:
        return
    hint = ""
    for other in formulations(problem)[1:]:
        if ProblemFamily(Layout.of(other), 1).example().unknown_count == guesses.shape[-1]:
            cure = 'Set the transfer\'s `coordinates`, "cartesian" or "equinoctial", to say which'
            hint = (
                f"That is the width in {description(other)}, but this search is in {usual}. {cure}"
            )
    if not guesses.size or guesses.shape[-1] > width:
        advice = f"has shape {guesses.shape}; give rows of {width} unknowns"
        raise InputError("guesses", f"{advice}. {hint}" if hint else advice)
    if hint:
        reading = f"rows of {guesses.shape[-1]} are read as the first of {width} unknowns"
        warn("guesses", f"{reading}. {hint}.", stacklevel=4)


def _final_outcomes(search: Search) -> Outcomes:
    """Returns what finally became of each guess of the first pass.

    A guess that reached a root takes that root's status and the index of its solution. A root that
    was never refined is OUTRANKED.
    """
    main = search.main if search.first_pool is None else search.first_pool
    first_pass = search.outcomes
    # The extra last entry serves the guesses that reached no root, whose root index is -1.
    statuses = np.full(len(main) + 1, Status.OUTRANKED, np.int8)
    solutions = np.full(len(main) + 1, -1, np.int32)
    for root, outcome in main.outcomes.items():
        statuses[root] = status_of(outcome)
        if isinstance(outcome, Solution) and outcome.converged:
            solutions[root] = main.cases[0].index_of(outcome)
    status = np.where(first_pass.root >= 0, statuses[first_pass.root], first_pass.status)
    return first_pass._replace(status=status, solution=solutions[first_pass.root])


def search_one(problem: Problem, options: Options, *, alone: bool = True) -> SearchResult:
    """Searches `problem`. Failure to solve it is reported in the result, and is not raised.

    `alone` is false if the problem is a point of a grid.
    """
    stopwatch = Stopwatch()
    budget = options.time_budget
    search = Search.of_one(problem, options)
    if options.given is not None:
        _check_width(options.given, problem, search.main.batch)
    (case,) = search.drive().main.cases
    cut_short = Status.OUT_OF_TIME in search.outcomes.status
    late = cut_short or out_of_time(options.deadline) or not case.allowance.left
    if late:
        case.unexplored |= case.times_reached < FOR_ONE.best_hits
        case.log.append(f"{'the time budget' if budget else 'its allowance of work'} ran out")
    outcomes = _final_outcomes(search)
    seconds = stopwatch.read()
    # Roots in hand may take a tenth of the budget more, so only a larger overrun is explained.
    if budget and sum(seconds) > 1.1 * budget + 0.5:
        case.log.append(
            f"the budget of {budget:g} s was overrun by {sum(seconds) - budget:.1f} s: "
            f"compiling, which cannot be cut short, took {seconds.compile:.1f} s; "
            "the rest went to the last step and to the roots in hand"
        )
    return SearchResult(
        problem=problem,
        solutions=tuple(case.solutions),
        rejected=tuple(case.rejected),
        outcomes=outcomes,
        seed=options.seed,
        backend=search.main.batch.shooter.backend.name,
        seconds=seconds,
        log=tuple(case.log),
        advice=advice_for(
            case,
            outcomes.status,
            late=late,
            budgeted=bool(budget),
            escalated=options.escalate,
            alone=alone,
        ),
        unsharpened=case.lost,
        _hits=case.hits(),
        times_reached=case.times_reached,
        infeasible=case.infeasible,
    )
