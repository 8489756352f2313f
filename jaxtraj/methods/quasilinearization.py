"""Quasilinearisation: Newton's method on the whole trajectory (Lewallen 1971, chapter 4).

Shooting stores only the unknowns x, and integrates the nonlinear equations dz/ds = F(s, z) of the
state and costates. This method also stores a *nominal* history zn(s), which need not obey them.
Each iteration solves the boundary-value problem linearised about that history:

    dz/ds = F(s, zn) + dF/dz(s, zn) (z - zn),      z(0) = start(x)
    J correction = -R,      x <- x + fraction * correction

R is the residual of the boundary conditions at the end of the linear solution, and J = dR/dx comes
from the homogeneous solutions. The linear solution from the corrected x is the next nominal.
Progress is measured by change = the sum over components of max over s of |z - zn|.

For a free duration, "extend" is Lewallen's modified quasilinearisation method (his section 4.2),
"secant" is the generalised Newton-Raphson method, and "stretch" is Long's variant of that (both
4.1). `linearized` integrates the equations, and `final_time` handles the duration. All the guesses,
the *members* of a batch, are iterated together; a *leg* is one shooting segment of one member.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..collocation.leg_flights import LegFlights, fly_through
from ..conditions.boundary_value import BoundaryValueProblem
from ..errors import InputError, choice, whole_number
from ..solvers.newton import Evaluation, NewtonSettings, Roots
from ..solvers.rows import norms, put, take
from ..solvers.shooting import Shooter, rows_of
from ..solvers.traced_shooting import linear_residual, start_and_tangents
from .adjoint import residual_by_end
from .batches import Tally, in_chunks, newton_step
from .final_time import Durations, Secant, duration_marks
from .linearized import Nominal, at_nodes, fly_linearized, linear_rate
from .newton import Stepped

FINAL_TIMES = ("extend", "stretch", "secant")
FIRST_HISTORIES = ("flight", "constant", "linear")


class _HistorySettings(NamedTuple):
    # The tolerance on the change in the history, as a multiple of that on the corrections. Lewallen
    # (1971) uses 1e-5 and 1e-6.
    tolerance_ratio: float = 10
    # By default a segment's history has this many intervals, and more for each oscillation that
    # it is expected to make. With fewer, the cubics follow the history less closely.
    least_intervals: int = 16
    intervals_per_cycle: int = 8
    # The most values of z that the histories of one chunk of guesses hold, to bound the memory.
    chunk_values: int = 2_000_000


_SETTINGS = _HistorySettings()


def _cycles(problem: BoundaryValueProblem) -> Array:
    """Returns about how many oscillations or revolutions the solution makes."""
    return jnp.asarray(problem.search_scales().cycles)


@dataclass(frozen=True, kw_only=True)
class Quasilinearization(Stepped):
    """Solves the equations linearised about the last history, until the history stops changing.

    Args:
        step: The fraction of the correction that the first step takes.
        step_change: The fraction grows by this when the change in the history falls, and shrinks
            when it does not.
        iterations: The most iterations for each guess.
        tolerance: The iteration stops once the correction is under this, and the change in the
            history is under ten times this.
        final_time: How a free duration is found. "extend" corrects it with the other unknowns and
            cuts or extends the history; "stretch" does so and rescales the history; "secant" holds
            it, leaves out one row of the residual, and steps it once the rest has converged.
        first_history: "flight" integrates the nonlinear equations from the guess, "constant" stays
            at the start, and "linear" runs straight from there towards the end conditions.
        withhold: The row of the residual that "secant" leaves out; by default the best suited.
        eager: Whether "secant" steps the duration before the rest has converged.
        intervals: How many cubics make up a history; by default more for more revolutions.
    """

    final_time: str = "extend"
    first_history: str = "flight"
    withhold: int | None = None
    eager: bool = False
    intervals: int | None = None

    usual_guesses = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, options in (("final_time", FINAL_TIMES), ("first_history", FIRST_HISTORIES)):
            object.__setattr__(self, name, choice(getattr(self, name), options, name))
        if self.withhold is not None:
            whole_number(self.withhold, "withhold", -10_000, 10_000)
        if self.intervals is not None:
            whole_number(self.intervals, "intervals", 1, 100_000)
        if self.eager and self.final_time != "secant":
            raise InputError("eager", 'applies to final_time="secant" only; omit it')

    def roots(
        self,
        shooter: Shooter,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float = math.inf,
    ) -> Roots:
        """Iterates from each row of `guesses`. `settings` govern only the integration."""
        rows = shooter.residual_count
        whole_number(self.withhold or 0, "withhold", -rows, rows - 1)
        cycles = float(np.nanmax(shooter.apply(_cycles, parameters), initial=1.0))
        for_cycles = math.ceil(_SETTINGS.intervals_per_cycle * cycles / shooter.segments)
        usual = _SETTINGS.least_intervals + for_cycles
        s = np.linspace(0, 1, (self.intervals or usual) + 1)

        def solve(part: slice) -> Roots:
            part_parameters = rows_of(parameters, part)
            tally = Tally(guesses[part])
            if tally.live.size:
                with np.errstate(all="ignore"):
                    nominal = self._first_nominal(
                        shooter, tally.roots.x, part_parameters, s, cycles
                    )
                    self._iterate(shooter, tally, part_parameters, nominal, settings, deadline)
            return tally.roots

        size = max(_SETTINGS.chunk_values // (s.size * shooter.size * shooter.segments), 1)
        return in_chunks(solve, len(guesses), size)

    def _first_nominal(
        self, shooter: Shooter, x: np.ndarray, parameters: np.ndarray, s: np.ndarray, cycles: float
    ) -> Nominal:
        """Returns each leg's first history, at the fractions `s` of its length."""
        if self.first_history == "flight":
            values = fly_through(shooter, parameters, x, s, cycles)
            return Nominal(values, at_nodes(shooter, linear_rate, parameters, values, values))
        starts = shooter.starts(x, parameters)
        gap = np.zeros_like(starts)
        if self.first_history == "linear":
            # The least move from the start that meets the end conditions, to first order.
            by_end, residual = shooter.apply(residual_by_end, parameters, x, starts)
            gap = np.nan_to_num(newton_step(by_end.reshape(*residual.shape, -1), residual, 0.0)[0])
        starts, gap = (rows.reshape(-1, 1, shooter.size) for rows in (starts, gap))
        return Nominal(starts + s[:, None] * gap, np.repeat(gap * shooter.segments, s.size, axis=1))

    def _iterate(
        self,
        shooter: Shooter,
        tally: Tally,
        parameters: np.ndarray,
        histories: Nominal,
        settings: NewtonSettings,
        deadline: float,
    ) -> None:
        """Runs the iterations, and updates the unknowns in `tally` and the `histories` in place."""
        x = tally.roots.x
        segments = shooter.segments
        noise = settings.tolerance
        # Mark each free duration among the unknowns, unless it is to be treated as any other.
        marks = duration_marks(shooter, x, parameters) & (self.final_time != "stretch")
        fraction = np.full(len(x), float(self.step))
        last_change = np.full(len(x), np.nan)
        secant = Secant(len(x), self.withhold, self.eager)
        by_secant = self.final_time == "secant" and marks.any()
        for live in tally.rounds(self.iterations, deadline):
            legs = (segments * live[:, None] + np.arange(segments)).ravel()
            live_parameters = rows_of(parameters, live)
            marked = marks[live]
            nominal = take(histories, legs)

            # Solve the linear boundary-value problem for the correction of the unknowns.
            linear, durations = _linear_evaluation(
                shooter, live_parameters, x[live], marked, nominal, settings
            )
            tally.check(live, linear.status, linear.jacobian, linear.residual)
            tally.roots.residual[live] = norms(linear.residual)
            if by_secant:
                correction, predicted, miss = secant.correct(
                    live, marked, linear.jacobian, linear.residual, noise
                )
            else:
                correction, predicted = newton_step(linear.jacobian, linear.residual, noise)
            step = fraction[live, None] * correction
            x[live] += step

            # Integrate the same linear equations from the corrected start, for the next history.
            nominal = durations.retimed(nominal, np.vecdot(step, marked))
            flights = LegFlights(shooter, live_parameters, x[live], settings)
            states, _, status = fly_linearized(flights, nominal, np.zeros((0, shooter.size)))
            updated = Nominal(
                states, at_nodes(shooter, linear_rate, live_parameters, nominal.values, states)
            )
            change = np.abs(states - nominal.values).max(axis=1).reshape(live.size, -1).sum(axis=1)
            done = self._settled(correction, norms(linear.residual))
            done &= change < _SETTINGS.tolerance_ratio * self.tolerance
            if by_secant:
                # Step the duration where that is due. It too must settle for a member to be done.
                extension, due = secant.step(live, durations.values, miss, change, done)
                done &= self._settled(extension[:, None], np.abs(miss))
                extension = np.where(due & ~done & marked.any(axis=1), extension, 0.0)
                x[live] += marked * extension[:, None]
                updated = durations.retimed(updated, extension)

            # Finish the members that failed or converged, and adapt the others' step fractions.
            tally.check(live, status, change)
            _check_limits(shooter, tally, live_parameters, live, updated.values, done)
            tally.finish(live[done], self._verdict(predicted[done]))
            before = last_change[live]
            fraction[live] = self._adapted(fraction[live], change < before, np.isnan(before))
            last_change[live] = change
            put(histories, legs, updated)


def _linear_evaluation(
    shooter: Shooter,
    parameters: np.ndarray,
    x: np.ndarray,
    marks: np.ndarray,
    nominal: Nominal,
    settings: NewtonSettings,
) -> tuple[Evaluation, Durations]:
    """Returns the linear problem's residual, Jacobian and status, and the present durations.

    The Jacobian comes from one homogeneous solution for each unknown. For a duration that `marks`
    names, the rate at the end takes the place of that solution.
    """
    seeds = shooter.apply(start_and_tangents, parameters, x)[1]
    seeds = seeds.reshape(*x.shape, shooter.segments, shooter.size).swapaxes(1, 2)
    durations = Durations.of(marks, x, seeds[:, 0])
    flights = LegFlights(shooter, parameters, x, settings)
    states, tangents, status = fly_linearized(flights, nominal, seeds.reshape(-1, *seeds.shape[2:]))
    ends = states[:, -1]
    if marks.any():
        tangents[marks] = durations.end_tangents(shooter, parameters, nominal.values[:, -1], ends)
    ends = ends.reshape(-1, *shooter.end_shape)
    tangents = tangents.reshape(seeds.shape).swapaxes(1, 2).reshape(*x.shape, *shooter.end_shape)
    residual, jacobian = shooter.apply(linear_residual, parameters, x, ends, tangents)
    return Evaluation(residual, jacobian, status), durations


def _check_limits(
    shooter: Shooter,
    tally: Tally,
    parameters: np.ndarray,
    live: np.ndarray,
    values: np.ndarray,
    done: np.ndarray,
) -> None:
    """Fails the members whose history breaks a limit of the problem, such as a collision.

    An iterate is not a true trajectory, so until a member is `done` only its start is tested.
    """
    margins = at_nodes(shooter, type(shooter.example).limits, parameters, values)
    margins = margins.reshape(live.size, shooter.segments * values.shape[1], margins.shape[-1])
    broken = np.where(done[:, None], margins.min(axis=1), margins[:, 0]) < 0
    for status, members in zip(shooter.limit_statuses, broken.T, strict=True):
        tally.finish(live[members], status)
