"""A batch of problems with one structure, scaled and ready for shooting.

Every stage of a search works through a `ProblemBatch`. It draws guesses of the unknowns, takes them
to roots of the shooting function, and polishes and verifies those. It relies on `solvers` for the
shooting, and on `guesses` for the samplers. One problem is a batch of one.

A problem's *layout* is its structure without its numbers, and its *leaves* are those numbers as one
vector. Problems of one layout share compiled code. A *member* is one problem of the batch, and a
*row* is a member with one guess. *Cycles* is about how many revolutions a flight makes. *Smoothing*
is the weight of the barrier that keeps the throttle off its bounds: roots are sought with much of
it, since their basins are then wider, and are later continued to the `goal`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from ..backends.base import Backend, BackendChoice, resolve
from ..backends.parameters import Layout, flatten
from ..conditions.boundary_value import BoundaryValueProblem, SearchScales
from ..conditions.formulations import description
from ..conditions.mean_elements import can_average
from ..errors import InputError
from ..problem import MOST_CYCLES, Problem
from ..solvers import presets
from ..solvers.continuation import Path
from ..solvers.family import ProblemFamily, reducer_for
from ..solvers.newton import Roots
from ..solvers.shooting import Shooter, Solver, rows_of
from ..solvers.solution import Solution, certify
from .appraisal import appraise
from .guesses.averaged_start import AVERAGING, AveragedStart, MeanStart
from .guesses.coarse_to_fine import CoarseToFine
from .guesses.guesser import Guesser, guesser_for, quasi_random
from .kinds import is_averaged


class _GuessSettings(NamedTuple):
    """How many guesses a search draws for one problem, unless the user gives a count."""

    # The guesses times the work of each, in revolutions of an ellipse. Holding this product fixed
    # makes a default search take about as long on any problem.
    usual_work: int = 4096 * 4
    # The count is a power of two within these exponents. They bound the effort on very costly and
    # very cheap flights.
    least_exponent: int = 6
    most_exponent: int = 12
    least_on_slow_backend: int = 32  # Fewer guesses would be quicker, and would miss more roots.
    # The first round is the usual count over this divisor, and at least `least_first`. Most
    # problems show all their large basins within a hundred guesses.
    first_divisor: int = 32
    least_first: int = 48


_SETTINGS = _GuessSettings()


class Trials(NamedTuple):
    """The result of Newton's method from each of some guesses."""

    guesses: np.ndarray  # (rows, unknowns) The scaled unknowns from which each row started.
    x: np.ndarray  # (rows, unknowns) The unknowns at which it ended.
    residual: np.ndarray  # The size of the residual there.
    iterations: np.ndarray
    status: np.ndarray  # `Status` codes; SUCCESS for an admissible root.
    signature: np.ndarray  # (rows, k) The numbers that tell roots apart; NaN unless SUCCESS.

    def take(self, rows: slice | np.ndarray) -> "Trials":
        return Trials(*(field[rows] for field in self))


def _neighbour(problem: BoundaryValueProblem, unknowns: Array, uniform: Array) -> Array:
    """Returns a guess near the root `unknowns`, perturbed according to the `uniform` numbers."""
    return guesser_for(problem).neighbour(problem, unknowns, uniform)


@functools.cache
def _drawer(name: str) -> Callable[[BoundaryValueProblem, Array], Array]:
    """Returns the sampler `name` as a function that maps uniform numbers to a guess.

    It is cached so that each name gives one function object, which is then compiled only once.
    """
    return lambda problem, uniform: guesser_for(problem).samplers[name](problem, uniform)


def leaves_of(problems: Iterable[Problem]) -> np.ndarray:
    """Returns the numbers of some problems of one layout, with a row for each problem."""
    return np.array([flatten(problem) for problem in problems])


def cycle_classes(formulation: Problem, leaves: np.ndarray) -> np.ndarray:
    """Returns the cycles of each row of `leaves`, rounded up to a power of sqrt(2), at least 0.5.

    The class is NaN if the row cannot be scaled, or has over `MOST_CYCLES`. A batch takes its
    solvers' limits from its class and not from its members, so no member's result depends on
    another.
    """
    parameters, search_scales = reducer_for(formulation)(leaves)
    is_finite = np.isfinite(np.column_stack([parameters, *search_scales])).all(axis=1)
    cycles = np.where(
        is_finite & (np.asarray(search_scales.cycles) <= MOST_CYCLES), search_scales.cycles, np.nan
    )
    return 2 ** (np.ceil(2 * np.log2(np.maximum(cycles, 0.5))) / 2)


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemBatch:
    """Problems of one layout. Each is `formulation` with a row of `leaves` as its numbers."""

    formulation: Problem  # An example member, with each automatic choice already made.
    leaves: np.ndarray  # (members, numbers) The stated numbers of each member, not yet scaled.
    backend: Backend
    goal: float  # The smoothing that the answers are to have; 0 is the exact control.
    cycles: float  # The most cycles that any member has. It sets the solvers' limits.
    segments: int = 1  # The number of multiple-shooting segments.
    chosen_smoothing: np.ndarray | float | None = None  # Replaces the usual search smoothing.
    # Whether the verifying integration runs in the native kernel, rather than in XLA, even for a
    # user's own code.
    in_lanes: bool = False
    may_average: bool = True  # Whether a long spiral may be started from its orbit average.

    @classmethod
    def of(
        cls,
        formulation: Problem,
        backend: BackendChoice,
        goal: float = 0.0,
        leaves: np.ndarray | None = None,
    ) -> Self:
        """Builds a batch from `leaves`, or a batch of `formulation` alone if they are omitted.

        Raises `InputError` if a member cannot be scaled, or needs too many revolutions.
        """
        leaves = flatten(formulation)[None] if leaves is None else leaves
        parameters, search_scales = reducer_for(formulation)(leaves)
        if not np.all(np.isfinite(np.append(parameters, np.array(search_scales)))):
            advice = "cannot be scaled; check for a position at the centre or an extreme value"
            raise InputError("problem", advice)
        if (cycles := float(np.max(search_scales.cycles))) > MOST_CYCLES:
            needs = f"needs about {cycles:.2g} revolutions, and the limit is {MOST_CYCLES - 1:,}"
            raise InputError("problem", f"{needs}; check the units of duration, thrust and mu")
        batch = cls(formulation, leaves, resolve(backend), goal, cycles)
        # XLA takes a hundred times as long as the kernel to verify a spiral.
        return dataclasses.replace(batch, in_lanes=batch.is_smooth)

    def __getstate__(self) -> dict[str, object]:
        """Pickles only the fields, so that a batch goes to a worker without its compiled code."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __len__(self) -> int:
        return len(self.leaves)

    def at(self, leaves: np.ndarray) -> Self:
        """Returns a batch of other members, with the same solver limits and the usual smoothing."""
        return dataclasses.replace(self, leaves=leaves, chosen_smoothing=None)

    def smoothed(self, smoothing: np.ndarray | float) -> Self:
        """Returns the batch with this search smoothing: one value, or one for each member."""
        return dataclasses.replace(self, chosen_smoothing=smoothing)

    def times_smoothing(self, factor: float) -> Self:
        """Returns the batch with `factor` times its smoothing, but no less than the goal."""
        return self.smoothed(np.maximum(factor * self.smoothing, self.goal))

    def cut(self, segments: int) -> Self:
        """Returns the batch for multiple shooting in this many segments."""
        return dataclasses.replace(self, segments=segments)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.formulation)

    def problem(self, member: int) -> Problem:
        return self.layout.build(self.leaves[member])

    @functools.cached_property
    def shooter(self) -> Shooter:
        return ProblemFamily(self.layout, self.segments).shooter(self.backend)

    @functools.cached_property
    def _reduced(self) -> tuple[np.ndarray, SearchScales]:
        """The scaled parameters of each member's boundary-value problem, and its search scales."""
        return reducer_for(self.formulation)(self.leaves)

    @functools.cached_property
    def averages(self) -> bool:
        """Whether guesses go through the orbit-averaged problem, and so end with no smoothing."""
        is_long = self.may_average and self.segments == 1 and self.cycles >= AVERAGING.least_cycles
        return is_long and can_average(ProblemFamily(self.layout, 1).example())

    @property
    def is_smooth(self) -> bool:
        """Whether blind guesses meet only an averaged problem, which has few roots."""
        return self.averages or is_averaged(self.formulation)

    @property
    def smoothing(self) -> np.ndarray:
        """The smoothing at which each member is searched; 0 if its control is smooth already."""
        usual = np.asarray(self._reduced[1].smoothing)
        smoothing = self.chosen_smoothing
        if smoothing is None:
            smoothing = self.goal if self.averages else np.maximum(usual, self.goal)
        return (usual > 0) * smoothing

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The shooter's scaled parameters, with a row for each member, at the search smoothing."""
        smoothed = self.shooter.with_smoothing(self._reduced[0], self.smoothing)
        return self.shooter.with_rounding(smoothed, not self.goal)

    @functools.cached_property
    def final_rows(self) -> np.ndarray:
        """The shooter's scaled parameters for each member, at the goal smoothing."""
        return self.shooter.with_smoothing(
            self._reduced[0], self.goal * np.greater(self._reduced[1].smoothing, 0)
        )

    @property
    def parameters(self) -> np.ndarray:
        """`rows`, or one vector if there is one member, which all the guesses then share."""
        return self.rows[0] if len(self) == 1 else self.rows

    @property
    def reduction(self) -> Any:
        """The scaled boundary-value problem of the first member, whose class varies."""
        return self.shooter.layout.build(self.rows[0])

    def path(self, first: np.ndarray, last: np.ndarray, *, smoothing_share: float = 0.0) -> Path:
        """Returns the continuation path along straight lines from the leaves `first` to `last`.

        The path maps members and fractions f to the shooter's parameters for first + f (last -
        first). They have `smoothing_share` of the search smoothing, or the goal smoothing if that
        is more.
        """

        def parameters(members: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            between = self.at(first[members] + fractions[:, None] * (last - first)[members])
            if smoothing_share:
                return between.times_smoothing(smoothing_share).rows
            return between.final_rows

        return parameters

    @property
    def guesser(self) -> Guesser:
        return guesser_for(self.shooter.example)

    @property
    def samplers(self) -> list[str]:
        """The names of the ways to draw guesses, in the order in which to try them."""
        return list(self.guesser.samplers)

    @property
    def guess_work(self) -> float:
        """The work of solving from one guess, in revolutions of an ellipse. It is never zero."""
        return max(self.cycles * float(np.max(self._reduced[1].relative_cost)), 1e-3)

    @property
    def usual_guesses(self) -> int:
        """The most guesses that a default first pass draws for a member; fewer if costly."""
        if self.is_smooth:
            return AVERAGING.guesses
        exponent = np.round(np.log2(_SETTINGS.usual_work / self.guess_work))
        count = int(2 ** np.clip(exponent, _SETTINGS.least_exponent, _SETTINGS.most_exponent))
        count = count // self.backend.slowness()
        return max(count, _SETTINGS.least_on_slow_backend)

    @property
    def fewest_guesses(self) -> int:
        """The number of guesses with which a search of one problem starts."""
        usual = self.usual_guesses
        return min(max(usual // _SETTINGS.first_divisor, _SETTINGS.least_first), usual)

    @property
    def blind_solver(self) -> Solver | None:
        """The solver for drawn guesses, which may be far from any root; None for plain shooting.

        A long spiral is solved through its orbit average. A shorter one is solved through coarse
        versions, in which one revolution stands for several, if they at least halve its cycles.
        """
        if self.is_smooth:
            return AveragedStart(self.cycles) if self.averages else MeanStart()
        coarsest = float(np.min(self._reduced[1].coarse_cycles))
        if self.segments == 1 and 0 < 2 * coarsest < self.cycles:
            return CoarseToFine(coarsest, self.cycles)
        return None

    def describe(self, sampler: str) -> str:
        """Returns the words by which the log names the guesses of this sampler."""
        smoothing = float(np.max(self.smoothing))
        at = f" at smoothing {smoothing:.2g}" if smoothing else ""
        return f"{sampler} guesses in {description(self.formulation)}{at}"

    def uniform(self, seed: int, stream: int, indices: np.ndarray) -> np.ndarray:
        """Returns quasi-random points in the open unit cube, of shape (len(indices), dimension).

        They are points of Richtmyer's sequence with a random shift. Coordinate j of point n is

            u[n, j] = frac(shift[j] + n sqrt(p[j]))

        where p[j] is the j-th prime, frac is the fractional part, and `seed` and `stream` fix the
        shift. A point depends only on its index, so any chunk of them can be made on any worker.
        """
        return quasi_random(seed, stream, indices, self.guesser.dimension)

    # Below, `members` gives the member of each row. It may be omitted in a batch of one.

    def draw(
        self, sampler: str, uniform: np.ndarray, members: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Maps each row of `uniform` to a guess of the scaled unknowns, by the named sampler."""
        return self.shooter.apply(_drawer(sampler), rows_of(self.parameters, members), uniform)

    def first_draws(self, seed: int, count: int) -> np.ndarray:
        """Returns the first `count` guesses that a search of one problem draws with this seed."""
        return self.draw(self.samplers[0], self.uniform(seed, 0, np.arange(count)))

    def neighbours(self, x: np.ndarray, uniform: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Returns a perturbed copy of each root in `x`, as a guess for basin hopping."""
        return self.shooter.apply(_neighbour, rows_of(self.parameters, members), x, uniform)

    def polish(
        self, x: np.ndarray, members: np.ndarray | int = 0, deadline: float = math.inf
    ) -> Roots:
        """Converges points near a root at the goal smoothing, to the limit of the arithmetic."""
        return self.shooter.solve(
            x, self.final_rows[members], presets.polish(self.cycles), deadline
        )

    def certify(self, roots: Roots, members: Iterable[int], rows: np.ndarray) -> list[Solution]:
        """Verifies polished roots by a second integration. `rows` has the parameters of each.

        Returns a `Solution` for each root, whose status says whether it passed.
        """
        problems = [self.problem(member) for member in members]
        return certify(problems, self.shooter, roots, rows, self.cycles, in_lanes=self.in_lanes)

    def run(
        self,
        guesses: np.ndarray,
        deadline: float = math.inf,
        solver: Solver | None = None,
        members: np.ndarray | slice | int = slice(None),
        *,
        near: bool = False,
    ) -> Trials:
        """Takes `guesses`, of shape (rows, unknowns), to roots at a loose tolerance.

        The roots have the search smoothing. `solver` replaces plain shooting, and guesses that are
        known to be `near` a root get bolder steps.
        """
        shooter, parameters = self.shooter, rows_of(self.parameters, members)
        if near:
            settings = presets.near_root(self.cycles)
            if shooter.example.has_narrow_valleys:
                settings = presets.in_valleys(settings)
        elif solver:
            settings = presets.wide(self.cycles)
        else:
            settings = presets.blind(self.cycles)
        solve = shooter.solve if solver is None else functools.partial(solver.roots, shooter)
        roots = solve(guesses, parameters, settings, deadline)
        status, _, signature = appraise(shooter, roots, parameters, settings)
        iterations = roots.iterations.astype(np.int16)
        return Trials(
            guesses, roots.x, roots.residual, iterations, status.astype(np.int8), signature
        )
