"""How an extremal moves with its problem, by the implicit function theorem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from ..boundary_value import BoundaryValueProblem, Summary
from ..flow.backends import Backend
from ..flow.reverse import substituted
from .family import Family
from .timeline import EXTRAS, TIMED_SYSTEM, UNTIMED_SYSTEM, fly_legs, legs

# A singular value under the sum of these is a symmetry. The problem is scaled to order one.
_NULL, _RELATIVE_NULL = 1e-8, 1e-12


class Extremal(NamedTuple):
    """All of a solution that has derivatives."""

    unknowns: Array
    end: Array
    summary: Summary
    switch_times: Array
    revolutions: Array


def first_of(times: Array, room: int) -> Array:
    """The earliest `room` times, padded with NaN."""
    return jnp.sort(jnp.append(times, jnp.full(room, jnp.nan)))[:room]


def _consistent_solution(matrix: Array, right: Array) -> Array:
    """The shortest solution of a consistent system of any shape and rank.

    The singular vectors are constants here, so the result can be differentiated again.
    """
    plain = stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0.0))
    left, values, back = jnp.linalg.svd(plain, full_matrices=False)
    kept = values > _NULL + _RELATIVE_NULL * values[0]
    inverse = (back.T * jnp.where(kept, 1 / jnp.where(kept, values, 1.0), 0.0)) @ left.T
    solution = inverse @ right
    # Refinement changes nothing but rounding in the value, and gives the next derivative.
    return solution + inverse @ (right - matrix @ solution)


def sensitivities(
    family: Family,
    backend: Backend,
    found: Extremal,
    leaves: Sequence[Array],
    places: Sequence[int],
) -> Extremal:
    """The derivatives of each output, along a last axis, in the numbers of the leaves at `places`.

    One flight gives them all. If there are switches to time it is flown in time: when each segment
    ends is then one more unknown, and that it ends at the right `s` is one more condition.
    """
    count, room = found.unknowns.size, found.switch_times.size
    moving, unravel = ravel_pytree([leaves[i] for i in places])
    here = family.reduce(*leaves)
    initial, _, last = legs(here, found.unknowns, found.end)
    marks = jnp.arange(last.size + 1) / last.size
    timed = jax.eval_shape(TIMED_SYSTEM.switches, last[0], initial[0], here).size > 0
    system, own = TIMED_SYSTEM if timed else UNTIMED_SYSTEM, count + last.size
    last, time_unit = (last, stop_gradient(found.summary.duration)) if timed else (marks[1:], 1.0)

    def flown(point: Array, moving: Array) -> tuple[Array, Extremal]:
        problem: BoundaryValueProblem = family.reduce(*substituted(leaves, places, unravel(moving)))
        unknowns, times = point[:count], point[count:, None] * time_unit
        initial, first, _ = legs(problem, unknowns, found.end)
        first = first if timed else marks[:-1]
        flights = fly_legs(problem, initial, first, times, backend, room, system)
        y = flights.states[:, 0]
        end = y[:, :-EXTRAS].reshape(found.end.shape)
        lateness = y[:, -EXTRAS] - marks[1:]
        switches = jnp.append(flights.switch_times, problem.planned_switches(unknowns, end))
        summary, turns = problem.summary(unknowns, end), jnp.sum(y[:, -1])
        outputs = Extremal(unknowns, end, summary, first_of(switches, room), turns)
        return jnp.append(problem.residual(unknowns, end), lateness), outputs

    point = jnp.append(found.unknowns, last / time_unit)
    conditions, outputs = jax.jacfwd(lambda both: flown(both[:own], both[own:]))(
        jnp.append(point, moving)
    )
    shift = -_consistent_solution(conditions[:, :own], conditions[:, own:])

    def total(partial: Array) -> Any:
        return partial[..., :own] @ shift + partial[..., own:]

    return jax.tree.map(total, outputs)
