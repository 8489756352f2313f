"""The stages of a search for problems with path constraints, or a control that may be singular.

Ordinary shooting knows neither boundary arcs nor singular arcs. Its *roots*, the extremals that it
finds, may break a constraint, and verification then refuses them. These stages choose starts for
an `ArcFinder` (finder.py), which finds the arcs by collocation and solves on them. A transfer with
too many revolutions for that is held off its limit by a barrier (barrier_homotopy.py).

A search runs its stages in the order of api/stages.py. Each records what it learns in the problem's
`Case`: a verified solution; an approximate one, as `smoothed`; a `caveat` for the user; and
`out_of_reach`, which says that no later stage can do better.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...conditions.arcs.pattern import barrier_weight, step_count, with_pattern
from ...conditions.formulations import description
from ...global_search.batch import ProblemBatch
from ...global_search.case import Case
from ...global_search.search import CaseStage, Scope, Search
from ...problem import Problem
from ...problems.custom import OptimalControl
from ...problems.custom.dependence import GENERAL
from ...problems.keep_out import stated_keep_out
from ...problems.transfer import Transfer
from ...solvers.family import reduced
from ...solvers.solution import Solution
from ...status import Status
from ..compiled_form import CompiledForm
from ..forms import form_of
from ..history import History, Outcome, flown
from ..ipopt import can_collocate
from ..lines import lines
from ..starts import blind_starts, fine_mesh, history_of
from .barrier_homotopy import held_off, revolutions_of
from .finder import ArcFinder


class _StageSettings(NamedTuple):
    # Collocation starts from so many of the search's best roots, and so many lines between the
    # ends. More may find another route round an obstacle, and each costs a solve.
    roots: int = 2
    lines: int = 9
    most_optima: int = 2  # Arcs are sought on so many of the best collocated optima.
    # A flight is sampled as if it had this many times its revolutions, to resolve a close passage.
    passage_factor: int = 8
    orbit_density: int = 3  # A transfer's first mesh is this many times finer than the usual one.
    # No arcs are sought beyond so many revolutions, since each low one needs two shooting segments.
    most_revolutions: int = 60
    # The same limit with a least periapsis. Beyond it, a minute of collocation gains 0.01 %.
    most_exact_revolutions: int = 6
    # The stage runs again only for a root that is cheaper by this share than its last start.
    least_gain: float = 1e-6


_SETTINGS = _StageSettings()
_PROGRESS = "reading the arcs from collocation"


def _breaks_path(root: Solution) -> bool:
    """Returns whether a root broke a path constraint. A root too near a body may well hit it."""
    return root.status in (Status.PATH_CONSTRAINT, Status.COLLISION) and bool(
        np.isfinite(root.cost)
    )


def _approximate(finder: ArcFinder, case: Case, outcome: Outcome) -> None:
    """Records why no arcs were exact, and offers an approximate flight as `case.smoothed`."""
    tried = f"No pattern of arcs could be made exact: the last {finder.failure.explanation}"
    case.caveat = f"{finder.obstacle or tried}."
    case.offer(finder.approximation_from(outcome))
    # The other stages know nothing of constraints or of singular arcs.
    case.out_of_reach = bool(finder.obstacle) or finder.binds
    if case.smoothed is not None:
        case.doubtful = False  # Collocation has given its opinion.
        if case.is_solved and not case.lost and step_count(case.smoothed.problem):
            case.caveat = ""  # That optimum is no better than a solution in hand.


def _find(finder: ArcFinder, case: Case, optima: list[Outcome], goal: float) -> None:
    """Solves from the best collocated optima in turn, and records the first success in `case`.

    `goal` is the smoothing that the user asked for. If it is 0, the arcs are to be exact.
    """
    case.log.append(f"collocation for the arcs found {len(optima)} optimum(s)")
    if finder.obstacle:
        case.caveat = f"{finder.obstacle}."
        case.out_of_reach = True
    elif not optima and finder.constrained:
        case.caveat = (
            f"Collocation within the constraints {finder.failure.explanation}. Check that both "
            "ends obey the constraints, and that the control is strong enough to."
        )
        case.out_of_reach = any(map(_breaks_path, case.rejected))
    for rank, outcome in enumerate(optima[: _SETTINGS.most_optima]):
        solution = finder.smoothed_from(outcome, goal) if goal else finder.exact_from(outcome)
        if solution is not None:
            case.keep(solution)
            case.doubtful = False  # Collocation has given its opinion.
            if rank == 0:  # Otherwise the caveat about the better optimum stands.
                case.caveat = ""
            return
        if goal:
            case.caveat = f"No flight with barriers of {goal:.2g} was found; try more, or none."
            case.out_of_reach = finder.constrained
        elif rank == 0:
            _approximate(finder, case, outcome)
        if finder.gave_up:
            return


class ArcsBeforeGuesses(CaseStage):
    """Collocates from straight lines before any guess is drawn, for some constrained problems.

    A control law that needs an iteration (a GENERAL one) makes guesses slow, and under constraints
    they only give starts. The stage stands aside if the user has set any option of the first
    guesses.
    """

    scope = Scope.ONE

    def applies(self, problem: Problem) -> bool:
        return isinstance(problem, OptimalControl) and problem.path_constraints is not None

    def run_on(self, search: Search, member: int, case: Case) -> None:
        options = search.options
        problem = search.main.batch.formulation
        assert isinstance(problem, OptimalControl)
        user_choices = (
            options.guesses,
            options.given,
            options.sampler,
            options.solver,
            options.checkpoint,
        )
        if any(choice is not None for choice in user_choices) or GENERAL not in problem.shapes:
            return
        if can_collocate(case.log):
            finder = ArcFinder(problem, options.backend, search.deadline, case.log, in_lanes=False)
            starts = itertools.islice(lines(finder.exact, options.seed), _SETTINGS.lines)
            options.progress(_PROGRESS, 0, 1)
            _find(finder, case, finder.optima(starts), options.smoothing)
        case.settled = case.is_solved or case.out_of_reach
        if not case.settled:
            case.allowance.spent = 0  # The usual stages start afresh.


def _has_exact_arcs(problem: Problem) -> bool:
    """Returns whether the problem has a control form with constraints, as collocation needs."""
    return bool(form_of(reduced(problem)[0]).orders)


def _hold_by_barrier(
    search: Search, case: Case, refused: list[Solution], field: str | None
) -> bool:
    """Holds a transfer's limit by a barrier, and then exactly if the flight has few revolutions.

    `refused` are the roots that break the limit, cheapest first, and `field` is the limit's name
    for messages. Returns whether there is an answer, even one with a smoothed throttle.
    """
    backend, deadline = search.options.backend, search.deadline
    search.options.progress(f"holding {field} by a barrier", 0, 1)
    tries = (held_off(root, backend, deadline, case.log) for root in refused[: _SETTINGS.roots])
    solution = next(filter(None, tries), None)
    if solution is None and not _has_exact_arcs(refused[0].problem):
        solution = held_off(refused[0], backend, deadline, case.log, smoothed=True)
    if solution is None:
        case.caveat = (
            f"The best extremal breaks {field}, and no barrier could raise it. Check that "
            "both ends obey the limit, and give a lower limit or more time."
        )
        return False
    if solution.smoothing > search.options.smoothing:
        case.smoothed = solution
        case.out_of_reach = True
        case.caveat = f"A barrier holds {field} only with a partial throttle."
        return True
    problem = with_pattern(solution.problem, "")
    revolutions = float(solution.revolutions)
    could_be_exact = (
        _has_exact_arcs(problem)
        and revolutions <= _SETTINGS.most_exact_revolutions
        and not solution.smoothing
    )
    if could_be_exact and can_collocate(case.log):
        finder = ArcFinder(
            problem, backend, deadline, case.log, in_lanes=True, revolutions=revolutions
        )
        search.options.progress(_PROGRESS, 0, 1)
        batch = ProblemBatch.of(problem, backend)
        start = history_of(solution, batch, fine_mesh(_SETTINGS.passage_factor * revolutions))
        for outcome in finder.optima([start], _SETTINGS.orbit_density):
            exact = finder.exact_from(outcome)
            if exact is not None and exact.cost < solution.cost:
                solution = exact
    case.keep(solution)
    case.doubtful = False
    case.caveat = ""
    if (weight := barrier_weight(solution.problem)) and not problem.approximation:
        case.caveat = (
            f"A barrier holds {field}, so the answer is approximate: it obeys the limit, and "
            f"costs about {100 * weight:g} % more than the optimum beside it."
        )
    return True


@dataclass(frozen=True)
class ArcSearch(CaseStage):
    """Seeks the arcs of a user's problem that has path constraints, or else a linear control."""

    constrained: bool  # Whether it serves problems with path constraints, or those without.
    from_lines: bool = True  # False if the problem can sketch a better start.

    def applies(self, problem: Problem) -> bool:
        if not isinstance(problem, OptimalControl):
            return False
        return self.constrained == (problem.path_constraints is not None)

    def wants(self, case: Case) -> bool:
        """Returns whether the case is unsolved, or may have a better solution on other arcs.

        That is so if a cheaper root was lost as its smoothing fell, or broke a constraint, or if
        few guesses reached the best root.
        """
        least = min((root.cost for root in case.rejected if _breaks_path(root)), default=np.inf)
        cheaper = bool(least < case.least_cost)
        if case.arcs_sought_from is not None:
            return cheaper and least < case.arcs_sought_from - _SETTINGS.least_gain * abs(least)
        unsure = case.doubtful or (self.constrained and (cheaper or case.unsharpened))
        return case.is_open or bool(case.lost) or unsure

    def run_on(self, search: Search, member: int, case: Case) -> None:
        """Seeks the arcs from the best roots that break a constraint, or else the best of any.

        Further starts are lines between the ends, and then the flights of drawn guesses.
        """
        pool, options = search.main, search.options
        if not (self.constrained or any(form_of(pool.batch.shooter.example).linear)):
            return
        refused = sorted(filter(_breaks_path, case.rejected), key=lambda root: root.cost)
        case.arcs_sought_from = refused[0].cost if refused else np.finfo(float).max
        problem = refused[0].problem if refused else pool.batch.problem(member)
        refused = [root for root in refused if description(root.problem) == description(problem)]
        periapsis = isinstance(problem, Transfer) and problem.min_periapsis is not None
        # A Minimizer gives no exact arcs, nor does a transfer that lacks a control form.
        has_no_arcs = self.constrained and not _has_exact_arcs(problem)
        if refused and isinstance(problem, Transfer) and (periapsis or has_no_arcs):
            field = "min_periapsis" if periapsis else stated_keep_out(problem)
            if _hold_by_barrier(search, case, refused, field):
                return
        if has_no_arcs:
            case.out_of_reach = bool(refused)
            return
        batch = ProblemBatch.of(problem, options.backend)
        known = revolutions_of(refused[0]) if refused else None
        revolutions = known or batch.cycles
        most = _SETTINGS.most_exact_revolutions if periapsis else _SETTINGS.most_revolutions
        if not self.from_lines and revolutions > most:
            case.out_of_reach = bool(refused)
            if refused and not periapsis:
                case.caveat = (
                    f"The best extremal comes too near, and its {revolutions:.0f} revolutions are "
                    "too many for a touch point on each. Give min_periapsis instead."
                )
            return
        if not can_collocate(case.log):
            if refused:
                case.caveat = (
                    "The best extremal breaks a path constraint, and holding it needs "
                    "collocation. Install casadi."
                )
            return
        finder = ArcFinder(
            problem,
            batch.backend,
            search.deadline,
            case.log,
            in_lanes=pool.batch.in_lanes,
            revolutions=known,
        )
        mesh = fine_mesh(_SETTINGS.passage_factor * revolutions)

        def starts() -> Iterator[History]:
            yield from (history_of(root, batch, mesh) for root in refused[: _SETTINGS.roots])
            if not refused:
                for index in pool.best(np.array([member]), _SETTINGS.roots):
                    compiled = CompiledForm(pool.batch.shooter, pool.batch.rows[member])
                    yield flown(compiled, pool.x[index], mesh)
            if self.from_lines:
                yield from itertools.islice(lines(finder.exact, options.seed), _SETTINGS.lines)
            yield from blind_starts(batch, options.seed, sketches=True)

        options.progress(_PROGRESS, 0, 1)
        if self.from_lines:
            optima = finder.optima(starts())
        else:
            enough = min(len(refused), _SETTINGS.roots) or _SETTINGS.roots
            optima = finder.optima(starts(), _SETTINGS.orbit_density, enough)
        _find(finder, case, optima, options.smoothing)


@dataclass(frozen=True)
class KeepOutArcs(ArcSearch):
    """Seeks the arcs of a transfer with a least radius or periapsis, which any root may break."""

    constrained: bool = True
    from_lines: bool = False
    repeats = True  # It runs again after each later stage.

    def applies(self, problem: Problem) -> bool:
        return isinstance(problem, Transfer) and bool(stated_keep_out(problem))
