"""A user's `OptimalControl` problem in terms of states and controls.

Shooting uses `ControlConditions`, in which the control has been eliminated and the vector z holds
the state, the costates, the cost and any free duration. Collocation, steepest descent and the laws
of constrained arcs need the control as a variable. `CustomForm` gives them that, by the interface
that `ControlForm` documents, and translates points to and from z. With s = t / duration:

    numbers:  the `Statics` of the conditions. An inequality at an end is an equality with a slack
    state:    the scaled state, followed by the scaled duration if it is free
    control:  the user's control, in the user's units
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...problems.controls import Throttle
from ...problems.custom.dependence import LINEAR
from ...problems.custom.hamiltonian import Instant, hamiltonian
from ...problems.custom.optimal_control import OptimalControl
from ...trajectory import Trajectory
from ..arcs.pruning import pruned
from ..control_form import ControlForm, ControlPoint, FormBounds, unbounded
from .optimal_control import ControlConditions, less_slacks


class _CustomFormSettings(NamedTuple):
    # The bounds on a free duration, as multiples of its guess. They keep it positive and finite.
    duration_range: tuple[float, float] = (1e-4, 1e3)
    # This is added to log10 of a control's size before it is rounded down to give the control's
    # unit. A size from about 0.5 to 5 then has the unit 1.
    unit_rounding: float = 0.3


_SETTINGS = _CustomFormSettings()


class CustomForm(ControlForm):
    """The `ControlForm` of a user's problem. It shares the scales of its `conditions`."""

    conditions: ControlConditions

    @property
    def _problem(self) -> OptimalControl:
        return self.conditions.problem

    @property
    def directions(self) -> int:
        return self._problem.control.directions

    @property
    def clips(self) -> bool:
        return True

    def clipped(self, numbers: Array) -> Array:
        return self.conditions.clipped(numbers)

    def _time_and_state(self, s: Array | float, state: Array) -> tuple[Array, Array]:
        """Returns the time and the state in the user's units."""
        x = state[: self.conditions.size] * self._problem.known_sizes.state
        return self.conditions.clock(s, state), x

    def _state(self, z: Array) -> Array:
        """Returns the form's state from z, by dropping the costates and the cost."""
        return jnp.append(z[: self.conditions.size], z[2 * self.conditions.size + 1 :])

    @pruned
    def start(self, numbers: Array) -> Array:
        unknowns = jnp.append(jnp.zeros(self.conditions.size), numbers)
        return self._state(self.conditions.start(unknowns))

    def _barrier(self, control: Array) -> Array:
        """Returns the running cost that smooths the bang-bang controls, in the user's units of H.

        Each adds -smoothing ln(share (1 - share)), where the share runs from 0 at its low bound to
        1 at its high bound. This is the barrier of `laws.Law.control`.
        """
        problem, smoothing = self._problem, self.conditions.smoothing
        bounds = problem.control.bounds
        total = jnp.zeros(())
        for index, shape in enumerate(problem.shapes):
            if shape == LINEAR and bounds is not None:
                share = (control[index] - bounds[0][index]) / (bounds[1] - bounds[0])[index]
                total -= smoothing * jnp.log(jnp.where(smoothing > 0, share * (1 - share), 1.0))
        return total * self.conditions.flow.hamiltonian_unit

    @pruned
    def exact_rates(self, s: Array, state: Array, control: Array) -> tuple[Array, Array]:
        problem = self._problem
        rates, running = problem.rates(*self._time_and_state(s, state), control)
        rates = jnp.append(rates / problem.known_sizes.state, jnp.zeros(int(problem.free_time)))
        duration = problem.flight_time(state)
        return duration * rates, duration * running / problem.known_sizes.cost

    def rates(self, s: Array, state: Array, control: Array) -> tuple[Array, Array]:
        rates, running = self.exact_rates(s, state, control)
        barrier = self._problem.flight_time(state) * self._barrier(control)
        return rates, running + barrier / self._problem.known_sizes.cost

    @pruned
    def finish(self, numbers: Array, state: Array) -> tuple[Array, Array]:
        """Returns the scaled final cost, and the misses of the final and initial constraints."""
        problem, sizes = self._problem, self._problem.known_sizes
        t, x = self._time_and_state(1.0, state)
        statics = self.conditions.statics(self.clipped(numbers))
        miss = less_slacks(problem.final_miss(t, x) / sizes.constraints, statics.final_slacks)
        if problem.free_start:
            first = self._time_and_state(0.0, self.start(numbers))[1]
            at_start = problem.initial_miss(first) / sizes.initial_constraints
            miss = jnp.append(miss, less_slacks(at_start, statics.initial_slacks))
        return problem.final_price(t, x) / sizes.cost, miss

    @property
    def linear(self) -> tuple[bool, ...]:
        return tuple(shape == LINEAR for shape in self._problem.shapes)

    @property
    def orders(self) -> tuple[int, ...]:
        return self._problem.orders

    @pruned
    def path(self, s: Array, state: Array, control: Array) -> Array:
        return self._problem.scaled_path(*self._time_and_state(s, state), control)

    def user_terms(self, s: Array, state: Array, control: Array) -> Array:
        return self._problem.scaled_terms(*self._time_and_state(s, state), control)

    def corners(self, s: Array, state: Array) -> Array:
        return self._problem.corner_values(*self._time_and_state(s, state))

    def beside_corners(self, s: Array, state: Array, on: Array) -> tuple[Array, Array]:
        problem = self._problem
        if problem.corners is None:
            return s, state
        t, x = self._time_and_state(s, state)
        # The corners do not read the costate, so the state fills its place.
        nudged = self.conditions.flow.beside_corners(Instant(t, x, x), on)
        moved = state.at[: x.size].set(nudged.x / problem.known_sizes.state)
        return nudged.t / problem.flight_time(state), moved

    def bounds(self) -> FormBounds:
        problem, size = self._problem, self.conditions.size
        kind = problem.control
        control = unbounded(kind.components)
        numbers = self.conditions.static_bounds()
        if kind.bounds is not None:
            control = control.at[:, : kind.scalars].set(jnp.stack(kind.bounds))
        if problem.free_time:
            numbers = numbers.at[:, -1].set(jnp.array(_SETTINGS.duration_range))
        return FormBounds(unbounded(size + problem.free_time), control, numbers)

    def control_units(self) -> Array:
        """Returns a power of ten near the size of each scalar control, and 1 for a direction.

        The size is that of the larger bound. Without bounds it is the larger of the optimal
        controls for two trial costates of order one.
        """
        conditions, size = self.conditions, self.conditions.size
        kind = conditions.problem.control
        if kind.bounds is not None:
            reach = jnp.maximum(*map(jnp.abs, kind.bounds))
        else:
            other_unknowns = jnp.zeros(conditions.unknown_count - size).at[-1:].set(1.0)
            if self._problem.free_parameters:
                other_unknowns = conditions.statics_near(0 * other_unknowns, jnp.ones(()))

            def optimal_scalars(costate: Array) -> Array:
                z = conditions.start(jnp.append(costate, other_unknowns))
                return self.point(jnp.asarray(0.5), z).control[: kind.scalars]

            trial_costates = jnp.stack([jnp.ones(size), -jnp.cos(1.0 + jnp.arange(size))])
            reach = jnp.max(jnp.abs(jax.vmap(optimal_scalars)(trial_costates)), axis=0)
        usable = jnp.isfinite(reach) & (reach > 0)
        units = 10.0 ** jnp.floor(
            jnp.log10(jnp.where(usable, reach, 1.0)) + _SETTINGS.unit_rounding
        )
        return jnp.append(units, jnp.ones(kind.directions))

    def penalty_units(self) -> Array:
        """Returns the factors that turn weights on the user's squared misses into scaled ones."""
        sizes = self._problem.known_sizes
        at_start = sizes.initial_constraints if self._problem.free_start else jnp.zeros(0)
        return jnp.append(sizes.constraints, at_start) ** 2 / sizes.cost

    def numbers(self, unknowns: Array) -> Array:
        return unknowns[self.conditions.size :]

    def unknowns(self, numbers: Array, costate: Array) -> Array:
        return jnp.append(costate[: self.conditions.size], numbers)

    def point(self, s: Array, z: Array) -> ControlPoint:
        flow, size = self.conditions.flow, self.conditions.size
        state = self._state(z)
        here = self.conditions.point(s, z)
        control = flow.control(here, flow.flags(here))[0]
        return ControlPoint(
            state, control, jnp.append(z[size : 2 * size], jnp.zeros(state.size - size))
        )

    def extremal(self, s: Array, point: ControlPoint, cost: Array) -> Array:
        size, state = self.conditions.size, point.state
        return jnp.hstack([state[:size], point.costate[:size], cost, state[size:]])

    def sample(self, s: Array, point: ControlPoint) -> Trajectory:
        conditions = self.conditions
        z = self.extremal(s, point, jnp.zeros(()))
        here = conditions.point(s, z)
        row = conditions.sample(s, z, conditions.flow.flags(here))
        if isinstance(self._problem.control, Throttle):
            row = row._replace(throttle=point.control[0])
        value = hamiltonian(self._problem, here, point.control)[0]
        return row._replace(control=point.control, hamiltonian=value + self._barrier(point.control))
