"""Shooting for batches of guesses, with NumPy in and out, on any back end.

A `BoundaryValueProblem` gives the start z(0) from the unknowns x. The state and costates z are
integrated, or *flown*, as s goes from 0 to 1, and the problem then states its conditions. With Phi
the state transition matrix dz(1)/dz(0), the shooting function and its Jacobian are (Pritchett 2016,
section 3.4)

    R(x)  = residual(x, z(1)),    z(0) = start(x)
    dR/dx = d residual/dx + (d residual/dz) Phi (d start/dx)

For a single segment, only the columns of Phi (d start/dx) are flown: a *tangent* for each unknown,
whose first value is its *seed*. For several legs or segments, Phi is flown for each, and `blocks`
applies the chain rule.

A *member* is one guess of a batch. A *layout* is a problem's structure without its numbers, and
all problems of one layout share a `Shooter`. Searches and continuations call `Shooter.solve`, or a
`Solver` that takes its place.
"""

import abc
import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxtraj_kernels import Ensemble, Iteration, host_width
from jaxtraj_kernels.threads import together

from ..backends.base import (
    DIFFRAX,
    Backend,
    BackendChoice,
    ChargedFlights,
    flight_status,
    resolve,
    row_functions,
)
from ..backends.caches import compiled_once
from ..backends.parameters import Layout, flat_system, flatten
from ..backends.solves import BatchIteration
from ..backends.trace_cache import trace_cached
from ..conditions.boundary_value import BoundaryValueProblem, Summary
from ..effort import uninterrupted, work_left
from ..errors import InputError
from ..tracers import Floats, value_and_jacobian
from .blocks import ChainRule, FirstOrder, LinkCode
from .linear import MOST_UNROLLED, LinearSolve, frontal
from .multiple_shooting import scaled_roots
from .newton import (
    RUNNING,
    Evaluation,
    NewtonSettings,
    Roots,
    find_roots,
    first_iterate,
    stop_status,
)
from .newton_iteration import NEWTON, given_numbers, roots_from
from .resident import ResidentLoop
from .rows import chunks, concatenated
from .traced_shooting import PROBLEM_SYSTEM, linear_residual, newton_block, start_and_tangents


class _ShooterSettings(NamedTuple):
    # The most numbers in the flown states for which the work between flights is compiled by the
    # kernel and not by XLA. Straight-line code for more takes longer to compile than it saves.
    small_state: int = 64
    # The guesses for each vector lane that justify a Newton loop on a thread of its own. With
    # fewer, a second loop only adds to Python's work.
    rows_per_loop: int = 8
    # A flight is long if it may take more steps than this. Beside it, Python's work is small.
    long_flight_steps: int = 5000
    # The most numbers in the rows of one chain-rule pass, so that they stay in the cache.
    most_numbers: int = 4_000_000
    most_link_columns: int = 40  # About the most unknowns on which one link's conditions depend.
    most_dense_in_tour: int = 80  # With more unknowns, eliminating them leg by leg is quicker.
    # The iterations that a device makes between two looks at its count of running members. More
    # would wait for the host less often, but carry finished rows for longer.
    block_iterations: int = 5
    # A search limits its work by counting integration steps (`effort.py`). The true counts stay on
    # a device, so each integration there is charged this share of its limit on steps.
    charged_share: float = 0.03


_SETTINGS = _ShooterSettings()


class Assessment(NamedTuple):
    """What each member's flight achieves."""

    end: np.ndarray  # The final state of each segment.
    summary: Summary
    signature: np.ndarray  # A few numbers, such as the cost, that tell distinct roots apart.
    status: np.ndarray  # The flight's failure, or else whether the problem admits this root.


def rows_of(parameters: np.ndarray, members: np.ndarray | np.bool_ | slice | int) -> np.ndarray:
    """The parameters of some members, whether or not all share one vector."""
    return parameters[members] if parameters.ndim == 2 else parameters


def _segments_of(starts: np.ndarray) -> int:
    """The number of segments in `starts`: (members, segments, size), or (members, size) for 1."""
    return math.prod(starts.shape[1:-1])


class Shooter:
    """Compiled shooting code for all problems of one layout. Get one from `shooter_for`.

    In every method, `unknowns` or `guesses` is (members, unknown_count), in scaled units.
    `parameters` is `flatten(problem)`: one vector for all members, or a row for each. `size` is
    the length of the flown state z, and `example` is a problem of this layout whose numbers are 1.
    """

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self.layout = layout
        self.example = example = layout.build(np.ones(layout.size))
        self.size, self.unknown_count, self.varied_size = trace_cached(
            lambda: (example.state_size, example.unknown_count, example.varied_size)
        )
        self.segments = example.segments
        self.limit_statuses = example.limit_statuses
        self.end_shape = (self.segments, self.size) if example.has_rows else (self.size,)
        # Whether XLA may compile the whole Newton step. For a tour that takes many minutes.
        self.iterates_on_device = not example.has_large_links
        self.system = flat_system(PROBLEM_SYSTEM, layout)
        self.flights = ChargedFlights(self.system, self.size, layout.size, backend, "carried")
        self.backend = self.flights.backend
        # apply(function, parameters, *rows) calls function(problem, *row) for each member.
        self.apply = row_functions(layout, self.backend if self.is_small else DIFFRAX)
        small_links = self.size <= _SETTINGS.small_state or example.leg_count > 1
        self.links = LinkCode(layout, self.backend if small_links else DIFFRAX)
        # The same as `apply`, for a function of one point, which is small however many segments.
        self.pointwise = row_functions(layout, self.backend if small_links else DIFFRAX)
        self.row_bytes = self.segments * self.backend.flight_bytes(self.size, self.unknown_count)
        self.resident = ResidentLoop(
            lambda settings, _, guess: first_iterate(guess, self.residual_count, settings),
            lambda settings, state, p: newton_block(
                layout.build(p), state, settings, _SETTINGS.block_iterations, self.backend
            ),
            lambda _, state: (state.x, state.residual, state.iterations, state.status),
            self.row_bytes,
        )

    @property
    def is_small(self) -> bool:
        """Whether the kernel should compile the work between flights, instead of XLA.

        The kernel emits straight-line code, which for many segments takes longer to compile than
        it saves.
        """
        return math.prod(self.end_shape) <= _SETTINGS.small_state or self.example.suits_the_kernel

    @functools.cached_property
    def _is_smoothing(self) -> np.ndarray:
        """A mask of the parameters that hold the throttle's smoothing."""
        blank = self.layout.build(np.zeros(self.layout.size))
        return flatten(blank.with_smoothing(np.ones(()))) == 1

    def with_smoothing(self, parameters: np.ndarray, smoothing: np.ndarray | float) -> np.ndarray:
        """The parameters with their smoothing replaced. An array of smoothings gives a row each."""
        return np.where(self._is_smoothing, np.asarray(smoothing)[..., None], parameters)

    @functools.cached_property
    def _is_rounding(self) -> np.ndarray:
        blank = self.layout.build(np.zeros(self.layout.size))
        return flatten(blank.with_rounding(np.ones(()))) == 1

    def with_rounding(self, parameters: np.ndarray, rounded: np.ndarray | bool) -> np.ndarray:
        """The parameters with the problem's rounding on or off, in all rows or in each."""
        if not self._is_rounding.any():
            return parameters
        return np.where(self._is_rounding, np.asarray(rounded)[..., None], parameters)

    def smoothing_of(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[..., self._is_smoothing.argmax()]

    @functools.cached_property
    def rows(self) -> dict[tuple[str, int], np.ndarray]:
        """The indices in the residual of each group of conditions.

        A group's key is a word and the number of its link, such as ("arrival", 1).
        """
        example = self.example
        shapes = self.unknown_count, self.end_shape
        if example.has_rows and example.pieces == 1:
            # The links are compiled anyway, so an empty batch spares a trace of them all.
            x = FirstOrder.of_unknowns(np.zeros((0, self.unknown_count)))
            starts, chain = self._block_starts(x, flatten(example))
            groups = self.links.numbered.conditions(x, starts, starts, chain)
            counts = {name: len(rows) for name, rows in groups.items()}
        else:
            counts = trace_cached(lambda: _traced_row_counts(example, shapes))
        edges = itertools.pairwise(itertools.accumulate(counts.values(), initial=0))
        return dict(zip(counts, itertools.starmap(np.arange, edges), strict=True))

    @functools.cached_property
    def residual_count(self) -> int:
        return sum(rows.size for rows in self.rows.values())

    @functools.cached_property
    def switch_count(self) -> int:
        """The number of event functions, such as the switching function, that a flight watches."""
        example = self.example
        s, z = np.ones(()), np.ones(self.size)
        return trace_cached(lambda: jax.eval_shape(type(example).switches, example, s, z).size)

    def _fly(
        self,
        starts: np.ndarray,
        parameters: np.ndarray,
        seeds: np.ndarray,
        settings: NewtonSettings,
        threads: int | None,
    ) -> tuple[Ensemble, np.ndarray]:
        """Flies every segment of every member, with a tangent for each of the `seeds`.

        Segment k of K runs from s = k/K to (k + 1)/K. Returns the flights, with a row for each
        segment, and one `Status` for each member.
        """
        count, segments = len(starts), _segments_of(starts)
        index = np.tile(np.arange(segments), count) if segments > 1 else np.zeros(())
        if segments > 1 and parameters.ndim == 2:
            parameters = np.repeat(parameters, segments, axis=0)
        tolerance: Floats | float = settings.tolerance
        if np.ndim(tolerance):  # Each member has its own.
            tolerance = np.repeat(tolerance, segments)
        flown = self.flights(
            starts.reshape(-1, self.size),
            parameters,
            index / segments,
            (index[..., None] + 1) / segments,
            seeds=seeds,
            tolerance=tolerance,
            max_steps=int(settings.max_steps),
            threads=threads,
            # The Jacobian of a loose solve only steers, so its tangents may be of lower order.
            rough=settings.loosest > 0 and self.example.has_whole_legs,
        )
        codes = flown.status.reshape(count, segments).max(axis=1)
        return flown, flight_status(codes, self.limit_statuses)

    def evaluate(
        self,
        unknowns: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        threads: int | None = None,
    ) -> Evaluation:
        """The shooting function R and its Jacobian dR/dx, at each row of `unknowns`."""
        if not self.example.has_rows:  # One leg needs only a tangent for each unknown.
            starts, seeds = self.apply(start_and_tangents, parameters, unknowns)
            flown, status = self._fly(starts, parameters, seeds, settings, threads)
            ends, tangents = flown.states[:, 0], flown.tangents[:, 0]
            residual, jacobian = self.apply(linear_residual, parameters, unknowns, ends, tangents)
            return Evaluation(residual, jacobian, status)
        repeats = min(self.unknown_count, _SETTINGS.most_link_columns)  # Of the parameters.
        numbers_per_member = repeats * self.layout.size + 4 * self.unknown_count**2
        chunk_size = max(_SETTINGS.most_numbers // numbers_per_member, 1)
        tolerances = np.broadcast_to(settings.tolerance, len(unknowns))
        parts = []
        for rows in chunks(max(len(unknowns), 1), chunk_size):
            own = settings._replace(tolerance=cast(float, tolerances[rows]))
            parts.append(self._in_blocks(unknowns[rows], rows_of(parameters, rows), own, threads))
        return parts[0] if len(parts) == 1 else concatenated(parts)

    def transitions(
        self,
        starts: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        threads: int | None = None,
        wanted: np.ndarray | slice = slice(None),
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each segment's end, its state transition matrix, and each member's status.

        The matrices are (members, segments, size, varied_size): they have columns only for the
        first components of z, which are those that can depend on the unknowns. However many
        segments `starts` has, they share the range of s equally. Only the `wanted` columns are
        flown, and the others are left as zeros.
        """
        seeds = np.eye(self.varied_size, self.size)
        flown, status = self._fly(starts, parameters, seeds[wanted], settings, threads)
        tangents = np.zeros((len(flown.tangents), *seeds.shape))
        tangents[:, wanted] = flown.tangents[:, 0]
        slopes = tangents.reshape(len(starts), _segments_of(starts), *seeds.shape).mT
        return flown.states.reshape(starts.shape), slopes, status

    def _block_starts(
        self, unknowns: FirstOrder, parameters: np.ndarray
    ) -> tuple[list[FirstOrder], ChainRule]:
        """Each segment's start with its Jacobian, and the evaluator that computed them."""
        chain = ChainRule(self.links, parameters, unknowns)
        return self.links.numbered.segment_starts(unknowns, chain), chain

    @np.errstate(all="ignore")
    def _in_blocks(
        self,
        unknowns: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        threads: int | None,
    ) -> Evaluation:
        """`evaluate` for several segments, by the chain rule.

        Every start follows from the unknowns alone, so all the segments are flown in one batch.
        """
        x = self.links.unknowns(unknowns)
        starts, chain = self._block_starts(x, parameters)
        first = np.stack([start.value for start in starts], axis=1)
        # A component that no unknown moves, such as a leg's first cost, needs no tangent. Other
        # back ends fly them all, since they would compile again for each number of tangents.
        wanted = np.full(self.varied_size, not self.backend.on_host)
        for start in starts:
            wanted |= start.jacobian[:, : self.varied_size].any(axis=(0, 2))
        last, transitions, status = self.transitions(first, parameters, settings, threads, wanted)
        ends = [
            start[: self.varied_size].through(last[:, segment], transitions[:, segment])
            for segment, start in enumerate(starts)
        ]
        rows = self.links.numbered.conditions(x, starts, ends, chain)
        return chain.in_full(*rows.values()).evaluation(status)

    @np.errstate(all="ignore")
    def starts(self, unknowns: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The first state of each segment: (members, size), or (members, segments, size).

        It reuses the code that `evaluate` compiles, and discards the derivatives.
        """
        if not self.example.has_rows:
            return self.apply(start_and_tangents, parameters, unknowns)[0]
        starts, _ = self._block_starts(FirstOrder.of_unknowns(unknowns, 0), parameters)
        return np.stack([start.value for start in starts], axis=1)

    @np.errstate(all="ignore")
    def residuals(
        self, unknowns: np.ndarray, ends: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """The residual for given `ends` of several segments, by the code of `evaluate`."""
        x = FirstOrder.of_unknowns(unknowns, 0)
        starts, chain = self._block_starts(x, parameters)
        last = [FirstOrder.of_unknowns(end, 0) for end in ends.swapaxes(0, 1)]
        return chain.join(*self.links.numbered.conditions(x, starts, last, chain).values()).value

    def connected(self, guesses: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The guesses, with any unknowns that a sampler leaves rough made to fit the others.

        Only subclasses have such unknowns, so here the guesses are returned unchanged.
        """
        return guesses

    def assess(
        self, unknowns: np.ndarray, parameters: np.ndarray, settings: NewtonSettings
    ) -> Assessment:
        """Flies each member without tangents, and reports its cost and whether it is admissible."""
        starts = self.starts(unknowns, parameters)
        flown, status = self._fly(starts, parameters, np.zeros((0, self.size)), settings, None)
        ends = flown.states.reshape(starts.shape)
        summary, signature, admissibility = self.apply(judge, parameters, unknowns, ends)
        return Assessment(
            ends, summary, signature, np.where(status, status, admissibility).astype(int)
        )

    def switch_counts(
        self, unknowns: np.ndarray, parameters: np.ndarray, settings: NewtonSettings
    ) -> np.ndarray:
        """How many switches each member's flight crosses, in all its segments."""
        starts = self.starts(unknowns, parameters)
        flown, _ = self._fly(starts, parameters, np.zeros((0, self.size)), settings, None)
        return flown.switch_count.reshape(len(unknowns), self.segments).sum(axis=1)

    def solve(
        self,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float = math.inf,
    ) -> Roots:
        """Levenberg-Marquardt from each guess. `deadline` is on the clock of `time.monotonic`."""
        guesses = np.asarray(guesses, dtype=float)
        if self.iterates_on_device and self.backend.loops_in_xla:
            return self._solve_in_xla(guesses, parameters, settings, deadline)
        if len(guesses) and (sizes := self.example.unknown_sizes(guesses)) is not None:
            evaluate = self.evaluator(parameters, len(guesses), settings, threads=1)
            return scaled_roots(evaluate, self.residual_count, sizes, guesses, settings, deadline)
        # Threads that each run their own Newton loop would race for the last of the work that a
        # search is allowed, and the answer would depend on the winner. So short flights are left to
        # finish, and long ones advance together, where they can be stopped.
        stoppable = work_left() < math.inf and (
            settings.max_steps > _SETTINGS.long_flight_steps or not work_left()
        )
        if roots := self._solve_in_kernels(guesses, parameters, settings, deadline, stoppable):
            return roots
        # A Newton loop for each thread makes the work between flights parallel too.
        full_loops = len(guesses) // (_SETTINGS.rows_per_loop * host_width())
        loops = 1 if stoppable else max(1, min(self.backend.threads(), full_loops))
        threads = max(1, self.backend.threads() // loops)

        def loop(first: int) -> Roots:
            rows = slice(first, None, loops)
            x = guesses[rows]
            evaluate = self.evaluator(rows_of(parameters, rows), len(x), settings, threads)
            return self.newton(evaluate, x, settings, deadline)

        if stoppable:
            return loop(0)
        with uninterrupted():
            parts = together([functools.partial(loop, first) for first in range(loops)])
        # The guesses were dealt to the loops in turn. Put them back in their order.
        order = np.argsort(np.arange(len(guesses)) % loops, kind="stable").argsort()
        return concatenated(parts).take(order)

    def newton(
        self,
        evaluate: Callable[[np.ndarray, np.ndarray], Evaluation],
        guesses: np.ndarray,
        settings: NewtonSettings,
        deadline: float,
    ) -> Roots:
        """Runs Newton's method on the host, with the linear solve that suits this problem."""
        return find_roots(
            evaluate, guesses, self.residual_count, settings, deadline, self._structure
        )

    @functools.cached_property
    def _structure(self) -> tuple[LinearSolve, tuple[int, int]] | None:
        """The frontal solve, for a problem whose legs are many enough that it beats dense QR."""
        groups = self.example.unknowns_by_leg
        if not groups or self.unknown_count <= _SETTINGS.most_dense_in_tour:
            return None
        return functools.partial(frontal, groups), (self.residual_count, self.unknown_count)

    def solves(self, iteration: Iteration, given_count: int) -> BatchIteration:
        """This shooter's flights under an `iteration`, whose functions take the problem first."""
        columns = self.unknown_count
        return BatchIteration(
            iteration, self.layout, given_count, self.system, self.flights, columns
        )

    def _solve_in_kernels(
        self,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float,
        stoppable: bool,
    ) -> Roots | None:
        """`solve` with its whole loop compiled, or None if the problem is too large for that."""
        if self.example.has_rows or not self.is_small or self.unknown_count > MOST_UNROLLED:
            return None
        rows = np.broadcast_to(parameters, (len(guesses), self.layout.size))
        given = given_numbers(guesses, settings)
        with contextlib.nullcontext() if stoppable else uninterrupted():
            results = self.solves(NEWTON, given.shape[1]).run(rows, given, deadline, stoppable)
        if results is None:
            return None
        roots = roots_from(results, self.unknown_count)
        roots.status[roots.status == RUNNING] = stop_status(deadline)
        return roots

    def _solve_in_xla(
        self, guesses: np.ndarray, parameters: np.ndarray, settings: NewtonSettings, deadline: float
    ) -> Roots:
        if not len(guesses):
            return Roots.unsolved(guesses, RUNNING)
        assert self.residual_count  # It must be known before the loop is traced.
        rows = np.broadcast_to(parameters, (len(guesses), self.layout.size))
        steps = round(_SETTINGS.charged_share * settings.max_steps) * _SETTINGS.block_iterations
        work = steps * self.segments * self.flights.step_work(self.unknown_count)
        # JAX would compile again if a setting were an int in one call and a float in the next.
        settings = NewtonSettings._make(map(float, settings))
        roots = Roots.at(*self.resident.run(settings, (rows, guesses), deadline, work))
        roots.status[roots.status == RUNNING] = stop_status(deadline)
        return roots

    def evaluator(
        self,
        parameters: np.ndarray,
        count: int,
        settings: NewtonSettings,
        threads: int | None = None,
        altered: Callable[[Evaluation, np.ndarray, np.ndarray], Evaluation] | None = None,
    ) -> Callable[[np.ndarray, np.ndarray], Evaluation]:
        """The function that `find_roots` calls, for a batch of `count` members.

        It remembers each member's least squared residual, and tightens that member's flights as
        the residual falls. If given, `altered(evaluation, points, members)` changes each
        evaluation, so that other conditions are solved.
        """
        least_square = np.full(count, np.nan)
        smoothing = np.broadcast_to(self.smoothing_of(parameters), count)

        def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
            flight_settings = settings
            if (settings.loosest or settings.per_smoothing) and self.example.has_whole_legs:
                tolerance = settings.tolerance_at(least_square[members], smoothing[members])
                flight_settings = settings._replace(tolerance=tolerance)
            evaluation = self.evaluate(x, rows_of(parameters, members), flight_settings, threads)
            if altered:
                evaluation = altered(evaluation, x, members)
            squares = np.einsum("br,br->b", evaluation.residual, evaluation.residual)
            least_square[members] = np.fmin(least_square[members], squares)
            return evaluation

        return evaluate


def _traced_row_counts(
    example: BoundaryValueProblem, shapes: Sequence[int | tuple[int, ...]]
) -> dict[tuple[str, int], int]:
    """The length of each group of conditions, by tracing the residual without computing it.

    `shapes` are those of the unknowns and of the final state.
    """
    counts: dict[tuple[str, int], int] = {}

    def note(problem: BoundaryValueProblem, unknowns: Array, end: Array) -> None:
        counts.update((name, len(x)) for name, x in problem.named_residual(unknowns, end).items())

    jax.eval_shape(note, example, *map(np.ones, shapes))
    return counts


def judge(
    problem: BoundaryValueProblem, unknowns: Array, end: Array
) -> tuple[Summary, Array, Array]:
    """The summary, the signature and the admissibility status of one member's flight."""
    flight = problem.rejoined(unknowns, end)
    admissibility = problem.admissibility(*flight).astype(float)
    return problem.summary(*flight), problem.signature(*flight), admissibility


@functools.cache
def with_jacobian(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    """Wraps `function(problem, vector, *others)` to return its Jacobian in `vector` as well.

    The wrapper is cached because compiled code is looked up by the identity of the function.
    """

    def both(problem: object, vector: Array, *others: Array) -> tuple[Array, Array]:
        return value_and_jacobian(lambda x: function(problem, x, *others), vector)

    return both


@compiled_once
def _shooter(layout: Layout, backend: Backend) -> Shooter:
    """A layout's one shooter. A problem may name a specialised one, for when it is not split."""
    example = layout.build(np.ones(layout.size))
    if example.specialists is None or example.pieces > 1:
        return Shooter(layout, backend)
    return example.specialists.shooter(layout, backend)


def shooter_for(problem: BoundaryValueProblem, backend: BackendChoice = "auto") -> Shooter:
    """The `Shooter` for all problems with the layout of this one, on this back end."""
    return _shooter(Layout.of(problem), resolve(backend))


class Solver(abc.ABC):
    """A method of finding roots that can take the place of the shooter's Levenberg-Marquardt."""

    @property
    def usual_guesses(self) -> int | None:
        """How many guesses a search should draw by default, if this solver is too slow for many."""
        return None

    @abc.abstractmethod
    def roots(
        self,
        shooter: Shooter,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float = math.inf,
    ) -> Roots:
        """Iterates from each guess, and returns the last point and a status for each.

        The arguments are those of `Shooter.solve`. Whatever the method varies internally, both the
        guesses and the results are the shooter's unknowns.
        """


def require_solver(solver: object, field: str) -> None:
    """Raises an `InputError` that names `field`, unless the user gave a `Solver`."""
    if not isinstance(solver, Solver):
        raise InputError(field, f"got {solver!r:.60}; give a solver from jaxtraj.methods")
