"""The Hamiltonian of an `OptimalControl` problem, and the control law that a user may state.

With f the user's dynamics and L the running cost, the optimal control u minimises

    H(t, x, costate, u) = costate . f(t, x, u) + L(t, x, u)

(Bryson and Ho 1975). Usually `conditions/custom` derives that control. A user may state it instead
as a `controls.Minimizer`, which the two `own_` functions call. These functions are shared by the
shooting conditions and by the trial flights in `survey`, and work in the user's units.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..controls import Minimizer
from .base import vector

if TYPE_CHECKING:
    from .optimal_control import OptimalControl


class Instant(NamedTuple):
    """A time, a state and a costate, in the user's units."""

    t: Array
    x: Array
    costate: Array


def hamiltonian(problem: "OptimalControl", point: Instant, control: Array) -> tuple[Array, Array]:
    """H for a given control, and the running cost."""
    rates, cost_rate = problem.rates(point.t, point.x, control)
    return point.costate @ rates + cost_rate, cost_rate


def _arguments(problem: "OptimalControl", point: Instant) -> tuple[object, ...]:
    """(t, x, costate, p) as a `Minimizer` takes them, with any free parameters in p alone."""
    x, p = problem.own_arguments(point.x)
    return point.t, x, point.costate[: x.size], p


def own_switches(problem: "OptimalControl", point: Instant) -> Array:
    """The user's switching functions, at whose roots the control jumps. There may be none."""
    assert isinstance(problem.control, Minimizer)
    switches = problem.control.switches
    return jnp.zeros(0) if switches is None else vector(switches(*_arguments(problem, point)))


def own_control(problem: "OptimalControl", point: Instant, on: Array | None = None) -> Array:
    """The control that the user's `Minimizer` gives at this point.

    `on` holds a flag for each switching function, which is 1 while that function is negative. An
    integrator passes the flags that it holds over a step; by default they come from the signs.
    """
    assert isinstance(problem.control, Minimizer)
    if on is None:
        on = (own_switches(problem, point) < 0).astype(float)
    flags = () if problem.control.switches is None else (on,)
    return vector(problem.control.function(*_arguments(problem, point), *flags))
