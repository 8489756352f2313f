"""The stage of a search that starts multiple shooting from a collocated solution.

Some problems are so unstable that shooting converges from no drawn guess. Collocation does not
integrate, and so does not mind. Its states and costates then give the nodes of multiple shooting,
which makes the answer exact and verifies it. A search runs its *stages* in the order of
api/stages.py. A `Case` is one problem, with the solutions and the log that the search has for it.
"""

from typing import NamedTuple

import numpy as np

from ..conditions.custom.form import CustomForm
from ..effort import Allowance, budget_until, part_way_to, within, work_left
from ..global_search.batch import ProblemBatch
from ..global_search.case import Case, Group
from ..global_search.search import CaseStage, Search
from ..problem import Problem
from ..problems.custom import OptimalControl
from ..solvers import presets
from ..status import Status
from .direct_solution import DirectSolution
from .history import extremals
from .ipopt import can_collocate
from .solver import Collocation
from .stepped import stepped_near


class _StarterSettings(NamedTuple):
    # The tolerance of collocation's mesh. A looser one is quicker, and gives rougher costates.
    tolerance: float = 1e-7
    # Collocation may take this share of the time and the work that are left.
    effort_share: float = 0.5
    # The growth of errors is measured along so many pieces, which is also the most segments.
    pieces: int = 2048
    # The most that the logarithm of an error may grow in a segment. Rounding errors then stay
    # under 1e-11.
    most_growth: float = 9.0
    # If the fewest segments do not serve, this many times more are tried.
    retry_factor: int = 8
    # Shooting starts at this share of the usual smoothing, since collocation's control is exact.
    smoothing_share: float = 0.01
    # If shooting leaves collocation's cost ahead by this, in typical costs, it is approximated.
    least_gain: float = 1e-5


_SETTINGS = _StarterSettings()


def _nodes(direct: DirectSolution, count: int) -> np.ndarray:
    """Returns the estimated state and costate at the start of each of `count` equal segments."""
    return extremals(direct._compiled, direct._ended, np.arange(count) / count)


def _segments_for(direct: DirectSolution, cycles: float) -> int:
    """Returns the fewest segments, a power of 2, in none of which an error grows too much.

    The growth along a segment is estimated as the product, over its short pieces, of the spectral
    radius of each piece's state transition matrix, counted as at least 1.
    """
    starts = _nodes(direct, _SETTINGS.pieces)[None]
    _, transitions, _ = direct._shooter.transitions(
        starts, direct._parameters, presets.wide(cycles)
    )
    growth = np.log(np.abs(np.linalg.eigvals(np.nan_to_num(transitions[0]))).max(1).clip(1))
    count = 1
    while (
        count < _SETTINGS.pieces
        and growth.reshape(count, -1).sum(axis=1).max() > _SETTINGS.most_growth
    ):
        count *= 2
    return count


def _approximate(search: Search, case: Case, direct: DirectSolution) -> None:
    """Offers a piecewise-constant control, if collocation's cost beats all that the case has."""
    compiled = direct._compiled
    if search.options.smoothing or not isinstance(compiled.form, CustomForm):
        return
    # Collocation's own cost is a little wrong, so only a clear gain counts.
    gain = _SETTINGS.least_gain * compiled.form.conditions.problem.known_sizes.cost
    offered = case.smoothed.cost if case.smoothed else np.inf
    if direct.cost + gain < min(case.least_cost, offered):
        history = direct._history
        case.offer(stepped_near(direct.problem, compiled, history, search.deadline, case.log))


class CollocationStarter(CaseStage):
    """Collocates a user's problem that is unsolved, or whose best root few guesses reached."""

    def applies(self, problem: Problem) -> bool:
        return isinstance(problem, OptimalControl)

    def wants(self, case: Case) -> bool:
        return case.is_open or case.doubtful

    def run_on(self, search: Search, member: int, case: Case) -> None:
        if not can_collocate(case.log):
            return
        options = search.options
        problem = search.main.batch.problem(member)
        options.progress("collocation", 0, 1)
        budget = budget_until(part_way_to(search.deadline, _SETTINGS.effort_share))
        with within(Allowance(work_left() * _SETTINGS.effort_share)):
            direct = Collocation(tolerance=_SETTINGS.tolerance).solve(
                problem, seed=options.seed, time_budget=budget, backend=options.backend
            )
        if direct.status not in (Status.SUCCESS, Status.STEP_LIMIT):
            case.log.append(f"collocation {direct.status.explanation}")
            if direct.status == Status.ITERATION_LIMIT and not case.is_solved:
                _approximate(search, case, direct)
            return
        batch = ProblemBatch.of(problem, options.backend, options.smoothing)
        batch = batch.times_smoothing(_SETTINGS.smoothing_share)
        fewest = _segments_for(direct, batch.cycles)
        known = len(case.solutions)
        for count in sorted({fewest, min(_SETTINGS.retry_factor * fewest, _SETTINGS.pieces)}):
            group = Group(batch.cut(count), [case])
            guess = np.append(direct.unknowns, _nodes(direct, count)[1:])
            search.shoot(group, group.everyone, guess[None], near=True)
            case.log.append(f"collocation, shot in {count} segment(s), led to {len(group)} root(s)")
            search.refine(group, group.everyone)
            # Stop at a new solution, or at any root if collocation was only a second opinion.
            if len(case.solutions) > known or (known and len(group)) or search.late:
                break
        _approximate(search, case, direct)
