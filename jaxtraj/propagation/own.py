"""The equations with which `propagate` flies a user's own problem.

An `OptimalControl` is flown with its costates, under the control that minimises its Hamiltonian. A
`TwoPointProblem` has no control, and is flown by its own rates. The user's functions work in the
user's units, and the integrator in scaled ones, so each field converts:

    dy/dt = rates(t * time_unit, y * units) * time_unit / units

`models.py` explains the methods of `Setup` and `ScaledEquations`.
"""

import abc
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from ..backends.freshness import refresh
from ..conditions.custom.pontryagin import ControlledFlow
from ..errors import InputError
from ..problems.custom import OptimalControl, TwoPointProblem
from ..problems.custom.hamiltonian import Instant
from ..problems.custom.survey import surveyed
from ..solvers.verification import PATH_SLACK
from ..status import Status
from ..units import Quantity
from .models import ScaledEquations, Setup


class _Own(Setup, ScaledEquations):
    """A user's problem. Its units do not depend on the initial state, so one object is both the
    setup and the scaled equations.
    """

    @property
    @abc.abstractmethod
    def units(self) -> tuple[Array, Array]:
        """The unit of each component of y (the state, then any costates), and the unit of time."""

    def scaled(self, state: Array) -> tuple[ScaledEquations, Array, Array]:
        return self, *self.units

    def statuses(self, count: int) -> tuple[Status, ...]:
        return (Status.OUT_OF_BOUNDS,) * count

    def in_user_units(self, t: Array, y: Array) -> tuple[Array, Array]:
        units, time_unit = self.units
        return t * time_unit, (y * units)[: self.width]


class _Controlled(_Own):
    """An `OptimalControl`, for which y is the state followed by the costates."""

    flow: ControlledFlow

    @property
    def width(self) -> int:
        return self.flow.problem.state_count

    @property
    def units(self) -> tuple[Array, Array]:
        problem = self.flow.problem
        return jnp.append(problem.known_sizes.state, self.flow.costate_unit), problem.time_unit

    def _point(self, t: Array, y: Array) -> Instant:
        """The time, state and costates in the user's units."""
        return Instant(*self.in_user_units(t, y), y[self.width :] * self.flow.costate_unit)

    def field(self, t: Array, y: Array, on: Array) -> Array:
        rates = self.flow.rates(self._point(t, y), on)[0]
        units, time_unit = self.units
        return jnp.append(rates.x, rates.costate) * time_unit / units

    def switches(self, t: Array, y: Array) -> Array:
        return self.flow.switches(self._point(t, y))

    def limits(self, t: Array, y: Array) -> Array:
        bounds = self.flow.problem.margins(*self.in_user_units(t, y))
        # A solution may break a path constraint by PATH_SLACK, and must still fly to its end.
        return jnp.append(bounds, self.flow.margins(self._point(t, y)) + PATH_SLACK)

    def statuses(self, count: int) -> tuple[Status, ...]:
        paths = len(self.flow.problem.orders)
        return super().statuses(count - paths) + (Status.PATH_CONSTRAINT,) * paths

    def kink_warnings(self) -> Iterator[str]:
        return self.flow.problem.model_warnings()


class _Uncontrolled(_Own):
    """A `TwoPointProblem`, for which y is the state alone."""

    problem: TwoPointProblem

    @property
    def width(self) -> int:
        return self.problem.guess.size

    @property
    def units(self) -> tuple[Array, Array]:
        return self.problem.state_scale, self.problem.time_unit

    def field(self, t: Array, y: Array, on: Array) -> Array:
        units, time_unit = self.units
        return self.problem.rates(*self.in_user_units(t, y)) * time_unit / units

    def limits(self, t: Array, y: Array) -> Array:
        return jnp.zeros(0)

    def kink_warnings(self) -> Iterator[str]:
        return self.problem.model_warnings()


def own_setup(
    problem: OptimalControl | TwoPointProblem,
    smoothing: Array,
    costates: Quantity,
    **orbital: object,
) -> Setup:
    """Checks the arguments for the flight of a user's problem, and returns its setup.

    `orbital` holds the arguments of `propagate` that serve only a spacecraft. Each must be None.
    """
    for name, value in orbital.items():
        if value is not None:
            raise InputError(name, "does not apply to your own problem; use its parameters")
    refresh(problem)
    if isinstance(problem, TwoPointProblem):
        if costates is not None:
            raise InputError("costates", "do not apply to a TwoPointProblem; omit them")
        return _Uncontrolled(problem)
    if costates is None:
        raise InputError("costates", "are needed to choose the control; give one for each state")
    return _Controlled(ControlledFlow(surveyed(problem), smoothing))
