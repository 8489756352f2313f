"""Histories of state, control and costate, and their translation to and from shooting.

A direct method improves a `History`, and ends with an `Outcome`. Shooting instead has a vector of
*unknowns*, such as the initial costates, from which it integrates a vector z of states and
costates. `flown`, `flown_on_arcs` and `sketched` make a history from unknowns, as a guess.
`extremals` and `shooting_unknowns` go back, with the costates that the direct method estimated.
The problem's `ControlForm` translates each point. All values are scaled, and s runs from 0 to 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..conditions.arcs.conditions import ArcConditions
from ..conditions.control_form import ControlForm, ControlPoint
from ..solvers.shooting import Shooter
from ..status import Status
from .compiled_form import CompiledForm
from .leg_flights import fly_through
from .polynomials import Piecewise, places

# A sampled history is a cubic in each segment, through these Chebyshev-Lobatto points.
_NODES = np.array([0.0, 0.25, 0.75, 1.0])


class History(NamedTuple):
    """A scaled flight, as functions of s. A guess that knows no costates has zeros for them."""

    numbers: np.ndarray  # The static parameters, such as a free duration.
    states: Piecewise
    controls: Piecewise
    costates: Piecewise

    @property
    def last_state(self) -> np.ndarray:
        return self.states(np.ones(()))

    def at(self, s: np.ndarray) -> ControlPoint:
        return ControlPoint(self.states(s), self.controls(s), self.costates(s))


class Outcome(NamedTuple):
    """The last iterate of an optimisation of the control, whether or not it converged."""

    history: History
    running_cost: float  # The integral of the scaled running cost.
    end_costates: np.ndarray  # A row for s = 0, and a row for s = 1.
    iterations: int
    status: Status
    # The multipliers of the path constraints, with a row for the start, for each collocation point
    # and for the end. They are positive where active, and include the point's quadrature weight.
    multipliers: np.ndarray | None = None
    # The multipliers of the bounds on the static parameters, if the form `clips` those.
    clipped_off: np.ndarray | float = 0.0

    @property
    def unclipped_numbers(self) -> np.ndarray:
        """The static parameters as shooting holds them, with those multipliers added."""
        return self.history.numbers + self.clipped_off


def _point(form: ControlForm, s: Array, z: Array, numbers: Array) -> ControlPoint:
    """Returns the state, control and costate at z, with any static parameters in the state."""
    point = form.point(s, z)
    return point._replace(state=form.carrying(numbers, point.state))


def _sketch(form: ControlForm, s: Array, numbers: Array) -> ControlPoint | None:
    sketch = form.sketch(numbers, s)
    return None if sketch is None else ControlPoint(*sketch, jnp.zeros_like(sketch[0]))


def _numbers(compiled: CompiledForm, unknowns: np.ndarray) -> np.ndarray:
    """Returns the static parameters among the unknowns, ignoring nodes of multiple shooting."""
    return compiled.once("numbers", unknowns[: compiled.form.conditions.unknown_count])


def _history(numbers: np.ndarray, mesh: np.ndarray, points: ControlPoint) -> History:
    """Returns the history through `points`, which has a row for each node of each segment."""
    shape = (mesh.size - 1, _NODES.size)
    parts = (Piecewise(mesh, _NODES, x.reshape(*shape, x.shape[1])) for x in points)
    return History(numbers, *parts)


def flown(compiled: CompiledForm, unknowns: np.ndarray, mesh: np.ndarray) -> History:
    """Returns the extremal that starts from these unknowns, whether or not it meets the target."""
    shooter = compiled.shooter
    numbers = _numbers(compiled, unknowns)
    s = places(mesh, _NODES).ravel()
    # The shooting segments follow one another in s, unless the form holds them side by side.
    in_sequence = shooter.segments // compiled.form.stacked
    segment = np.minimum(s * in_sequence, in_sequence - 1).astype(int)
    fractions = np.clip(s * in_sequence - segment, 0, 1).round(14)
    within, order = np.unique(fractions, return_inverse=True)
    z = fly_through(shooter, compiled.parameters, unknowns[None], within, compiled.cycles)
    z = z[segment, order] if in_sequence == shooter.segments else z[:, order].swapaxes(0, 1)
    points = compiled.apply(_point, s, z, np.tile(numbers, (s.size, 1)))
    return _history(numbers, mesh, points._replace(control=compiled.unwrapped(points.control)))


def _on_arc(problem: ArcConditions, z: Array) -> ControlPoint:
    return problem.point(problem.leg(z).node)


def flown_on_arcs(
    shooter: Shooter, parameters: np.ndarray, unknowns: np.ndarray, mesh: np.ndarray
) -> History:
    """Returns the history of a solution that has a given sequence of arcs (`ArcConditions`).

    Its shooting segments, the legs, have unequal lengths in s, which are among the unknowns.
    """
    problem = shooter.layout.build(parameters)
    s = places(mesh, _NODES).ravel()
    starts = shooter.starts(unknowns[None], parameters)[0]
    firsts = starts[:, 0]  # The s at which each leg starts.
    lengths = starts[:, problem.width - 1]
    leg = np.clip(np.searchsorted(firsts, s, side="right") - 1, 0, None)
    within, order = np.unique(np.clip((s - firsts[leg]) / lengths[leg], 0, 1), return_inverse=True)
    z = fly_through(shooter, parameters, unknowns[None], within, 1.0)[leg, order]
    return _history(unknowns[: problem.sizes[1]], mesh, shooter.pointwise(_on_arc, parameters, z))


def sketched(compiled: CompiledForm, unknowns: np.ndarray, mesh: np.ndarray) -> History | None:
    """Returns the problem's own rough path between the ends that these unknowns choose, or None.

    Such a *sketch* meets the end conditions, but need not obey the equations of motion.
    """
    numbers = _numbers(compiled, unknowns)
    s = places(mesh, _NODES).ravel()
    points = compiled.apply(_sketch, s, np.tile(numbers, (s.size, 1)))
    return None if points is None else _history(numbers, mesh, points)


def _extremal(form: ControlForm, s: Array, cost: Array, *point: Array) -> Array:
    return form.extremal(s, ControlPoint(*point), cost)


def extremals(compiled: CompiledForm, outcome: Outcome, s: np.ndarray) -> np.ndarray:
    """Returns an estimate of z at each `s`, from the outcome's states and costates.

    The cost so far is a part of z on which nothing depends. It is right only at the two ends.
    """
    with np.errstate(all="ignore"):
        points = outcome.history.at(s)
        points.costate[s == 1] = outcome.end_costates[1]
        return compiled.apply(_extremal, s, s * outcome.running_cost, *points)


def shooting_unknowns(compiled: CompiledForm, outcome: Outcome) -> np.ndarray:
    """Returns a guess for shooting, from the static parameters and the costate at s = 0.

    If the shooter is cut for multiple shooting, the estimate of z at each cut follows.
    """
    uncut = compiled.once("unknowns", outcome.unclipped_numbers, outcome.end_costates[0])
    shooter = compiled.shooter
    if uncut.size == shooter.unknown_count:
        return uncut
    cuts = np.arange(1, shooter.segments) / shooter.segments
    node_size = (shooter.unknown_count - uncut.size) // cuts.size
    return np.append(uncut, extremals(compiled, outcome, cuts)[:, :node_size])


def _best_control(form: ControlForm, s: Array, *point: Array) -> Array:
    """Returns the control that minimises the Hamiltonian at this state and costate."""
    return form.point(s, _extremal(form, s, jnp.zeros(()), *point)).control


def realigned(compiled: CompiledForm, history: History, s: np.ndarray) -> np.ndarray:
    """Returns the controls at `s` from which to optimise again, with shape (*s.shape, controls).

    While the throttle is shut nothing turns the direction, and a stale direction can keep the
    throttle shut. So directions come from the costates, if there are any. Bounded controls are
    interpolated by straight lines, which do not oscillate at a switch as polynomials do.
    """
    flat = s.ravel()
    known = history.controls
    points = history.at(flat)
    controls = points.control
    for index in np.flatnonzero(np.isfinite(compiled.bounds.control).any(axis=0)):
        controls[:, index] = np.interp(flat, known.grid, known.values[..., index].ravel())
    if compiled.form.directions and history.costates.values.any():
        best = compiled.apply(_best_control, flat, *points)
        controls[:, compiled.direction] = np.nan_to_num(best[:, compiled.direction])
    return compiled.admissible(controls).reshape(*s.shape, controls.shape[1])
