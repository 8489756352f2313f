"""Finds the singular arcs, boundary arcs and touch points of one problem, and solves on them.

An *arc* is a stretch of the flight with one control law. Shooting can make a given sequence of arcs
exact, but cannot find the sequence. So the stages in stage.py use an `ArcFinder` as follows:

1. `optima` collocates the problem from several starts, on a rough mesh.
2. `exact_from` lowers the smoothing of one optimum on a finer mesh, and reads *plans*, which are
   candidate sequences of arcs (reading.py). It shoots on each, and verification says whether the
   plan was right. A refused plan is mended (mending.py). If all fail, the mesh is refined.
3. If no plan is right, `approximation_from` gives a flight with a piecewise-constant control
   (collocation/stepped.py), or else one with barriers in place of the constraints.

The *smoothing* is the weight of a barrier that keeps a *linear* control, one in which the
Hamiltonian is linear, off its bounds. A *leg* is a segment of multiple shooting within an arc, and
z is the vector that is integrated along it. A *pattern* is a plan that has been cut into legs.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ...backends.base import Backend, row_functions
from ...backends.parameters import Layout, flatten
from ...conditions.arcs.conditions import ArcConditions
from ...conditions.arcs.pattern import SINGULAR, ArcPattern, with_pattern
from ...effort import must_stop, part_way_to
from ...global_search.batch import ProblemBatch
from ...problem import Problem
from ...problems.custom import OptimalControl
from ...solvers import presets
from ...solvers.continuation import StepControl, natural
from ...solvers.family import reduced
from ...solvers.newton import NewtonSettings
from ...solvers.shooting import Shooter
from ...solvers.solution import Solution, certify
from ...solvers.verification import PATH_SLACK
from ...status import Status
from ..compiled_form import CompiledForm
from ..direct_solution import broken_limits
from ..forms import form_of
from ..history import History, Outcome
from ..mesh import graded
from ..polynomials import scheme_of
from ..stepped import stepped_near
from ..transcription import SUNKEN_FLOOR, ControlLimits, Transcription
from .guesses import guess_for, in_legs
from .mending import mended, solved_edges
from .reading import READINGS, ArcPlan, Evidence, end_margins

_SCHEME = scheme_of("gauss", 3)  # Cubics, at three Gauss points in each segment.
# A solve from a warm start is read even if it ran out of iterations, since verification will judge.
_READABLE = (Status.SUCCESS, Status.ITERATION_LIMIT)


class _FinderSettings(NamedTuple):
    iterations: int = 200  # The limit on each run of IPOPT. A higher one makes failures slower.
    reading_iterations: int = 100  # The same from a warm start, in a user's problem.
    # The mesh for the first optima has `rough_segments`, and more for each revolution. Arcs are
    # read on one that is `finer` times as fine. Finer meshes show briefer arcs, and cost more.
    rough_segments: int = 20
    segments_per_cycle: int = 6
    finer: int = 6
    # So many starts are collocated, or up to `most_starts` while none gives an optimum.
    starts: int = 5
    most_starts: int = 16
    # Fewer are collocated once so many have reached the best cost, to within this in typical costs.
    agreeing: int = 3
    same_cost: float = 1e-4
    first_smoothing: float = 1e-2  # The smoothing of those first solves.
    # For each mesh in turn, the smoothings on the way to its reading. The last two are compared.
    smoothings: tuple[tuple[float, ...], ...] = ((1e-3, 1e-4, 1e-5), (1e-5, 1e-6), (1e-6, 1e-7))
    # With steered thrust the last two are this many times larger. IPOPT is slow near the tip of
    # the thrust's cone, and a switch shows sooner.
    steered_factor: int = 10
    # The weights of the barriers of an approximate answer, which are tried in turn.
    barriers: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    lowering: StepControl = StepControl(least=0.02, most=20)  # From one barrier to the next.
    # The numbers of legs to try. They are few, since each is compiled anew.
    leg_counts: tuple[int, ...] = (16, 64, 128)
    most_growth: float = 1e3  # If an error grows more along one leg, more legs are used.
    most_plans: int = 8  # The most sequences of arcs that are tried on each mesh.
    # A singular solution is tried again without any arc briefer than this share of the flight.
    briefest: float = 1e-2
    # A singular law whose slope in its own control is smaller does not determine that control.
    least_pivot: float = 1e-9
    # If failed shooting leaves an arc under this share of its planned length, it is removed.
    squeezed: float = 0.1
    # The share of a time budget for exact arcs. The rest is kept for an approximation.
    exact_share: float = 0.6
    # A user's problem is approximated once its failed plans have had so many arcs in all. Long
    # plans are slow to solve, and seldom mended.
    most_failed_arcs: int = 64


_SETTINGS = _FinderSettings()


class _FunctionsOnly(Shooter):
    """A shooter that cannot integrate. Collocation needs no flights, which are slow to compile."""

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self.layout = layout
        self.backend = backend
        self.apply = row_functions(layout, backend)


def _pivots(problem: ArcConditions, z: Array) -> Array:
    """Returns the slope of each scalar control's law in that control, at z."""
    leg = problem.leg(z)
    return problem.laws.motion(leg.node, leg.regime).pivots[: problem.laws.scalars]


def _status(result: Solution | Status) -> Status:
    return result if isinstance(result, Status) else Status(result.status)


def _growth(
    shooter: Shooter, starts: np.ndarray, parameters: np.ndarray, settings: NewtonSettings
) -> float:
    """Returns the largest spectral radius of any leg's transition matrix; infinity on a failure."""
    _, transitions, status = shooter.transitions(starts, parameters, settings)
    if status[0] or not np.all(np.isfinite(transitions)):
        return np.inf
    return float(np.abs(np.linalg.eigvals(transitions[0, :, : shooter.varied_size])).max())


class ArcFinder:
    """The search for the arcs of one problem, whose coordinates have been chosen already.

    Args:
        deadline: When to stop, on the clock of `time.monotonic`.
        log: The search's log, to which each attempt adds a line.
        in_lanes: Whether verification runs in the native kernel even for a user's own code.
        revolutions: If known, these replace the problem's estimate, which may be far too high.

    Attributes:
        constrained: Whether the problem has path constraints.
        obstacle: A sentence that says why no plan can be exact, or "" if none is known.
        failure: The status of the last failed collocation, or of the last attempt at a plan.
        binds: Whether a constraint has been seen to be active, or a control to be singular.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        deadline: float,
        log: list[str],
        *,
        in_lanes: bool,
        revolutions: float | None = None,
    ) -> None:
        self._problem = problem
        self._backend = backend
        self._deadline = self._last_deadline = deadline
        self._arcs_left = math.inf
        if isinstance(problem, OptimalControl):
            self._arcs_left = _SETTINGS.most_failed_arcs
            self._deadline = part_way_to(deadline, _SETTINGS.exact_share)
        self._log = log
        self._in_lanes = in_lanes
        conditions, search_scales = reduced(problem)
        self._parameters = flatten(conditions)
        self._shooter = _FunctionsOnly(Layout.of(conditions), backend)
        self._cycles = revolutions or float(search_scales.cycles)
        form = form_of(conditions)
        self._linear = any(form.linear)
        self._steered = self._linear and form.directions > 0  # A throttle and a direction.
        self._squeezed: int | None = None  # An arc that the last shooting nearly removed.
        self.constrained = bool(form.orders)
        self.obstacle = ""
        self.failure = Status.STALLED
        self.binds = False

    @functools.cached_property
    def exact(self) -> CompiledForm:
        """The form with no smoothing. It is compiled only if collocation is tried."""
        return CompiledForm(self._shooter, self._parameters)

    @property
    def _late(self) -> bool:
        return must_stop(self._deadline)

    @property
    def gave_up(self) -> bool:
        """Whether no more plans are to be tried."""
        return bool(self.obstacle) or self._late or self._arcs_left <= 0

    def _mesh(self, history: History, factor: int) -> np.ndarray:
        """Returns a mesh graded to the history, with `factor` times the rough count of segments."""
        count = _SETTINGS.rough_segments + math.ceil(_SETTINGS.segments_per_cycle * self._cycles)
        return graded(history.states, factor * count)

    def _collocated(
        self,
        start: History,
        mesh: np.ndarray,
        smoothing: float,
        *,
        warm: bool,
        barrier: bool = False,
    ) -> Outcome:
        """Collocates at this smoothing. If `barrier`, the path constraints get a barrier too."""
        parameters = self._shooter.with_smoothing(self._parameters, smoothing)
        # A direction stays in the unit ball, since on the sphere it converges slowly in a coast.
        # Shooting takes its directions from the costates in any case.
        limits = ControlLimits(ball=True, barrier=smoothing if barrier else 0.0)
        iterations = _SETTINGS.iterations
        if isinstance(self._problem, OptimalControl) and not barrier:
            limits = limits._replace(floors=SUNKEN_FLOOR)
            iterations = _SETTINGS.reading_iterations if warm else iterations
        program = Transcription(CompiledForm(self._shooter, parameters), _SCHEME, mesh, limits)
        outcome = program.solve(start, warm, iterations, self._deadline, _READABLE)
        if outcome.status != Status.SUCCESS:
            self.failure = outcome.status
        return outcome

    def _ends_break(self, history: History, ends: tuple[str, ...]) -> bool:
        """Returns whether the end conditions fix a state on the wrong side of a constraint.

        `ends` names those to check: the start, or both. A breach becomes the `obstacle`.
        """
        if self.constrained:
            margins, movable = end_margins(self.exact, history)
            broken = np.argwhere(((margins < -PATH_SLACK) & ~movable)[: len(ends)])
            if broken.size:
                end, index = broken[-1]
                self.obstacle = f"The {ends[end]} breaks path constraint {index}; move either"
        return bool(self.obstacle)

    def optima(
        self, starts: Iterable[History], density: int = 1, enough: int = _SETTINGS.starts
    ) -> list[Outcome]:
        """Returns the distinct collocated optima from `enough` starts, the cheapest first.

        More starts are tried while there is none. Optima whose costs agree to six digits count as
        one. `density` multiplies the number of segments in the mesh.
        """
        by_cost: dict[float, Outcome] = {}
        costs = []
        for tried, start in enumerate(itertools.islice(starts, _SETTINGS.most_starts), 1):
            if self._ends_break(start, ("start",)):
                return []
            mesh = self._mesh(start, density)
            outcome = self._collocated(start, mesh, _SETTINGS.first_smoothing, warm=False)
            if outcome.status == Status.SUCCESS:
                history = outcome.history
                if self._ends_break(history, ("start", "end")):
                    return []
                if broken := broken_limits(self.exact, outcome):
                    self.failure = broken[0]
                else:
                    final_cost, _ = self.exact.once("finish", history.numbers, history.last_state)
                    costs.append(outcome.running_cost + final_cost)
                    by_cost.setdefault(float(f"{costs[-1]:.5e}"), outcome)
            gap = _SETTINGS.same_cost * self.exact.typical_cost
            agreeing = sum(cost < min(costs) + gap for cost in costs)
            if self._late or (by_cost and tried >= enough) or agreeing >= _SETTINGS.agreeing:
                break
        return [by_cost[cost] for cost in sorted(by_cost)]

    def _shoot(
        self, evidence: Evidence, plan: ArcPlan, smoothing: float = 0.0
    ) -> Solution | Status:
        """Shoots on a plan, in the fewest legs along which errors stay small.

        Returns the root with the verdict of verification, or only a status if there is no root.
        """
        settings = presets.arc_pattern(self._cycles)
        counts = [count for count in _SETTINGS.leg_counts if count >= len(plan.modes)]
        if not counts:
            return Status.STEP_LIMIT
        for count in counts:
            pattern, edges = in_legs(plan, evidence, count)
            problem = with_pattern(self._problem, str(pattern._replace(barrier=smoothing > 0)))
            batch = ProblemBatch.of(problem, self._backend, smoothing)
            shooter, parameters = batch.shooter, batch.final_rows[0]
            guess = guess_for(shooter, parameters, evidence, pattern, edges)[None]
            starts = shooter.starts(guess, parameters)
            growth = _growth(shooter, starts, parameters, settings)
            if growth < _SETTINGS.most_growth:
                break
            if np.isinf(growth) and self._has_no_law(shooter, parameters, pattern, starts[0]):
                return Status.NOT_FINITE
        for attempt in (presets.bold_arc_pattern(self._cycles), settings):
            roots = shooter.solve(guess, parameters, attempt, self._deadline)
            if roots.converged[0]:
                break
        else:
            # Newton's method stalls as it squeezes out an arc that should not be there.
            lengths = shooter.starts(roots.x, parameters)[0, :, shooter.example.width - 1]
            shares = np.add.reduceat(lengths, pattern.firsts) / np.diff(plan.edges)
            if shares.size > 1 and shares.min() < _SETTINGS.squeezed:
                self._squeezed = int(shares.argmin())
            return Status(roots.status[0])
        return self._verified(problem, shooter, roots.x, parameters)

    def _verified(
        self, problem: Problem, shooter: Shooter, x: np.ndarray, parameters: np.ndarray
    ) -> Solution:
        """Polishes the root in the one row of `x`, and checks it by a second integration."""
        roots = shooter.solve(x, parameters, presets.polish(self._cycles, shooter.segments))
        return certify(
            [problem], shooter, roots, parameters, self._cycles, in_lanes=self._in_lanes
        )[0]

    def _has_no_law(
        self, shooter: Shooter, parameters: np.ndarray, pattern: ArcPattern, starts: np.ndarray
    ) -> bool:
        """Returns whether a singular control is missing from its own law, which is an `obstacle`.

        The law of a first-order singular arc is d^2/ds^2 (dH/du) = 0, which must depend on u.
        """
        singular = pattern.modes[:-1] == SINGULAR
        if singular.any():
            pivots = shooter.pointwise(_pivots, parameters, starts)
            steep = singular & (np.abs(pivots) > _SETTINGS.least_pivot)
            lawless = np.flatnonzero(singular.any(axis=0) & ~steep.any(axis=0))
            if lawless.size:
                self.obstacle = (
                    f"Control {lawless[-1]} has a singular arc of higher order than the first, so "
                    "it chatters on the way there, or else is not unique"
                )
        return bool(self.obstacle)

    def _trimmed(self, evidence: Evidence, plan: ArcPlan, solution: Solution) -> Solution:
        """Returns the solution without those brief arcs that it proves not to need.

        A singular control that grazes its bound leaves such arcs in a reading.
        """
        lengths = np.diff(solved_edges(solution))
        if lengths.min() > _SETTINGS.briefest or SINGULAR not in plan.modes:
            return solution
        shorter = plan.without(int(lengths.argmin()))
        result = self._shoot(evidence, shorter)
        if not (isinstance(result, Solution) and result.converged):
            return solution
        self._log.append(f"shooting on the arcs ({shorter}) {Status.SUCCESS.explanation}")
        return self._trimmed(evidence, shorter, result)

    def _try_plans(self, evidence: Evidence, last_mesh: bool) -> Solution | None:
        """Returns the first verified solution among the plans of all readings, or None.

        A plan that is mended from a failed one is tried before the remaining readings.
        """
        readings = list(READINGS)
        if self._steered:
            # Thrust that can be steered is seldom singular, and that law takes a minute to compile.
            readings = [reading._replace(blur=np.inf) for reading in READINGS]
            if last_mesh:
                readings += READINGS
        plans = [evidence.plan(reading) for reading in readings]
        seen: set[bytes] = set()
        self.binds |= bool(plans[0].active.any() or plans[0].touches.any())
        self.binds |= all(SINGULAR in plan.modes for plan in plans[: len(READINGS)])
        while plans and len(seen) < _SETTINGS.most_plans and not self.gave_up:
            plan = plans.pop(0)
            if plan.key in seen:
                continue
            seen.add(plan.key)
            self._squeezed = None
            result = self._shoot(evidence, plan)
            self.failure = _status(result)
            self._log.append(f"shooting on the arcs ({plan}) {self.failure.explanation}")
            if isinstance(result, Solution):
                if result.converged:
                    return self._trimmed(evidence, plan, result)
                plans = [*mended(plan, result, self._backend), *plans]
            self._arcs_left -= len(plan.modes)
            if self._squeezed is not None:
                plans.insert(0, plan.without(self._squeezed))
        return None

    def _evidence(
        self, outcome: Outcome, mesh: np.ndarray, smoothings: Sequence[float]
    ) -> Evidence | None:
        """Collocates on `mesh` at each smoothing in turn. Returns None if a solve cannot be read.

        With no linear control the smoothing has no effect, and only the last is solved.
        """
        solved: list[Outcome] = []
        for smoothing in smoothings if self._linear else smoothings[-1:]:
            outcome = self._collocated(outcome.history, mesh, smoothing, warm=True)
            if outcome.status not in _READABLE:
                return None
            solved.append(outcome)
        rougher = solved[-2] if len(solved) > 1 else outcome
        return Evidence(self.exact, _SCHEME, outcome, rougher)

    def exact_from(self, outcome: Outcome) -> Solution | None:
        """Returns a verified solution with exact arcs near one of the `optima`, or None.

        Each new round has less smoothing, and a mesh that is finer where the arcs meet.
        """
        mesh = self._mesh(outcome.history, _SETTINGS.finer)
        for smoothings in _SETTINGS.smoothings:
            levels = list(smoothings)
            if self._steered:
                levels = [_SETTINGS.steered_factor * level for level in smoothings[-2:]]
            evidence = self._evidence(outcome, mesh, levels)
            if evidence is None:
                return None
            solution = self._try_plans(evidence, last_mesh=smoothings == _SETTINGS.smoothings[-1])
            if solution is not None:
                return solution
            if ridden := evidence.rides_high_order():
                self.obstacle = (
                    f"The flight rides path constraint {ridden[-1]}, whose order is higher than "
                    "the second, so it meets it in an endless series of touches"
                )
            if self.gave_up:
                return None
            outcome = evidence.outcome
            mesh = evidence.finer_mesh()
        return None

    def _lowered(self, known: Solution, smoothing: float) -> Solution:
        """Continues a solution with barriers to the weight `smoothing`, in geometric steps.

        Shooting resolves boundary layers that are too thin for collocation's mesh.
        """
        batch = ProblemBatch.of(known.problem, self._backend, smoothing)
        shooter, parameters = batch.shooter, batch.final_rows[0]

        def path(_: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            ratio = smoothing / known.smoothing
            return shooter.with_smoothing(parameters, known.smoothing * ratio**fractions)

        corrector = presets.corrector(self._cycles)
        x = natural(
            shooter, known.unknowns[None], path, corrector, _SETTINGS.lowering, self._deadline
        ).x
        return self._verified(known.problem, shooter, x, parameters)

    def approximation_from(self, outcome: Outcome) -> Solution | None:
        """Returns a verified flight near one of the `optima` that is not an extremal, or None."""
        stepped = None
        if isinstance(self._problem, OptimalControl):
            stepped = stepped_near(
                self._problem, self.exact, outcome.history, self._last_deadline, self._log
            )
        return stepped or self.smoothed_from(outcome, 0.0)

    def smoothed_from(self, outcome: Outcome, goal: float) -> Solution | None:
        """Returns a verified solution with barriers of weight `goal` in place of arcs, or None.

        If `goal` is 0, the weight is the lowest that can be verified. Each weight is reached by
        continuation from the one before, or failing that from collocation.
        """
        best: Solution | None = None
        weights = [weight for weight in _SETTINGS.barriers if weight > goal]
        if goal > 0:
            weights.append(goal)
        for smoothing in weights:
            result: Solution | Status = self._lowered(best, smoothing) if best else Status.STALLED
            if _status(result) != Status.SUCCESS:
                for _ in range(2):  # The second mesh suits the first one's boundary layers.
                    mesh = self._mesh(outcome.history, _SETTINGS.finer)
                    outcome = self._collocated(
                        outcome.history, mesh, smoothing, warm=True, barrier=True
                    )
                evidence = Evidence(self.exact, _SCHEME, outcome, outcome)
                result = outcome.status
                if outcome.status == Status.SUCCESS:
                    result = self._shoot(evidence, evidence.smoothed_plan(), smoothing)
            self._log.append(
                f"shooting with barriers of {smoothing:.2g} {_status(result).explanation}"
            )
            if isinstance(result, Solution) and result.converged:
                best = result
            elif best is not None or self._late:
                break
        if best is not None and best.smoothing > goal > 0:
            return None  # The weight that was asked for was not reached.
        return best
