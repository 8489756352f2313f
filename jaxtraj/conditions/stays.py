"""The legs of a tour that rests at some of its waypoints.

A tour is a transfer with waypoints, and is flown as one leg after another. A *stay* at a waypoint
is a leg in which only the time and the cost advance. It shares the compiled flight of the other
legs, so the component `stay` of the flown state tells the two apart: it is the waypoint's number
during a stay, and 0 otherwise. `Visit.leave` starts the stay, and the leg that follows it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..models.extremal import ExtremalPoint
from ..problems.boundaries import Boundary
from ..trajectory import Trajectory
from .boundary_value import Invariants
from .leg import Leg
from .state import LegState


def _unless_resting(state: LegState, resting: Array | float, flying: Array) -> Array:
    """Returns `resting` during a stay, and `flying` on any other leg."""
    return jnp.where(state.stay > 0.5, resting, flying)


class LegOrStay(Leg):
    """A leg that is either flown or spent at rest. A stay has no events, limits or checks."""

    places: tuple[Boundary | None, ...]  # The place of each waypoint, or None if it has no stay.

    def _extras(self) -> list[str]:
        return [*super()._extras(), "stay"]

    def rates(self, state: LegState, on: Array) -> LegState:
        """Returns d/ds. During a stay dt/ds is its length, and the cost runs as with no thrust."""
        flow, flags = self.powered(state, on)
        situation = flow.situation(state.point.t, state.point.x, flags)
        idle_cost = flow.engine.effect(jnp.zeros(3), jnp.zeros(()), situation).cost_rate
        span = jnp.asarray(state.span)
        waiting = LegState(ExtremalPoint(span, jnp.zeros(7), jnp.zeros(7)), cost=span * idle_cost)
        choose = functools.partial(_unless_resting, state)
        return jax.tree.map(choose, waiting, super().rates(state, on))

    def switches(self, state: LegState) -> Array:
        return _unless_resting(state, 1.0, super().switches(state))

    def limits(self, state: LegState) -> Array:
        return _unless_resting(state, 1.0, super().limits(state))

    def invariants(self, state: LegState, on: Array) -> Invariants:
        return Invariants(*_unless_resting(state, 0.0, jnp.stack(super().invariants(state, on))))

    def law_violation(self, state: LegState, on: Array) -> Array:
        return _unless_resting(state, 0.0, super().law_violation(state, on))

    def _is_thrusting(self, state: LegState) -> Array:
        """This avoids `sample`, whose work grows with the number of waypoints."""
        throttle = super().sample(state, (self.switches(state) < 0) * 1.0).throttle
        return _unless_resting(state, 0.0, throttle) > 0

    def sample(self, state: LegState, on: Array) -> Trajectory:
        """Returns a row of the trajectory. During a stay the spacecraft moves with its waypoint."""
        row = super().sample(state, on)
        epoch = self.flow.epoch_at(state.point.t)
        for number, place in enumerate(self.places, start=1):
            if place is not None:
                resting = row._replace(
                    state=place.point(jnp.zeros(0), epoch, self.flow.dynamics),
                    control=0 * row.control,
                    throttle=0 * row.throttle,
                    switching_function=jnp.asarray(jnp.nan),
                )
                choose = functools.partial(jnp.where, jnp.abs(state.stay - number) < 0.5)
                row = jax.tree.map(choose, resting, row)
        return row
