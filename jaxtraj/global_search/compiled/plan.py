"""One problem's whole solve, from no guess to a root, as a pure function that takes one flight.

A *flight* integrates the state and costates with their tangents. `request` says which flight a
problem needs next, and `step` takes its result and returns the problem's next state, its *slot*.
Both are straight-line JAX code for one problem, so every back end compiles them, and problems in
different phases fly together. `drivers.py` has the loops. The phases are

    COAST   Flies with the engine off, for the guess and the scaling of `guesses/coast.py`.
    REACH   Solves for the least thrust (`least_thrust.py`), if the coast suggests that the engine
            must burn for most of the way, or if the coast's guess fails. A problem whose engine
            is too weak ends here.
    DRAW    Solves quasi-random guesses by Levenberg-Marquardt, with a smoothed throttle, and
            compares their roots. A problem starts here if the coast does not suit it, and comes
            here if the coast's guess fails.
    LOWER   Solves at one level of smoothing after another (`levels.py`), by Newton's method with a
            line search. An engine that would burn only briefly starts weakened, since long burns
            are easier to find, and regains its thrust level by level.
    FINAL   Solves at the smoothing that was asked for, which is usually none, to the limit of the
            arithmetic. It is tried after each easy level, and a failure goes back to LOWER.

A slot ends with a `Status`. Its root has not yet been verified by a second flight. Each function
below computes every branch, and chooses among them by `_either`. `problem` is the boundary-value
problem at the smoothing that was asked for, and has one segment. Its units are scaled, so that the
orbit's radius and speed, and the initial mass, are about 1.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ...conditions.boundary_value import BoundaryValueProblem
from ...conditions.state import MASS
from ...problem import MOST_CYCLES
from ...solvers import presets
from ...solvers.line_search import Bracket, judge_trial, whole_step
from ...solvers.newton import RUNNING, Evaluation, Iterate, NewtonSettings, advance, first_iterate
from ...solvers.traced_shooting import linear_residual, start_and_tangents
from ...status import Status
from ...tracers import Floats
from ..guesses.coast import COASTING, Scaling, guess_from_coast, starts_from_coast, weakened
from ..guesses.guesser import guesser_for, traced_quasi_random
from . import least_thrust
from .levels import Levels, no_levels, thrust_share

_Tree = TypeVar("_Tree")
_COAST, _REACH, _DRAW, _LOWER, _FINAL = range(5)
COAST_CYCLES = 0.75  # The most revolutions of a flight that counts as short.


class _PlanSettings(NamedTuple):
    """The limits of the phases. Residuals and steps are in the units of the `Scaling`."""

    # The coast's guess is the only one needed up to `COAST_CYCLES`, and this estimated delta-v
    # over the orbital speed. Beyond either, a flight may have several extremals.
    coast_delta_v: float = 0.5
    # Drawn guesses have reached the same root if their signatures differ by less than this.
    same_root: float = 1e-3
    # A level is solved once the residual and the relative step are below the first two numbers, and
    # the residual times the step, which bounds the error in the cost, is below the third times eps.
    level_residual: float = 0.05
    level_step: float = 0.2
    level_product: float = 0.2
    longest_step: float = 0.5  # Relative to the unknowns. A longer Newton step is cut to this.
    # A prediction with a larger residual is given up at once, since a nearer level is cheaper.
    worst_prediction: float = 0.7
    level_flights: int = 14  # The most for a level or for FINAL, if there is a root to go back to.
    first_flights: int = 40  # The most for the first level.
    level_rejections: int = 6  # The most trials along one step.
    final_rejections: int = 2
    # FINAL is tried after a level below this smoothing that took no more than so many flights.
    final_smoothing: float = 0.005
    final_after_flights: int = 6
    # The most flights from the first level on. The few problems that need more have very short
    # burns, and are solved sooner with their switch times as unknowns.
    descent_flights: int = 300
    # The tolerance of a flight, as a share of the errors that matter at its level, and its range.
    tolerance_share: float = 3e-3
    tolerance_range: tuple[float, float] = (1e-14, 1e-5)
    final_share: float = 0.01  # In FINAL, as a share of the residual that is expected.
    rounding: float = 1e-17  # The mean error of the switching function over a step.
    rough_tolerance: float = 1e-9  # Above this, the tangents may be of lower order.


_SETTINGS = _PlanSettings()


class Rules(NamedTuple):
    """How many guesses to draw. The problems of a batch share these numbers."""

    shift: Floats  # The random shift of the quasi-random points, from the seed.
    guesses: Floats  # The most that are drawn.
    # The drawing ends once this many guesses have reached the best root, and no other root is
    # known. If it is infinite, all the guesses are drawn.
    agreeing: Floats


class Draws(NamedTuple):
    """What the guesses have reached so far."""

    drawn: Array  # With that from the coast.
    hits: Array  # Those that reached the best root.
    rivals: Array  # Those that reached any other.
    signature: Array  # That of the best root. Its first number rises with the cost.
    root: Array


class Slot(NamedTuple):
    """The state of one problem's solve. Every field is a float, as in any kernel."""

    status: Array  # `RUNNING`, or a `Status`.
    phase: Array
    smoothing: Array  # Of this level. In FINAL, that of the last level.
    newton: Iterate  # In the units of `scaling`. Its trial is the end of the whole step.
    bracket: Bracket
    scaling: Scaling
    coast_guess: Array  # In the units of the `Scaling` that came with it.
    levels: Levels
    draws: Draws
    flights: Array  # At this level.
    descent_flights: Array
    residual: Array  # The norm of the problem's own residual at the last accepted point.

    @property
    def trial(self) -> Array:
        """The point to fly next, in the units of `scaling`."""
        short_by = (1 - self.bracket.length) * (self.newton.trial - self.newton.x)
        return jnp.asarray(self.newton.trial - short_by)


class Request(NamedTuple):
    """The flight that a slot needs next."""

    problem: BoundaryValueProblem  # With the smoothing and the thrust of the slot's level.
    unknowns: Array
    start: Array  # The first state and costates.
    seeds: Array  # Their first tangents, with a row for each unknown.
    tolerance: Array
    max_steps: Array
    rough: Array  # Whether the tangents may be of lower order.


class CompiledOutcome(NamedTuple):
    """What a solve leaves behind, in the problem's own unknowns."""

    status: Floats
    unknowns: Floats  # The root, if the status is SUCCESS.
    residual: Floats
    guesses: Floats
    is_sole: Floats  # 1 if the guesses give no reason to expect a better extremal.
    # The least smoothed root on the way, with its smoothing and its share of the thrust, or NaN.
    last_root: Floats
    last_smoothing: Floats
    last_thrust: Floats


def _either(condition: Array, chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _norm(vector: Floats) -> Array:
    return jnp.sqrt(vector @ vector)


def _ended(slot: Slot, status: Status | Array) -> Slot:
    return slot._replace(status=jnp.asarray(status, float))


def _newton_settings(phase: int | Array) -> NewtonSettings:
    settings = _either(jnp.asarray(phase) == _DRAW, presets.blind(1), presets.LINE_SEARCH)
    return _either(jnp.asarray(phase) == _REACH, presets.LEAST_THRUST, settings)


def _restarted(slot: Slot, phase: int | Array, smoothing: Array, guess: Array) -> Slot:
    """Returns the slot about to start Newton's method from `guess`."""
    return slot._replace(
        phase=jnp.asarray(phase, float),
        smoothing=smoothing,
        newton=first_iterate(guess, slot.newton.residual.size, _newton_settings(phase)),
        bracket=whole_step(),
        flights=jnp.zeros(()),
    )


def _plain_scaling(problem: BoundaryValueProblem, newton: Iterate) -> Scaling:
    """Returns the scaling for drawn guesses, which leaves the problem as it is."""
    smoothing = jnp.maximum(problem.search_scales().smoothing, problem.smoothing)
    one = jnp.ones(())
    return Scaling(
        unknowns=jnp.ones(newton.x.size),
        residual=jnp.ones(newton.residual.size),
        delta_v=one,
        effect=one,
        impulse=one,
        throttle=jnp.zeros(()),
        thrust=one,
        smoothing=smoothing,
        spare=jnp.zeros(()),
    )


def _next_guess(problem: BoundaryValueProblem, rules: Rules, slot: Slot) -> Slot:
    """Returns the slot about to solve one more quasi-random guess."""
    sampler = next(iter(guesser_for(problem).samplers.values()))
    guess = sampler(problem, traced_quasi_random(rules.shift, slot.draws.drawn))
    scaling = _plain_scaling(problem, slot.newton)
    slot = slot._replace(scaling=scaling, draws=slot.draws._replace(drawn=slot.draws.drawn + 1))
    return _restarted(slot, _DRAW, scaling.smoothing, guess)


@jax.jit
def first_slot(problem: BoundaryValueProblem, rules: Rules) -> Slot:
    """Returns the state before any flight."""
    x = jnp.zeros(problem.unknown_count)
    end = jnp.ones(problem.state_size)
    zero = jnp.zeros(())
    newton = first_iterate(x, jax.eval_shape(problem.residual, x, end).size, NewtonSettings())
    signature = jnp.full(jax.eval_shape(problem.signature, x, end).shape, jnp.inf)
    slot = Slot(
        status=zero + RUNNING,
        phase=zero,
        smoothing=zero,
        newton=newton,
        bracket=whole_step(),
        scaling=_plain_scaling(problem, newton),
        coast_guess=x,
        levels=no_levels(x.size),
        draws=Draws(zero, zero, zero, signature, x),
        flights=zero,
        descent_flights=zero,
        residual=zero + jnp.nan,
    )
    if starts_from_coast(problem):
        return _restarted(slot, _COAST, zero, jnp.asarray(COASTING))
    return _next_guess(problem, rules, slot)


def _tolerance(slot: Slot, cycles: Array) -> Array:
    """Returns the tolerance of the next flight, whose errors must be small beside what matters.

    At the smoothing eps, the switching function S matters to about eps. The thrust's direction
    matters to about sqrt(eps), and so the final state to sqrt(eps) times `effect`, the distance by
    which the whole delta-v moves it. Errors grow with the square of the revolutions, `cycles`.

    Rounding in S makes the throttle noisy, by `rounding` / eps. A tolerance under that share of
    the engine's whole `impulse` could not be met. In FINAL, the next flight sets the step after it,
    whose residual is about the fourth power of the last one's.
    """
    scaling, smoothing = slot.scaling, slot.smoothing
    squared_residual = slot.newton.residual @ slot.newton.residual
    tightest, loosest = _SETTINGS.tolerance_range
    matters = jnp.minimum(scaling.effect * jnp.sqrt(smoothing), smoothing) / cycles**2
    noise = jnp.where(smoothing > 0, _SETTINGS.rounding * scaling.impulse / smoothing, 0.0)
    at_level = jnp.maximum(_SETTINGS.tolerance_share * matters, noise)
    at_level = jnp.clip(at_level, tightest, loosest)

    polish, blind = presets.polish(1), presets.blind(1)
    next_step = _SETTINGS.final_share * squared_residual**2 * scaling.effect
    at_goal = jnp.maximum(jnp.fmin(at_level, next_step), polish.tolerance)
    for_guess = jnp.maximum(blind.tolerance_at(squared_residual, smoothing) / cycles**2, tightest)
    tolerance = jnp.where(slot.phase == _COAST, polish.tolerance, at_level)
    for_reach = jnp.maximum(presets.LEAST_THRUST.tolerance * scaling.effect, tightest)
    tolerance = jnp.where(slot.phase == _REACH, for_reach, tolerance)
    tolerance = jnp.where(slot.phase == _DRAW, for_guess, tolerance)
    return jnp.where(slot.phase == _FINAL, at_goal, tolerance)


@jax.jit
def request(problem: BoundaryValueProblem, slot: Slot) -> Request:
    """Returns the next flight. A slot that has ended is allowed no steps, so it delays no other."""
    # A problem with too many cycles is absurd. It is given the steps of one, to fail quickly.
    cycles = problem.search_scales().cycles
    cycles = jnp.where(cycles <= MOST_CYCLES, jnp.maximum(cycles, 1.0), 1.0)
    smoothing = jnp.where(slot.phase == _FINAL, problem.smoothing, slot.smoothing)
    flown, unknowns = problem.with_smoothing(smoothing), slot.scaling.unknowns * slot.trial
    if starts_from_coast(flown):
        usual = weakened(flown, thrust_share(slot.scaling, smoothing)), unknowns
        always_on = least_thrust.full_throttle_flight(flown, slot.scaling, slot.trial)
        flown, unknowns = _either(slot.phase == _REACH, always_on, usual)
    start, seeds = start_and_tangents(flown, unknowns)
    if starts_from_coast(flown):
        # In REACH the last unknown sets the thrust, so its tangent is that of the initial mass.
        along_mass = jnp.eye(start.size)[MASS]
        seeds = jnp.vstack([seeds[:-1], jnp.where(slot.phase == _REACH, along_mass, seeds[-1])])
    steps = jnp.where(
        slot.phase == _DRAW, presets.blind(1).max_steps, presets.LINE_SEARCH.max_steps
    )
    max_steps = jnp.where(slot.status == RUNNING, steps * cycles, 0.0)
    tolerance = _tolerance(slot, cycles)
    rough = tolerance > _SETTINGS.rough_tolerance
    return Request(flown, unknowns, start, seeds, tolerance, max_steps, rough)


def _next_level(problem: BoundaryValueProblem, slot: Slot, was_easy: Array) -> Slot:
    """Returns the slot about to solve its next level, or FINAL, from the predicted root."""
    levels, goal = slot.levels, problem.smoothing
    last = levels.smoothings[0]
    has_full_thrust = thrust_share(slot.scaling, last) >= 1
    is_sharp = (last < _SETTINGS.final_smoothing) & (levels.solved_count > 1)
    to_goal = (was_easy & is_sharp & has_full_thrust) | (levels.next_smoothing <= goal)
    guess = levels.predict(jnp.where(to_goal, goal, levels.next_smoothing), has_full_thrust)
    at_goal = _restarted(slot, _FINAL, last, guess)
    return _either(to_goal, at_goal, _restarted(slot, _LOWER, levels.next_smoothing, guess))


def _is_short(problem: BoundaryValueProblem) -> Array:
    return jnp.asarray(problem.search_scales().cycles <= COAST_CYCLES)


def _with_one_guess(slot: Slot) -> Slot:
    """Returns the slot with the guess from the coast counted as the only one so far."""
    return slot._replace(draws=slot.draws._replace(drawn=jnp.ones(())))


def _from_coast_guess(
    problem: BoundaryValueProblem, rules: Rules, slot: Slot, drawing: Slot
) -> Slot:
    """Returns the slot about to descend from the coast's guess if it will do, or else `drawing`."""
    descending = _restarted(_with_one_guess(slot), _LOWER, slot.scaling.smoothing, slot.coast_guess)
    is_near = slot.scaling.delta_v <= _SETTINGS.coast_delta_v
    is_untried = slot.draws.drawn == 0
    will_do = _is_short(problem) & is_near & is_untried & (rules.agreeing < jnp.inf)
    return _either(will_do, descending, drawing)


def _to_reach(slot: Slot) -> Slot:
    """Returns the slot about to solve for the least thrust."""
    return _restarted(slot, _REACH, slot.smoothing, least_thrust.first_guess(slot.coast_guess))


def _after_coast(
    problem: BoundaryValueProblem,
    rules: Rules,
    slot: Slot,
    drawing: Slot,
    flown: Evaluation,
    end: Array,
    tangents: Array,
) -> Slot:
    """Ends if the coast meets the target, and otherwise goes on from its guess.

    `drawing` is the slot about to draw a guess instead.
    """
    assert starts_from_coast(problem)
    is_exact = problem.smoothing == 0
    guess, scaling = guess_from_coast(problem, end, flown.residual, tangents, is_exact)
    scaling = scaling._replace(smoothing=jnp.maximum(scaling.smoothing, problem.smoothing))
    guessed = slot._replace(scaling=scaling, coast_guess=guess / scaling.unknowns)
    onward = _from_coast_guess(problem, rules, guessed, drawing)
    onward = _either(_is_short(problem) & scaling.is_tight, _to_reach(guessed), onward)
    onward = _either(flown.status == 0, onward, drawing)

    residual = _norm(flown.residual)
    arrived = (flown.status == 0) & is_exact & (residual <= presets.polish(1).acceptable)
    coasting = _with_one_guess(slot)._replace(residual=residual)
    return _either(arrived, _ended(coasting, Status.SUCCESS), onward)


def _after_reach(
    problem: BoundaryValueProblem, rules: Rules, slot: Slot, drawing: Slot, is_infeasible: Array
) -> Slot:
    """Ends if the engine has too little thrust, or seeks least fuel once Newton's method ends."""
    onward = _either(
        slot.newton.status == RUNNING, slot, _from_coast_guess(problem, rules, slot, drawing)
    )
    return _either(is_infeasible, _ended(_with_one_guess(slot), Status.TOO_LITTLE_THRUST), onward)


def _with_root(draws: Draws, root: Array, signature: Array, is_root: Array) -> Draws:
    """Returns the tally after one more guess, which reached `root` if `is_root`."""
    is_same = jnp.max(jnp.abs(signature - draws.signature)) < _SETTINGS.same_root
    is_better = ~is_same & (signature[0] < draws.signature[0])
    tally = _either(
        is_same, draws._replace(hits=draws.hits + 1), draws._replace(rivals=draws.rivals + 1)
    )
    new_best = Draws(draws.drawn, jnp.ones(()), draws.rivals + draws.hits, signature, root)
    return _either(is_root, _either(is_better, new_best, tally), draws)


def _after_draw(
    problem: BoundaryValueProblem, rules: Rules, slot: Slot, drawing: Slot, end: Array
) -> Slot:
    """Goes on with this guess; or notes its root, and draws another or descends from the best."""
    newton, x = slot.newton, jnp.asarray(slot.newton.x)
    is_admissible = problem.admissibility(x, end) == Status.SUCCESS.value
    is_root = (newton.status == Status.SUCCESS.value) & is_admissible
    draws = _with_root(slot.draws, x, problem.signature(x, end), is_root)
    drawing = drawing._replace(draws=draws._replace(drawn=drawing.draws.drawn))

    levels = no_levels(newton.x.size).solved(draws.root, slot.smoothing, slot.flights)
    descending = _next_level(problem, slot._replace(draws=draws, levels=levels), jnp.array(False))
    descending = _either(draws.hits > 0, descending, _ended(slot, Status.STALLED))
    have_agreed = (draws.hits >= rules.agreeing) & (draws.rivals == 0)
    after_guess = _either(have_agreed | (draws.drawn >= rules.guesses), descending, drawing)
    return _either(newton.status == RUNNING, slot, after_guess)


def _after_correction(
    problem: BoundaryValueProblem, before: Slot, slot: Slot, drawing: Slot, tolerance: Array
) -> Slot:
    """Judges a flight of LOWER or FINAL, which took the solve from `before` to `slot`."""
    newton, levels, is_final = slot.newton, slot.levels, slot.phase == _FINAL
    was_accepted = slot.bracket.rejections == 0
    residual, step = _norm(newton.residual), _norm(newton.trial - newton.x)
    relative_step = step / (1 + _norm(newton.x))
    cut = jnp.minimum(_SETTINGS.longest_step / relative_step, 1.0)
    trial = newton.x + cut * (newton.trial - newton.x)
    iterating = slot._replace(newton=newton._replace(trial=trial))

    # FINAL ends at the target, or at an acceptable residual that has stopped falling.
    polish = presets.polish(1)
    is_noise = ~(residual < 0.5 * _norm(before.newton.residual)) & (slot.flights > 1)
    is_root = slot.residual <= jnp.where(is_noise, polish.acceptable, polish.target)
    has_arrived = is_final & was_accepted & is_root & (tolerance <= 10 * polish.tolerance)

    is_close = (residual < _SETTINGS.level_residual) & (relative_step < _SETTINGS.level_step)
    is_close &= step * residual < _SETTINGS.level_product * slot.smoothing
    is_solved = ~is_final & was_accepted & is_close

    can_go_back = levels.solved_count > 0
    most_flights = jnp.where(can_go_back, _SETTINGS.level_flights, _SETTINGS.first_flights)
    most_rejections = jnp.where(is_final, _SETTINGS.final_rejections, _SETTINGS.level_rejections)
    is_poor_guess = (slot.flights == 1) & can_go_back & (residual > _SETTINGS.worst_prediction)
    has_failed = (slot.flights >= most_flights) | (slot.bracket.rejections >= most_rejections)
    has_failed |= is_poor_guess | ~(residual < jnp.inf) | (is_final & (relative_step > 1))

    # A failure of FINAL shortens the steps only if the next level would be FINAL again.
    was_too_far = ~is_final | (levels.next_smoothing <= problem.smoothing)
    levels = _either(was_too_far, levels.failed(), levels)
    levels = _either(
        is_solved, slot.levels.solved(newton.trial, slot.smoothing, slot.flights), levels
    )
    was_easy = is_solved & (slot.flights <= _SETTINGS.final_after_flights)
    onward = _next_level(problem, slot._replace(levels=levels), was_easy)
    is_spent = (levels.is_hopeless & ~is_solved) | (
        slot.descent_flights >= _SETTINGS.descent_flights
    )
    cause = jnp.where(slot.smoothing > 0, Status.NOT_SHARPENED.value, Status.STALLED.value)
    # A descent that ends with spare thrust has not shown that the real engine will do.
    has_spare_thrust = thrust_share(slot.scaling, levels.smoothings[0]) > 1
    onward = _either(is_spent, _either(has_spare_thrust, drawing, _ended(onward, cause)), onward)
    afresh = drawing
    if starts_from_coast(problem):
        has_had_reach = slot.scaling.is_tight
        afresh = _either(has_had_reach, drawing, _to_reach(slot))
    onward = _either(is_solved | can_go_back, onward, afresh)
    onward = _either(is_solved | has_failed, onward, iterating)
    return _either(has_arrived, _ended(slot, Status.SUCCESS), onward)


def _iterated(problem: BoundaryValueProblem, slot: Slot, flown: Evaluation) -> Slot:
    """Returns the slot after one iteration of Newton's method, or one trial of its line search."""
    scaling, is_descending = slot.scaling, (slot.phase == _LOWER) | (slot.phase == _FINAL)
    residual = jnp.where(flown.status == 0, flown.residual / scaling.residual, jnp.nan)
    jacobian = flown.jacobian * scaling.unknowns / scaling.residual[:, None]
    scaled = Evaluation(residual, jacobian, flown.status)
    if starts_from_coast(problem):
        for_reach = least_thrust.conditions(problem, scaling, slot.trial, scaled)
        scaled = _either(slot.phase == _REACH, for_reach, scaled)
    newton = advance(slot.newton._replace(trial=slot.trial), scaled, _newton_settings(slot.phase))

    slot = slot._replace(
        flights=slot.flights + 1,
        descent_flights=jnp.where(is_descending, slot.descent_flights + 1, 0.0),
    )
    accepted, bracket = judge_trial(slot.bracket, slot.newton.residual, scaled.residual)
    # A trial is not searched for if it is a guess, or if only rounding noise can be left.
    is_noise = (slot.phase == _FINAL) & (_norm(flown.residual) <= presets.polish(1).acceptable)
    accepted |= ~is_descending | (slot.flights == 1) | is_noise
    moved = slot._replace(
        newton=newton, bracket=whole_step(), residual=_norm(newton.residual * scaling.residual)
    )
    return _either(accepted, moved, slot._replace(bracket=bracket))


def step(
    problem: BoundaryValueProblem,
    rules: Rules,
    slot: Slot,
    end: Array,
    tangents: Array,
    status: Array,
) -> Slot:
    """Returns the slot after the flight that it requested.

    That flight ended in the state `end`, with the integrator's `status`, which is 0 if it finished.
    `tangents` has a row d(end)/dx for each unknown x.
    """
    wanted = request(problem, slot)
    flown = Evaluation(*linear_residual(wanted.problem, wanted.unknowns, end, tangents), status)
    iterated = _iterated(problem, slot, flown)
    drawing = _next_guess(problem, rules, slot)
    after = _either(
        slot.phase == _DRAW,
        _after_draw(problem, rules, iterated, drawing, end),
        _after_correction(problem, slot, iterated, drawing, wanted.tolerance),
    )
    if starts_from_coast(problem):
        coasted = _after_coast(problem, rules, slot, drawing, flown, end, tangents)
        after = _either(slot.phase == _COAST, coasted, after)
        is_infeasible = least_thrust.rules_out(problem, slot.scaling, slot.trial, flown, end)
        reached = _after_reach(problem, rules, iterated, drawing, is_infeasible)
        after = _either(slot.phase == _REACH, reached, after)
    return _either(slot.status == RUNNING, after, slot)


def outcome(rules: Rules, slot: Slot) -> CompiledOutcome:
    """Returns what a slot has reached. One that is still running has the status `RUNNING`."""
    draws, scaling, last = slot.draws, slot.scaling, slot.levels.smoothings[0]
    from_coast = (draws.hits == 0) & (slot.phase != _DRAW)
    have_agreed = (draws.hits >= rules.agreeing) & (draws.rivals == 0)
    return CompiledOutcome(
        status=slot.status,
        unknowns=scaling.unknowns * slot.newton.x,
        residual=slot.residual,
        guesses=draws.drawn,
        is_sole=jnp.where(from_coast | have_agreed, 1.0, 0.0),
        last_root=scaling.unknowns * slot.levels.roots[0],
        last_smoothing=last,
        last_thrust=thrust_share(scaling, last),
    )
