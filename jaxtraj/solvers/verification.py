"""Flies a root again with another integrator, and says whether it holds.

The second flight shares only the equations with the first: XLA compiles them, another tableau
steps them, and time is the independent variable.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels.threads import together

from ..boundary_value import BoundaryValueProblem
from ..flow.backends import Backend, flight_status
from ..flow.compiling import hasty_options
from ..flow.jax_flight import fly
from ..flow.parameters import Layout
from ..flow.tiles import in_tiles
from ..status import Status
from .timeline import EXTRAS, TIMED_SYSTEM, legs, parts

LIMIT = 1e-6  # On the scaled residual, drift and violation.
_TOLERANCE = 1e-14
_SAMPLES = 128
_MOST_SWITCHES = 256
_BRIEF_STEPS = 1e7  # A batch allowed fewer steps than this flies in less time than it compiles.


class Verification(NamedTuple):
    """Misses are in the user's units. The rest is scaled, and at most 1e-6 in a solution."""

    position_miss: Any
    velocity_miss: Any
    residual: Any
    hamiltonian_drift: Any
    switching_violation: Any


class Reflight(NamedTuple):
    verification: Verification
    status: Any
    revolutions: Any
    switch_count: Any
    switch_times: Any  # In order, padded with NaN.


def refly(
    problem: BoundaryValueProblem,
    unknowns: Array,
    end: Array,
    max_steps: Any,
    *,
    solver: Any = None,
    flier: Any = fly,
    most_switches: int = _MOST_SWITCHES,
) -> Reflight:
    """One root, as a pure JAX function. `end`, from the first flight, gives only the times."""
    problem = problem.strict()

    def measure(y: Array, on: Array) -> tuple[Array, Array]:
        hamiltonian = problem.invariants(*parts(y), on).hamiltonian
        return hamiltonian - y[1 - EXTRAS], problem.law_violation(*parts(y), on)

    def leg(initial: Array, first: Array, last: Array) -> Any:
        flight = flier(
            TIMED_SYSTEM,
            initial,
            problem,
            first,
            jnp.linspace(first, last, _SAMPLES),
            tolerance=_TOLERANCE,
            max_steps=max_steps + _SAMPLES,
            most_switches=most_switches,
            solver=solver,
            differentiable=False,
        )
        constant, violation = jax.vmap(measure)(flight.states, flight.on)
        drift = jnp.ptp(constant) / (1 + jnp.max(jnp.abs(constant)))
        return flight, drift, jnp.max(violation)

    flights, drift, violation = jax.lax.map(lambda row: leg(*row), legs(problem, unknowns, end))
    arrived = flights.last_state[:, :-EXTRAS].reshape(end.shape)
    residual = jnp.linalg.norm(problem.residual(unknowns, arrived))
    drift, violation = jnp.max(drift), jnp.max(violation)
    status = jnp.where(violation <= LIMIT, Status.SUCCESS.value, Status.SWITCHING_LAW.value)
    status = jnp.where((residual <= LIMIT) & (drift <= LIMIT), status, Status.NOT_VERIFIED.value)
    failure = flight_status(jnp.max(flights.status), problem.limit_statuses)
    # A problem with a fixed pattern of arcs switches between segments, where no flight sees it.
    planned = problem.planned_switches(unknowns, end)
    distance, speed = problem.miss(unknowns, arrived)
    return Reflight(
        Verification(distance, speed, residual, drift, violation),
        jnp.where(failure == 0, status, failure),
        jnp.sum(flights.last_state[:, -1]),
        jnp.max(flights.switch_count),
        jnp.sort(jnp.append(flights.switch_times, planned)),
    )


@functools.lru_cache(maxsize=64)
def _compiled(layout: Layout, first_backend: Backend, most_switches: int, brief: bool) -> Any:
    solver = first_backend.second_solver()[0]

    def one(parameters: Array, unknowns: Array, end: Array, max_steps: Array) -> Reflight:
        problem = layout.build(parameters)
        return refly(problem, unknowns, end, max_steps, solver=solver, most_switches=most_switches)

    def single(*rows: Array) -> Reflight:
        return jax.tree.map(lambda x: x[None], one(*(row[0] for row in rows)))

    if jax.default_backend() == "cpu":
        # One after another: under vmap every member would wait at each event for the slowest.
        return jax.jit(single, compiler_options=hasty_options() if brief else None), 1
    return jax.jit(jax.vmap(one)), 256


def _on_threads(run: Callable[[Any], Any], rows: tuple[np.ndarray, ...], threads: int) -> Any:
    """XLA runs a loop on the calling thread. The first row goes alone, to compile it once."""
    count = len(rows[0])
    if threads == 1 or count <= threads:
        return run(rows)
    first = run([row[:1] for row in rows])
    shares = np.array_split(np.arange(1, count), threads)
    others = together([functools.partial(run, [row[share] for row in rows]) for share in shares])
    return jax.tree.map(lambda *parts: np.concatenate(parts), first, *others)


def verify(
    layout: Layout,
    parameters: np.ndarray,
    unknowns: np.ndarray,
    ends: np.ndarray,
    first_backend: Backend,
    max_steps: float,
) -> Reflight:
    """A batch of roots that `first_backend` found, in NumPy. No switch time is left out."""
    count, room = len(unknowns), _MOST_SWITCHES
    steps = np.full(count, max_steps * first_backend.second_solver()[1])
    rows = (np.broadcast_to(parameters, (count, layout.size)), unknowns, ends, steps)
    while True:
        function, tile = _compiled(layout, first_backend, room, bool(steps.sum() < _BRIEF_STEPS))
        threads = first_backend.threads() if tile == 1 else 1
        result = _on_threads(functools.partial(in_tiles, function, tile=tile), rows, threads)
        most = np.max(result.switch_count, initial=0, where=result.status == Status.SUCCESS)
        if most <= room:
            return result
        room = 4 ** int(np.ceil(np.log(most) / np.log(4)))
