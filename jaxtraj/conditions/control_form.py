"""A problem in terms of states and controls, for the methods that iterate on the control.

Shooting works on the necessary conditions, from which the control has been eliminated. Collocation
and the gradient methods need the optimal control problem itself. `ControlForm` is its interface:

    minimise    final cost(numbers, x(1)) + the integral of the running cost over 0 <= s <= 1
    subject to  x(0) = start(numbers),    dx/ds = rates(s, x, u),    miss(numbers, x(1)) = 0,
                path(s, x, u) >= 0,    and bounds on x, u and the numbers.

Here x is the `state` and u the `control`. The `numbers` are the static parameters that are
optimised, such as a free anomaly or a free duration. Everything is scaled. A form also translates
its points to and from the flown vector z of the necessary conditions, so that either kind of method
can start from the other's answer.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..astro.vectors import tangential
from ..copies import with_fields
from ..trajectory import Trajectory
from .boundary_value import BoundaryValueProblem


class _FormSettings(NamedTuple):
    # Below this margin a constraint's barrier continues as a parabola, and so stays finite.
    barrier_edge: float = 1e-6
    # A rival control moves a component of a unit vector by up to this, which can reverse it.
    direction_reach: float = 1.9
    # The sizes of the rival moves, as shares of their reach: both ways, near and far.
    rival_lengths: tuple[float, ...] = (-1, -0.3, -0.02, 0.02, 0.3, 1)
    # A constraint can vary at an end if more than this share of its squared gradient lies along
    # the end conditions. A smaller share is taken for rounding.
    least_free_share: float = 1e-10


_SETTINGS = _FormSettings()


class ControlPoint(NamedTuple):
    """The state, control and costate at one instant. On the host it may hold NumPy rows of them."""

    state: Any
    control: Any
    costate: Any


class FormBounds(NamedTuple):
    """Simple bounds. Each field is a lower row and an upper row, with infinities for no bound."""

    state: Array
    control: Array
    numbers: Array


def unbounded(count: int) -> Array:
    """Returns the bounds, of shape (2, count), of variables that have none."""
    return jnp.stack([jnp.full(count, -jnp.inf), jnp.full(count, jnp.inf)])


def rival_moves(reach: Array, directions: int) -> Array:
    """Returns rows of changes to a control, with which to test that it minimises the Hamiltonian.

    Each row moves one component: a scalar control by up to its `reach`, or one of the last
    `directions` components, which form a unit vector, by enough to reverse it.
    """
    steps = jnp.diag(jnp.append(reach, jnp.full(directions, _SETTINGS.direction_reach)))
    return jnp.concatenate([length * steps for length in _SETTINGS.rival_lengths])


class ControlForm(eqx.Module):
    """Choose `numbers` and a control history to minimise the running cost plus the final cost.

    The state leaves `start(numbers)` at s = 0 and follows `rates`, and its miss must vanish at
    s = 1. A free duration is one of the numbers, carried along as a state. `conditions` are the
    necessary conditions of the same problem: the two share their scales and their costates.
    """

    conditions: eqx.AbstractVar[BoundaryValueProblem]

    @abc.abstractmethod
    def start(self, numbers: Array) -> Array:
        """Returns the state at s = 0."""

    @abc.abstractmethod
    def rates(self, s: Array, state: Array, control: Array) -> tuple[Array, Array]:
        """Returns d/ds of the state and of the cost."""

    @abc.abstractmethod
    def finish(self, numbers: Array, state: Array) -> tuple[Array, Array]:
        """Returns the final cost and the miss, from the state at s = 1."""

    @abc.abstractmethod
    def bounds(self) -> FormBounds:
        """Returns the simple bounds on the state, the control and the numbers."""

    @property
    def clips(self) -> bool:
        """Whether a number may lie beyond its bound, by that bound's multiplier.

        `start` and `finish` then use the `clipped` numbers; see problems/bounds.py.
        """
        return False

    def clipped(self, numbers: Array) -> Array:
        return numbers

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
        """Returns the typical size of each control."""
        return jnp.ones(self.bounds().control.shape[1])

    def shown(self, state: Array, control: Array) -> Array:
        """Returns the control as `Trajectory.control` gives it, in the user's units."""
        return control

    def typical_cost(self) -> Array:
        """Returns the expected size of the scaled cost."""
        return jnp.ones(())

    def penalty_units(self) -> Array:
        """Returns the factor on the weights of a penalty on the miss.

        It differs from 1 only if the user states the miss and the cost, in units of their own.
        """
        return jnp.ones(())

    def sketch(self, numbers: Array, s: Array) -> tuple[Array, Array] | None:
        """Returns a rough state and control at s that join the boundaries, or None if unknown."""
        return None

    def exact_rates(self, s: Array, state: Array, control: Array) -> tuple[Array, Array]:
        """Returns `rates` without the barrier that smooths the control."""
        exact = with_fields(self, conditions=self.conditions.with_smoothing(0.0))
        return exact.rates(s, state, control)

    def corners(self, s: Array, state: Array) -> Array:
        """Returns functions that change sign where the rates have a kink."""
        return jnp.zeros(0)

    def beside_corners(self, s: Array, state: Array, on: Array) -> tuple[Array, Array]:
        """Returns s and the state, moved by a hair if need be to the side of each kink in `on`."""
        return s, state

    def user_terms(self, s: Array, state: Array, control: Array) -> Array:
        """Returns the `user_terms` of `conditions`, for this control and not the optimal one."""
        return jnp.zeros(0)

    def turning(self, s: Array, point: ControlPoint) -> Array:
        """Returns d/ds of the count of revolutions."""
        return jnp.zeros(())

    @property
    def linear(self) -> tuple[bool, ...]:
        """Whether the Hamiltonian is linear in each scalar control, but for its barrier."""
        return ()

    @property
    def orders(self) -> tuple[int, ...]:
        """The order of each path constraint: how many derivatives in s make the control appear.

        The value 3 stands for any order above 2.
        """
        return ()

    def path(self, s: Array, state: Array, control: Array) -> Array:
        """Returns the path constraints, scaled to order one. None of them may be negative."""
        return jnp.zeros(0)

    def path_rates(self, s: Array, state: Array, control: Array, order: int) -> list[Array]:
        """Returns `path` and its derivatives in s up to `order`, with the control held fixed."""
        if not order:
            return [self.path(s, state, control)]
        lower, higher = jax.jvp(
            lambda s, state: self.path_rates(s, state, control, order - 1),
            (s, state),
            (jnp.ones(()), self.exact_rates(s, state, control)[0]),
        )
        return [*lower, higher[-1]]

    def path_barrier(self, s: Array, state: Array, control: Array) -> Array:
        """Returns a running cost that keeps a flight off its constraints, for unit smoothing.

        Each margin g adds ln(1 + 1/g), which fades far from the constraint. Below a small edge the
        term continues as a parabola, so that a trial that breaks the constraint has a finite cost.
        """
        margins = self.path(s, state, control)
        held = jnp.where(margins > _SETTINGS.barrier_edge, margins, _SETTINGS.barrier_edge)
        beyond = (held - margins) / _SETTINGS.barrier_edge
        return self.typical_cost() * jnp.sum(jnp.log1p(1 / held) + beyond + beyond**2 / 2)

    def end_margins(self, numbers: Array, state: Array) -> tuple[Array, Array]:
        """Returns the state constraints at each end, and whether the ends' freedom can change each.

        Both results have a row for the start and one for the finish. A constraint can change if its
        gradient, in the final state and the numbers, has a part that leaves the miss unchanged. A
        constraint of order 0 involves the control, and is given a margin of 1.
        """
        control = jnp.ones(self.bounds().control.shape[1])

        def terms(place: Array) -> tuple[Array, Array]:
            last, numbers = jnp.split(place, [state.size])
            ends = (jnp.zeros(()), self.start(numbers)), (jnp.ones(()), last)
            margins = jnp.stack([self.path(*end, control) for end in ends])
            margins = jnp.where(np.array(self.orders) > 0, margins, 1.0)
            return margins.ravel(), self.finish(numbers, last)[1]

        place = jnp.append(state, numbers)
        slopes, normals = jax.jacfwd(terms)(jax.lax.stop_gradient(place))
        free = jax.vmap(lambda slope: tangential(slope, normals))(slopes)
        movable = jnp.sum(free**2, axis=1) > _SETTINGS.least_free_share * jnp.sum(slopes**2, axis=1)
        return terms(place)[0].reshape(2, -1), movable.reshape(2, -1)

    # The methods below translate to and from the unknowns and the z of `conditions`.

    @abc.abstractmethod
    def numbers(self, unknowns: Array) -> Array:
        """Returns the static parameters among the unknowns of `conditions`."""

    @abc.abstractmethod
    def unknowns(self, numbers: Array, costate: Array) -> Array:
        """Returns the unknowns of `conditions`, from the numbers and the costate at the start."""

    @abc.abstractmethod
    def point(self, s: Array, z: Array) -> ControlPoint:
        """Returns the state, the optimal control and the costate at the flown vector z."""

    def carrying(self, numbers: Array, state: Array) -> Array:
        """Completes a state from `point` with any numbers that the state carries and z lacks."""
        return state

    def ends(self, last: Array) -> Array:
        """Returns the `end` that `conditions.summary` takes, as far as needed, from the last z."""
        return last

    @abc.abstractmethod
    def extremal(self, s: Array, point: ControlPoint, cost: Array) -> Array:
        """Returns the z of a point, at which the running cost has added up to `cost`."""

    @abc.abstractmethod
    def sample(self, s: Array, point: ControlPoint) -> Trajectory:
        """Returns a row of the trajectory, with the point's own control and not its costate's."""
