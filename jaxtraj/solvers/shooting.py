"""Shooting for batches, with NumPy in and out, on either backend."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import Ensemble, System, default_threads, host_width
from jaxtraj_kernels.threads import together

from ..flow.backends import resolve, rowwise
from ..flow.batch import Flights, flight_bytes
from ..flow.parameters import Layout
from ..flow.statuses import flight_status
from ..flow.tiles import MemberLoops
from ..waist import BoundaryValueProblem, Summary
from .least_squares import (
    Effort,
    Evaluation,
    Iterate,
    Roots,
    compiled_advance,
    find_roots,
    first_iterate,
    iterate,
)
from .pure_shooting import newton_block

_BLOCK_ITERATIONS = 5


class Assessment(NamedTuple):
    """What each member's flight achieves."""

    end: np.ndarray
    summary: Summary
    signature: np.ndarray
    status: np.ndarray  # The flight's failure, or else the problem's objection.


def rows_of(parameters: np.ndarray, members: Any) -> np.ndarray:
    """The parameters of some members, whether or not all share one vector."""
    return parameters[members] if parameters.ndim == 2 else parameters


class Shooter:
    """Compiled code for all problems of one layout. Get one from `shooter_for`.

    `parameters` is always `flatten(problem)`: one vector for all members, or a row for each.
    """

    def __init__(self, layout: Layout, backend: str) -> None:
        self.layout = layout
        build = layout.build
        example = build(np.ones(layout.size))
        self.unknown_count, self.segments = example.unknown_count, example.segments
        self.limit_statuses = example.limit_statuses
        self._end_shape = jax.eval_shape(
            lambda p, x: build(p).start(x), np.ones(layout.size), np.ones(self.unknown_count)
        ).shape
        self.size = self._end_shape[-1]
        self.row_bytes = self.segments * flight_bytes(self.size, self.unknown_count)
        self.system = System(
            lambda s, z, p, on: build(p).field(s, z, on),
            lambda s, z, p: build(p).switches(s, z),
            lambda s, z, p: build(p).limits(s, z),
        )
        self.flights = Flights(self.system, self.size, layout.size, backend, "carried")
        self.backend = self.flights.backend
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self.newton_blocks = MemberLoops(
            lambda effort, now, p: newton_block(build(p), now, effort, _BLOCK_ITERATIONS)
        )

    def apply(self, function: Callable[..., Any], parameters: np.ndarray, *rows: Any) -> Any:
        """`function(problem, *row)` for each member. It is compiled once, so define it once."""
        shapes = tuple(np.shape(row)[1:] for row in rows)
        if (function, shapes) not in self._compiled:
            # Straight-line code for many segments takes longer to compile than it saves.
            small = math.prod(self._end_shape) <= 64
            self._compiled[function, shapes] = rowwise(
                lambda p, *row: function(self.layout.build(p), *row),
                [(self.layout.size,), *shapes],
                native=self.backend == "native" and small,
            )
        return self._compiled[function, shapes](parameters, *rows)

    @functools.cached_property
    def residual_count(self) -> int:
        shapes = (self.layout.size, self.unknown_count, self._end_shape)
        return jax.eval_shape(
            lambda p, x, end: self.layout.build(p).residual(x, end), *map(np.ones, shapes)
        ).size

    @functools.cached_property
    def switch_count(self) -> int:
        shapes = ((), self.size, self.layout.size)
        return jax.eval_shape(self.system.switches, *map(np.ones, shapes)).size

    def _fly(
        self, starts: np.ndarray, parameters: np.ndarray, seeds: Any, effort: Effort, threads: Any
    ) -> tuple[Ensemble, np.ndarray]:
        count, segments = len(starts), self.segments
        index = np.tile(np.arange(segments), count)
        if segments > 1 and parameters.ndim == 2:
            parameters = np.repeat(parameters, segments, axis=0)
        flown = self.flights(
            starts.reshape(-1, self.size),
            parameters,
            index / segments,
            (index[:, None] + 1) / segments,
            seeds=seeds,
            tolerance=effort.tolerance,
            max_steps=int(effort.max_steps),
            threads=threads,
        )
        codes = flown.status.reshape(count, segments).max(axis=1)
        return flown, flight_status(codes, self.limit_statuses)

    def evaluate(
        self, unknowns: np.ndarray, parameters: np.ndarray, effort: Effort, threads: Any = None
    ) -> Evaluation:
        """Residuals and their Jacobians."""
        count, segments = len(unknowns), self.segments
        starts, by_unknown = self.apply(start_and_tangents, parameters, unknowns)
        seeds = by_unknown if segments == 1 else np.eye(self.size)
        flown, status = self._fly(starts, parameters, seeds, effort, threads)
        ends, tangents = flown.states.reshape(starts.shape), flown.tangents[:, 0]
        if segments > 1:
            transitions = tangents.reshape(count, segments, self.size, self.size)
            with np.errstate(all="ignore"):
                tangents = (by_unknown.swapaxes(1, 2) @ transitions).swapaxes(1, 2)
        residual, jacobian = self.apply(_residual, parameters, unknowns, ends, tangents)
        return Evaluation(residual, jacobian, status)

    def _starts(self, unknowns: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """With the tangents, since `evaluate` has compiled that already."""
        return self.apply(start_and_tangents, parameters, unknowns)[0]

    def connected(self, guesses: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Guesses with any unknowns that a sampler leaves rough made to fit the others."""
        return guesses

    def assess(self, unknowns: np.ndarray, parameters: np.ndarray, effort: Effort) -> Assessment:
        starts = self._starts(unknowns, parameters)
        flown, status = self._fly(starts, parameters, np.zeros((0, self.size)), effort, None)
        ends = flown.states.reshape(starts.shape)
        summary, signature, objection = self.apply(judge, parameters, unknowns, ends)
        return Assessment(ends, summary, signature, np.where(status, status, objection).astype(int))

    def solve(
        self,
        guesses: np.ndarray,
        parameters: np.ndarray,
        effort: Effort,
        deadline: float = math.inf,
    ) -> Roots:
        """Levenberg-Marquardt from each guess. `deadline` is on the clock of `time.monotonic`."""
        guesses = np.asarray(guesses, dtype=float)
        if self.backend == "diffrax":
            return self._solve_on_device(guesses, parameters, effort, deadline)
        self._prepare(guesses[:0], rows_of(parameters, slice(0)), effort)
        # A loop for each thread puts the work between flights in parallel too.
        loops = max(1, min(default_threads(), -(-len(guesses) // host_width())))
        threads = max(1, default_threads() // loops)

        def loop(first: int) -> Roots:
            own = rows_of(parameters, slice(first, None, loops))
            evaluate = self._evaluator(own, len(guesses[first::loops]), effort, threads)
            return find_roots(
                evaluate, guesses[first::loops], self.residual_count, effort, deadline=deadline
            )

        parts = together([functools.partial(loop, first) for first in range(loops)])
        order = np.argsort(np.arange(len(guesses)) % loops, kind="stable").argsort()
        return Roots(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    def _evaluator(
        self, parameters: np.ndarray, count: int, effort: Effort, threads: int
    ) -> Callable[[np.ndarray, np.ndarray], Evaluation]:
        """Each member's flights get tighter as its residual falls."""
        least = np.full(count, np.nan)

        def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
            own = effort
            if effort.loosest and self.segments == 1:
                own = effort._replace(tolerance=effort.tolerance_at(least[members]))
            found = self.evaluate(x, rows_of(parameters, members), own, threads)
            squares = np.einsum("br,br->b", found.residual, found.residual)
            least[members] = np.fmin(least[members], squares)
            return found

        return evaluate

    def _prepare(self, nothing: np.ndarray, parameters: np.ndarray, effort: Effort) -> None:
        """Compiles on one thread what several are about to use."""
        if not any(function is _residual for function, _ in self._compiled):
            self.evaluate(nothing, parameters, effort)
        compiled_advance(self.residual_count, self.unknown_count, True)

    def _solve_on_device(
        self, guesses: np.ndarray, parameters: np.ndarray, effort: Effort, deadline: float
    ) -> Roots:
        parameters = np.broadcast_to(parameters, (len(guesses), self.layout.size))
        shared = Effort(*map(float, effort))

        def step(now: Iterate, members: np.ndarray) -> Iterate:
            return self.newton_blocks(shared, (now, parameters[members]), self.row_bytes)

        return iterate(step, first_iterate(guesses, self.residual_count, effort), deadline)


def start_of(problem: BoundaryValueProblem, unknowns: Array) -> Array:
    return problem.start(unknowns)


def start_and_tangents(problem: BoundaryValueProblem, unknowns: Array) -> tuple[Array, Array]:
    """The start, and its derivative along each unknown."""
    along = functools.partial(jax.jvp, problem.start, (unknowns,))
    return jax.vmap(lambda seed: along((seed,)), out_axes=(None, 0))(jnp.eye(unknowns.size))


def _residual(
    problem: BoundaryValueProblem, unknowns: Array, end: Array, tangents: Array
) -> tuple[Array, Array]:
    along = functools.partial(jax.jvp, problem.residual, (unknowns, end))
    return jax.vmap(lambda *seeds: along(seeds), out_axes=(None, 1))(
        jnp.eye(unknowns.size), tangents
    )


def judge(problem: BoundaryValueProblem, unknowns: Array, end: Array) -> Any:
    objection = problem.objection(unknowns, end).astype(float)
    return problem.summary(unknowns, end), problem.signature(unknowns, end), objection


@functools.lru_cache(maxsize=64)
def _shooter(layout: Layout, backend: str) -> Shooter:
    kind = layout.build(np.ones(layout.size)).shooter_type() or Shooter
    return kind(layout, backend)


def shooter_for(problem: BoundaryValueProblem, backend: str = "auto") -> Shooter:
    return _shooter(Layout.of(problem), resolve(backend))
