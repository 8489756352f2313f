"""Makes a verified approximation of an optimum, whose control is constant on each of many steps.

This serves a user's problem for which no exact extremal can be had. A piecewise-constant control is
admissible as it stands, and cannot oscillate between collocation points. It is optimised by Gauss
collocation, with one segment for each step. Each step is then flown, and the mesh is cut where

    the flight misses the next step's start, as it does across a kink of the dynamics
    h |change of control|^2 is large, which is the order of the cost that a step of length h loses
    a path constraint dips below zero between the collocation points

At a dip the constraint is also raised by its depth. The answer is a `Solution` of a `SteppedFlight`
(conditions/arcs/stepped.py), so a second integrator verifies its ends and its path constraints to
the same limits as an extremal's. Its cost is that of a real flight, and so bounds the optimum from
above.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from ..backends.base import Backend
from ..conditions.arcs.pattern import stepped_pattern, with_pattern
from ..conditions.arcs.stepped import SteppedFlight
from ..effort import CORE_SECOND, Allowance, out_of_time, uninterrupted, within
from ..global_search.batch import ProblemBatch
from ..problem import Problem
from ..solvers import presets
from ..solvers.newton import Roots
from ..solvers.solution import Solution, certify
from ..solvers.verification import LIMIT, PATH_SLACK
from ..status import Status
from .compiled_form import CompiledForm
from .history import History, Outcome
from .mesh import graded, subdivided
from .polynomials import Piecewise, scheme_of
from .transcription import SUNKEN_FLOOR, ControlLimits, Transcription

_SCHEME = scheme_of("gauss", 3)


class _StepSettings(NamedTuple):
    # The first mesh has `least_steps`, and more for each oscillation of the flight.
    least_steps: int = 120
    steps_per_cycle: int = 24
    # No step is cut for the sake of the cost beyond so many steps, or after so many rounds.
    most_steps: int = 600
    cost_rounds: int = 2
    most_rounds: int = 10  # The later rounds only make the flight hold.
    # A step is cut if its length times its squared change of control, in ranges, exceeds this.
    cost_error: float = 1e-9
    least_range: float = 1e-2  # The least range of a control, as a share of its typical size.
    most_cuts: int = 4  # The most parts into which one round cuts a step.
    samples: int = 16  # Dips are sought at so many points of each step.
    clearance: float = 1.5  # A constraint is raised by this multiple of a dip's depth.
    aim: float = 0.5  # The share of verification's limits that the flight aims at.
    iterations: int = 300  # The limit on each run of IPOPT.
    # The weights of the proximal cost that are tried in turn, in typical costs for a change of a
    # control by its whole range. The last does little more than make the guess a real flight.
    proximal_weights: tuple[float, ...] = (0.0, 0.03, 10.0)
    # The work allowed before the last weight is used. It is not limited by what the search has
    # left, since there may be no other answer.
    work: int = 60 * CORE_SECOND


_SETTINGS = _StepSettings()


def _first_states(compiled: CompiledForm, history: History) -> np.ndarray:
    """Returns the first z of each step, as `SteppedFlight` lays it out."""
    mesh = history.states.mesh
    controls = compiled.admissible(history.controls.values[:, 0])
    costates = _SCHEME.weights @ history.costates.values
    # Each state is that of its own segment's polynomial, so it is read just inside the segment.
    states = history.states(np.nextafter(mesh[:-1], 1))
    return np.column_stack([mesh[:-1], states, costates, controls, np.diff(mesh), 0 * mesh[1:]])


def _straightened(history: History) -> History:
    """Returns the history with straight lines between the states at its collocation points.

    On a coarse mesh the polynomials of a stiff problem swing far outside the constraints between
    those points, which would spoil them as a guess.
    """
    s = np.unique(np.append(history.controls.grid, [0.0, 1.0]))
    return history._replace(states=Piecewise.linear(s, history.states(s)))


def _margins(flight: SteppedFlight, z: Array) -> Array:
    return flight.margins(z[0], z)


def _faults(one_step: ProblemBatch, starts: np.ndarray, last_state: np.ndarray) -> list[np.ndarray]:
    """Flies each step. Returns the gap at its end, and the depth of each constraint's dip in it."""
    shooter, parameters = one_step.shooter, one_step.final_rows[0]
    settings = presets.polish(1.0)
    z = shooter.flights(
        starts,
        parameters,
        0.0,
        np.linspace(0, 1, _SETTINGS.samples),
        seeds=np.zeros((0, shooter.size)),
        tolerance=settings.tolerance,
        max_steps=int(settings.max_steps),
    ).states
    states = slice(1, 1 + last_state.size)
    gaps = np.linalg.norm(z[:, -1, states] - np.vstack([starts[1:, states], last_state]), axis=1)
    margins = shooter.pointwise(_margins, parameters, np.concatenate(z))
    dips = -margins.reshape(*z.shape[:2], margins.shape[1]).min(axis=1, initial=0.0)
    return [np.nan_to_num(gaps, nan=1.0), np.nan_to_num(dips)]


def _control_ranges(compiled: CompiledForm, history: History) -> np.ndarray:
    """Returns the range over which each control varies, which is never quite zero."""
    ranges = np.ptp(history.controls.values, axis=(0, 1))
    return np.maximum(ranges, _SETTINGS.least_range * compiled.control_units)


def _cuts_for_cost(compiled: CompiledForm, history: History) -> np.ndarray:
    """Returns into how many parts to cut each step, so that the control changes little in each."""
    controls = history.controls.values[:, 0]
    ranges = _control_ranges(compiled, history)
    changes = np.pad(np.sum((np.diff(controls, axis=0) / ranges) ** 2, axis=1), 1)
    errors = np.diff(history.controls.mesh) * np.maximum(changes[1:], changes[:-1])
    allowed = _SETTINGS.cost_error
    while True:
        # Both the length and the change shrink with the cut, so the error falls as its cube.
        cuts = np.ceil(np.cbrt(errors / allowed)).clip(1, _SETTINGS.most_cuts).astype(int)
        if cuts.sum() <= max(_SETTINGS.most_steps, cuts.size):
            return cuts
        allowed *= 2


def _optimised(
    compiled: CompiledForm,
    mesh: np.ndarray,
    floors: np.ndarray,
    guess: History,
    first_level: int,
    allowance: Allowance,
    deadline: float,
) -> tuple[Outcome, int]:
    """Optimises the steps of this mesh, and returns the index of the proximal weight that served.

    Along a singular arc the cost is nearly flat, and IPOPT may wander. A proximal cost, which pulls
    the flight towards the guess, then makes the problem convex.
    """
    guess = start = _straightened(guess)
    sizes = np.append(np.ones(guess.last_state.size), _control_ranges(compiled, guess))
    for level in range(first_level, len(_SETTINGS.proximal_weights)):
        weights = _SETTINGS.proximal_weights[level] * compiled.typical_cost / sizes**2
        limits = ControlLimits(stepped=True, floors=floors, proximal=weights)
        program = Transcription(compiled, _SCHEME, mesh, limits)
        is_last = level == len(_SETTINGS.proximal_weights) - 1
        with uninterrupted() if is_last else within(allowance):
            outcome = program.solve(start, True, _SETTINGS.iterations, deadline, tuple(Status))
        if outcome.status in (Status.SUCCESS, Status.OUT_OF_TIME):
            break
        # The first failure may have come near the optimum. After a second, the guess is safer.
        may_be_near = start is guess and outcome.status == Status.ITERATION_LIMIT
        start = outcome.history if may_be_near else guess
    return outcome, level


def _verified(problem: Problem, backend: Backend, numbers: np.ndarray, z: np.ndarray) -> Solution:
    """Returns the flight whose steps start at the rows of `z`, with the verdict of verification."""
    stepped = with_pattern(problem, stepped_pattern(len(z)))
    batch = ProblemBatch.of(stepped, backend)
    claimed = Roots.unsolved(np.append(numbers, z[:, :-1])[None], Status.SUCCESS)
    (solution,) = certify([stepped], batch.shooter, claimed, batch.final_rows[0], 1.0)
    # It obeys no minimum principle, so those two checks do not apply.
    checks = solution.verification._replace(hamiltonian_drift=np.nan, switching_violation=np.nan)
    return dataclasses.replace(solution, residual=checks.residual, verification=checks)


def stepped_near(
    problem: Problem,
    compiled: CompiledForm,
    history: History,
    deadline: float,
    log: list[str],
) -> Solution | None:
    """Returns a verified flight with a piecewise-constant control near `history`, or None.

    `compiled` is the problem's form with no smoothing. The outcome adds a line to `log`.
    """
    backend = compiled.shooter.backend
    one_step = ProblemBatch.of(with_pattern(problem, stepped_pattern(1)), backend)
    count = _SETTINGS.least_steps + round(_SETTINGS.steps_per_cycle * float(compiled.cycles))
    mesh = graded(history.states, min(count, _SETTINGS.most_steps))
    floors = np.full((mesh.size - 1, compiled.orders.size), SUNKEN_FLOOR)
    holding = []  # The static parameters and the steps of each flight that seems to hold.
    level = 0
    allowance = Allowance(_SETTINGS.work)
    for rounds in range(_SETTINGS.most_rounds):
        outcome, level = _optimised(compiled, mesh, floors, history, level, allowance, deadline)
        # An iterate that IPOPT was still improving may fly well enough.
        if outcome.status not in (Status.SUCCESS, Status.ITERATION_LIMIT):
            break
        history = outcome.history
        starts = _first_states(compiled, history)
        gaps, dips = _faults(one_step, starts, history.last_state)
        dips[dips < _SETTINGS.aim * PATH_SLACK] = 0.0
        # The gaps are limited in sum, since a flight with no restarts would add them up.
        is_joined = gaps.sum() < LIMIT
        if is_joined and not dips.any():
            holding.append((history.numbers, starts))
            if rounds >= _SETTINGS.cost_rounds:
                break
        if out_of_time(deadline):
            break
        cuts = np.ones(gaps.size, int)
        if rounds < _SETTINGS.cost_rounds:
            cuts = _cuts_for_cost(compiled, history)
            cuts[dips.any(axis=1)] = np.maximum(cuts[dips.any(axis=1)], 2)
        else:
            # A dip may move to the next step, so the neighbours are raised too.
            beside = np.pad(dips, ((1, 1), (0, 0)))
            floors = floors + _SETTINGS.clearance * np.max([beside[2:], dips, beside[:-2]], 0)
        if not is_joined:
            # Three Gauss points are of the sixth order.
            needed = np.ceil((gaps * gaps.size / (_SETTINGS.aim * LIMIT)) ** (1 / 6))
            cuts = np.maximum(cuts, needed.clip(1, _SETTINGS.most_cuts).astype(int))
        mesh, floors = subdivided(mesh, cuts), np.repeat(floors, cuts, axis=0)
    status = outcome.status or Status.NOT_VERIFIED
    for numbers, starts in reversed(holding):
        solution = _verified(problem, backend, numbers, starts)
        status = solution.status
        if solution.converged:
            log.append(f"a piecewise-constant control of {len(starts)} steps was verified")
            return solution
    log.append(f"a piecewise-constant control {Status(status).explanation}")
    return None
