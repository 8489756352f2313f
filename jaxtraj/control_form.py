"""A problem in terms of states and controls, for the methods that iterate on the control."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .boundary_value import BoundaryValueProblem, Trajectory


class Point(NamedTuple):
    """One instant of a flight, or rows of them in NumPy."""

    state: Any
    control: Any
    costate: Any


class Bounds(NamedTuple):
    """Each is a lower row and an upper row, with infinities where there is no bound."""

    state: Any
    control: Any
    numbers: Any


def unbounded(count: int) -> Array:
    return jnp.stack([jnp.full(count, -jnp.inf), jnp.full(count, jnp.inf)])


class ControlForm(eqx.Module):
    """Choose `numbers` and a control history to minimise the running cost plus the final cost.

    The state leaves `start(numbers)` at s = 0 and follows `rates`, and its miss must vanish at
    s = 1. A free duration is one of the numbers, carried along as a state. `conditions` are the
    necessary conditions of the same problem: the two share their scales and their costates.
    """

    conditions: eqx.AbstractVar[BoundaryValueProblem]

    @abc.abstractmethod
    def start(self, numbers: Array) -> Array: ...

    @abc.abstractmethod
    def rates(self, s: Array, state: Array, control: Array) -> tuple[Array, Array]:
        """d/ds of the state and of the cost."""

    @abc.abstractmethod
    def finish(self, numbers: Array, state: Array) -> tuple[Array, Array]:
        """The final cost and the miss."""

    @abc.abstractmethod
    def bounds(self) -> Bounds: ...

    @property
    def directions(self) -> int:
        """How many of the controls, the last ones, form a unit vector."""
        return 0

    @property
    def pieces(self) -> int:
        """The number of equal parts of s, between which the rates jump."""
        return 1

    @property
    def stacked(self) -> int:
        """How many segments of `conditions` the state holds side by side."""
        return 1

    def control_units(self) -> Array:
        return jnp.ones(self.bounds().control.shape[1])

    def shown(self, state: Array, control: Array) -> Array:
        """The control as `Trajectory.control` gives it."""
        return control

    def typical_cost(self) -> Array:
        return jnp.ones(())

    def penalty_units(self) -> Array:
        """Scales the weights of a penalty on the miss, if the user states the miss and the cost."""
        return jnp.ones(())

    def sketch(self, numbers: Array, s: Array) -> tuple[Array, Array] | None:
        """A rough state and control that join the boundaries, if the problem can tell."""
        return None

    # The rest translates to and from `conditions`.

    @abc.abstractmethod
    def numbers(self, unknowns: Array) -> Array: ...

    @abc.abstractmethod
    def unknowns(self, numbers: Array, costate: Array) -> Array:
        """From the numbers and the costate at the start."""

    @abc.abstractmethod
    def point(self, s: Array, z: Array) -> Point: ...

    def carrying(self, numbers: Array, state: Array) -> Array:
        """The state from `point`, with any numbers that it carries and `z` lacks."""
        return state

    def ends(self, last: Array) -> Array:
        """The `end` of `conditions`, as far as its summary needs, from the last `z`."""
        return last

    @abc.abstractmethod
    def extremal(self, s: Array, point: Point, cost: Array) -> Array:
        """The `z` of a point, where the running cost has added up to `cost`."""

    @abc.abstractmethod
    def sample(self, s: Array, point: Point) -> Trajectory:
        """One row of the trajectory, with the point's own control and not its costate's."""


@functools.singledispatch
def own_form(conditions: BoundaryValueProblem) -> ControlForm | None:
    """A subject registers the form of its own conditions."""
    return None
