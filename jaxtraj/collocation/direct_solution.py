"""`DirectSolution`, the result of a method that iterates on the control, and its checks.

Collocation and steepest descent each end with an `Outcome`: scaled polynomials for the state,
control and costate, in a variable s from 0 to 1. `judged` checks that outcome and converts it to
the user's units. Two kinds of restriction are checked. *Path constraints* are imposed by the
optimiser at its points. *Limits*, such as a body's surface or the dry mass, are checked here and
not imposed. The vector z is the state and costate as shooting would integrate them.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..conditions.boundary_value import Summary
from ..conditions.control_form import ControlForm, ControlPoint
from ..errors import InputError, whole_number
from ..problem import Problem
from ..solvers.shooting import Shooter
from ..solvers.solution import times_within
from ..status import Status
from ..tracers import Floats
from ..trajectory import Trajectory
from ..units import Quantity, numbers
from .compiled_form import CompiledForm
from .forms import ConditionsForm
from .history import History, Outcome, extremals, shooting_unknowns
from .polynomials import places


class _CheckSettings(NamedTuple):
    # A solution may break a scaled path constraint at its points by this much. A `ConditionsForm`
    # may leave a residual of this size.
    largest_residual: float = 1e-6
    # A state constraint is sampled this often in each segment. Fewer samples may miss a dip.
    dip_samples: int = 40
    # The s of a given time is found by bisection to about 2^-52, the precision of a float.
    bisections: int = 52


_SETTINGS = _CheckSettings()


def _sample(form: ControlForm, s: Array, *point: Array) -> Trajectory:
    return jax.tree.map(jnp.asarray, form.sample(s, ControlPoint(*point)))


def _limits(form: ControlForm, s: Array, z: Array) -> Array:
    """Returns the margin of each limit at its true value, the least over any stacked segments."""
    strict = form.conditions.strict()
    count = form.stacked
    return jax.vmap(strict.limits)((jnp.arange(count) + s) / count, z.reshape(count, -1)).min(0)


def _breaks_path(compiled: CompiledForm, history: History) -> bool:
    """Returns whether a path constraint is broken at a point of control, or at either end."""
    orders = compiled.orders
    if not orders.size:
        return False
    controls = history.controls
    s = np.append(controls.grid, [0.0, 1.0])
    rows = np.vstack([*controls.values, controls(s[-2:])])
    margins = compiled.apply("path", s, history.states(s), rows)
    margins[-2:, orders == 0] = 0.0  # A constraint on the control is not imposed at the ends.
    return not np.all(margins >= -_SETTINGS.largest_residual)


def dips(compiled: CompiledForm, history: History) -> np.ndarray:
    """Returns the most by which each segment breaks a state constraint between its points, or 0."""
    orders = compiled.orders
    mesh = history.states.mesh
    if not orders.any():
        return np.zeros(mesh.size - 1)
    s = places(mesh, (np.arange(_SETTINGS.dip_samples) + 0.5) / _SETTINGS.dip_samples).ravel()
    margins = compiled.apply("path", s, history.states(s), history.controls(s))
    return -margins[:, orders > 0].reshape(mesh.size - 1, -1).min(axis=1, initial=0.0)


def _assess(
    form: ControlForm, unknowns: Array, end: Array, state: Array
) -> tuple[Summary, Array, Array]:
    """Returns the summary, the status code of admissibility, and the length of the miss.

    `end` is the last z, and `state` the last state of the form. The miss of a `ConditionsForm` is
    its residual, half of whose square is its cost.
    """
    conditions = form.conditions
    unknowns = unknowns[: conditions.unknown_count]
    end = form.ends(end)
    cost, miss = form.finish(form.numbers(unknowns), state)
    squared = 2 * cost if isinstance(form, ConditionsForm) else miss @ miss
    return (
        conditions.summary(unknowns, end),
        conditions.admissibility(unknowns, end),
        jnp.sqrt(squared),
    )


@dataclass(frozen=True, eq=False)
class DirectSolution:
    """The optimum of a discretised problem, in the user's units. Check `converged` before use.

    Args:
        problem: The formulation that was solved.
        status: A `Status`, which says why the method stopped.
        cost: The value of what was minimised.
        final_mass: The mass at arrival.
        duration: The time of flight.
        costates: An estimate of the costates at departure.
        unknowns: The same estimate, as a guess for `solve` or `search`.
        miss: The error in the end conditions, in the scaled state.
        error: The estimated error of discretisation, in the scaled state; NaN with no estimate.
        iterations: The number of iterations, over all meshes.
    """

    problem: Problem = field(repr=False)
    status: Status
    cost: float
    final_mass: float
    duration: float
    costates: np.ndarray = field(repr=False)
    unknowns: np.ndarray = field(repr=False)
    miss: float
    error: float
    iterations: int
    _history: History = field(repr=False)
    _shooter: Shooter = field(repr=False)
    _parameters: np.ndarray = field(repr=False)
    _outcome: Outcome | None = field(repr=False, default=None)

    @property
    def converged(self) -> bool:
        return self.status == Status.SUCCESS

    @property
    def mesh(self) -> np.ndarray:
        """The ends of the segments, from 0 to 1 over the flight."""
        return self._history.states.mesh

    @property
    def free_parameters(self) -> dict[str, Floats]:
        """The value of each of an `OptimalControl`'s `free_parameters`, by name."""
        return self.problem.optimised_parameters(self._history.last_state)

    @functools.cached_property
    def _compiled(self) -> CompiledForm:
        return CompiledForm(self._shooter, self._parameters)

    @property
    def _ended(self) -> Outcome:
        """The optimiser's scaled outcome, for a solution that is known to hold one."""
        assert self._outcome is not None
        return self._outcome

    def _at(self, s: np.ndarray) -> Trajectory:
        """Returns the flight at each `s`, in the user's units."""
        stacked = self._compiled.form.stacked
        # If the state holds several segments side by side, the history covers each from 0 to 1.
        points = self._history.at(s * stacked - np.minimum(np.floor(s * stacked), stacked - 1))
        allowed = self._compiled.admissible(points.control)
        return self._compiled.apply(_sample, s, *points._replace(control=allowed))

    def trajectory(self, times: Quantity = None, *, samples: int | None = None) -> Trajectory:
        """Returns the flight at `times` since departure, or at `samples` evenly spaced times.

        By default the rows are the ends and the points at which the control was optimised.
        """
        if not np.isfinite(self.duration):
            raise InputError("solution", "has no trajectory, as it failed; check `converged` first")
        if times is not None and samples is not None:
            raise InputError("samples", "give times or samples, not both")
        if samples is not None:
            times = np.linspace(0, self.duration, whole_number(samples, "samples", 2, 1_000_000))
        if times is None:
            s = np.append(self._history.controls.grid, [0.0, 1.0])
            stacked = self._compiled.form.stacked
            s = np.add.outer(np.arange(stacked), s) / stacked
            return self._at(np.unique(s.round(14)))
        times = times_within(numbers(times, "time", "times"), self.duration)
        s = np.full(times.size, 0.5)
        for step in 0.5 ** np.arange(2, _SETTINGS.bisections):
            s += np.where(self._at(s).time < times, step, -step)
        return self._at(s)._replace(time=cast(Array, times))


def broken_limits(compiled: CompiledForm, outcome: Outcome) -> list[Status]:
    """Returns the status of each limit that the flight breaks at a node or at its end."""
    s = np.append(outcome.history.states.grid, 1.0)
    broken = (compiled.apply(_limits, s, extremals(compiled, outcome, s)) < 0).any(axis=0)
    return list(itertools.compress(compiled.form.conditions.limit_statuses, broken))


def judged(
    problem: Problem, compiled: CompiledForm, outcome: Outcome, error: float
) -> DirectSolution:
    """Returns the outcome in the user's units, with `error` as its error of discretisation.

    The status is the first failure among the optimiser's own, a broken limit, an inadmissible end,
    a broken path constraint, and necessary conditions that were left unmet.
    """
    history = outcome.history
    unknowns = shooting_unknowns(compiled, outcome)
    end = extremals(compiled, outcome, np.ones(1))[0]
    summary, admissibility, miss = compiled.once(_assess, unknowns, end, history.last_state)
    failures = [outcome.status, *broken_limits(compiled, outcome), int(admissibility)]
    if _breaks_path(compiled, history):
        failures.append(Status.PATH_CONSTRAINT)
    if isinstance(compiled.form, ConditionsForm) and not miss <= _SETTINGS.largest_residual:
        failures.append(Status.STALLED)  # The least residual is not a root.
    status = next((code for code in failures if code != Status.SUCCESS), Status.SUCCESS)
    return DirectSolution(
        problem=problem,
        status=Status(status),
        cost=float(summary.cost),
        final_mass=float(summary.final_mass),
        duration=float(summary.duration),
        costates=summary.costates,
        unknowns=unknowns,
        miss=float(miss),
        error=error,
        iterations=outcome.iterations,
        _history=history,
        _outcome=outcome,
        _shooter=compiled.shooter,
        _parameters=compiled.parameters,
    )


def rank(solution: DirectSolution) -> tuple[bool, float]:
    """Returns a key that sorts converged solutions first, by cost, and then the others by miss."""
    measure = solution.cost if solution.converged else solution.miss
    return not solution.converged, np.nan_to_num(measure, nan=np.inf)
