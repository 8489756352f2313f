"""The loops that take a batch of problems through the step function of `plan.py`.

The CPU and CUDA kernels take the plan as an `Iteration`, and feed problems to it from a queue
(`backends/solves.py`). On diffrax, and under a JAX transformation, the
loop is inside JAX. A problem's result never depends on the others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import Iteration

from ...backends.base import Backend
from ...backends.caches import compiled_once
from ...backends.parameters import Layout, flatten
from ...backends.tiles import in_tiles, tile_size
from ...conditions.boundary_value import BoundaryValueProblem
from ...solvers import presets
from ...solvers.local import flown_traced
from ...solvers.newton import RUNNING, Roots, stop_status
from ...solvers.resident import ResidentLoop
from ...solvers.shooting import Shooter
from ...solvers.solution import Certified, certify_rows
from ...solvers.switch_room import room_for
from ...solvers.traced_shooting import PROBLEM_SYSTEM
from ...solvers.verification import VERIFIED_SAMPLES, kernel_flier, refly
from ...status import Status
from ..guesses.guesser import guesser_for, shift_of
from .plan import CompiledOutcome, Rules, Slot, first_slot, outcome, request, step


class _DriverSettings(NamedTuple):
    # The flights between two looks at a device's count of running problems. More would wait for
    # the host less often, and carry finished rows for longer.
    block_flights: int = 8


_SETTINGS = _DriverSettings()


def can_compile(shooter: Shooter) -> bool:
    """Whether the plan serves this shooter's problems, which must be small and in one segment."""
    return (
        shooter.segments == 1 and shooter.is_small and bool(guesser_for(shooter.example).samplers)
    )


def rules_for(shooter: Shooter, seed: int, guesses: int, agreeing: float) -> Rules:
    shift = shift_of(seed, guesser_for(shooter.example).dimension)
    return Rules(shift, np.array(guesses, float), np.array(agreeing, float))


# The kernel passes the rules and a slot as one vector each, since every array of a call costs time.


def _unpacked(problem: BoundaryValueProblem, rules: Array, slot: Array) -> tuple[Rules, Slot]:
    whole_rules = Rules(rules[:-2], rules[-2], rules[-1])
    layout = Layout.of(jax.eval_shape(first_slot, problem, whole_rules))
    return whole_rules, layout.build(slot)


def _first_slot(problem: BoundaryValueProblem, rules: Array) -> Array:
    return flatten(first_slot(problem, Rules(rules[:-2], rules[-2], rules[-1])))


def _flight(problem: BoundaryValueProblem, rules: Array, slot: Array) -> tuple[Array, ...]:
    """Returns the arguments of the flight that a slot requests."""
    wanted = request(problem, _unpacked(problem, rules, slot)[1])
    limits = wanted.tolerance, wanted.max_steps, wanted.rough
    return wanted.start, flatten(wanted.problem), wanted.seeds, *limits


def _step(problem: BoundaryValueProblem, rules: Array, slot: Array, *flown: Array) -> Array:
    return flatten(step(problem, *_unpacked(problem, rules, slot), *flown))


def _outcome(problem: BoundaryValueProblem, rules: Array, slot: Array) -> Array:
    return flatten(outcome(*_unpacked(problem, rules, slot)))


def outcome_layout(shooter: Shooter) -> Layout:
    """Returns the layout of a `CompiledOutcome`, whose only vectors are two sets of unknowns."""
    vector = np.zeros(shooter.unknown_count)
    numbers = CompiledOutcome._make(np.zeros(len(CompiledOutcome._fields)))
    return Layout.of(numbers._replace(unknowns=vector, last_root=vector))


_SOLVE = Iteration(_first_slot, _flight, _step, _outcome)


def traced_flights(
    problem: BoundaryValueProblem, rules: Rules, slot: Slot, count: float, backend: Backend
) -> Slot:
    """Takes one problem on by up to `count` flights, inside JAX and with no call to the host."""

    def one_flight(carry: tuple[Array, Slot]) -> tuple[Array, Slot]:
        flights, slot = carry
        wanted = request(problem, slot)
        flown = backend.fly_with_tangents(
            PROBLEM_SYSTEM,
            wanted.start,
            wanted.problem,
            jnp.zeros(()),
            jnp.ones(1),
            wanted.seeds,
            tolerance=wanted.tolerance,
            max_steps=wanted.max_steps,
        )
        ends = flown.states[0], flown.tangents[0], flown.status.astype(float)
        return flights + 1, step(problem, rules, slot, *ends)

    def goes_on(carry: tuple[Array, Slot]) -> Array:
        return (carry[0] < count) & (carry[1].status == RUNNING)

    return jax.lax.while_loop(goes_on, one_flight, (jnp.zeros(()), slot))[1]


def solve_traced(problem: BoundaryValueProblem, rules: Rules, backend: Backend) -> CompiledOutcome:
    """Solves one problem from no guess, as a pure JAX function."""
    slot = first_slot(problem, rules)
    return outcome(rules, traced_flights(problem, rules, slot, math.inf, backend))


@compiled_once
def device_loop(shooter: Shooter) -> ResidentLoop:
    """Returns the loop that solves batches of this shooter's problems in XLA, on its device."""
    build = shooter.layout.build

    def begin(rules: Rules, parameters: Array) -> Slot:
        slot = first_slot(build(parameters), rules)
        # The rows of NaN that pad a tile have ended already.
        return slot._replace(status=jnp.where(jnp.isnan(parameters[0]), 0.0, slot.status))

    def block(rules: Rules, slot: Slot, parameters: Array) -> Slot:
        flights = _SETTINGS.block_flights
        return traced_flights(build(parameters), rules, slot, flights, shooter.backend)

    return ResidentLoop(begin, block, outcome, shooter.row_bytes)


@compiled_once
def device_check(shooter: Shooter) -> Callable[..., Certified] | None:
    """Returns a jitted `certify_rows` for a tile of roots, or None if the back end has no kernel.

    Its arguments are the parameters, the unknowns, the residuals and the statuses. The samples of
    the second flight, which are far larger than the results, then never leave the device.
    """
    flier = kernel_flier(shooter)
    if flier is None or shooter.example.slow_in_xla or shooter.example.has_jumps:
        return None
    room = room_for(0)

    def check(parameters: Array, x: Array, residual: Array, status: Array) -> Certified:
        problem = shooter.layout.build(parameters)
        unknowns, residual, status, end = flown_traced(
            problem, x, residual, status, shooter.backend
        )
        root = jnp.where(status == 0, unknowns, jnp.nan)
        second = refly(
            problem, root, end, presets.polish(1).max_steps, flier=flier, most_switches=room
        )
        status = jnp.where(status == 0, second.status, status)
        # A root with more switches than there is room for is left to the host.
        status = jnp.where(second.switch_count > room, Status.NOT_VERIFIED.value, status)
        summary = problem.summary(root, end)
        checks = second.switch_times, second.revolutions, residual, second.verification
        return Certified(status, summary, *checks, problem.smoothing, unknowns, end)

    return jax.jit(jax.vmap(check))


def certify_batch(
    shooter: Shooter, parameters: np.ndarray, reached: CompiledOutcome, cycles: float
) -> Certified:
    """Makes the second flight of each root that `solve_batch` reached."""
    rows = (parameters, reached.unknowns, reached.residual, reached.status)
    if (check := device_check(shooter)) is not None:
        row_bytes = shooter.backend.flight_bytes(shooter.size, 0, VERIFIED_SAMPLES)
        return in_tiles(check, rows, tile_size(len(parameters), row_bytes), blank=True)
    return certify_rows(shooter, roots_of(reached), parameters, cycles, in_lanes=True)


def roots_of(reached: CompiledOutcome) -> Roots:
    status = np.asarray(reached.status, int)
    iterations = np.zeros_like(status)
    return Roots(np.asarray(reached.unknowns), np.asarray(reached.residual), iterations, status)


def solve_batch(
    shooter: Shooter, parameters: np.ndarray, rules: Rules, deadline: float = math.inf
) -> CompiledOutcome:
    """Solves each row of `parameters`, the numbers of a boundary-value problem, from no guess."""
    given = np.tile(flatten(rules), (len(parameters), 1))
    results = shooter.solves(_SOLVE, given.shape[1]).run(parameters, given, deadline)
    if results is None:
        reached = device_loop(shooter).run(rules, (parameters,), deadline)
    else:
        reached = outcome_layout(shooter).build(results)
    reached.status[reached.status == RUNNING] = stop_status(deadline)
    return reached
