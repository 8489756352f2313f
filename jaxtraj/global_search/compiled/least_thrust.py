"""The least thrust with which a short flight can meet its target, which shows if it is infeasible.

An engine can always throttle down, so a flight is feasible if its thrust is at least this. The
flight of least thrust burns all the way, along the primer vector (Lawden 1963). Its unknowns are
its delta-v and the direction of lambda, the six costates of position and velocity. They must give

    (r, v)(tf) = target        |lambda| = 1

Let the initial mass be 1, the real thrust T, the exhaust velocity c and the flight time tf. By the
rocket equation, the flight needs k times the real thrust, where

    k T tf = c (1 - exp(-delta_v / c))

So no iterate runs out of mass. Only the ratio of thrust to mass moves the spacecraft, and so the
derivative in ln k is minus the tangent of the initial mass. No parameter needs a tangent.

If the motion were linear, the states within reach would be a convex set, and the root would be the
only one. That nearly holds while the real engine cannot take the spacecraft far from its coast.
`plan.py` solves these conditions from the guess of `guesses/coast.py`, in the units of its
`Scaling`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...conditions.mission import Mission
from ...conditions.state import COORDINATE_COSTATES, COORDINATES
from ...copies import with_fields
from ...models.engines import MinimumFuel
from ...solvers.newton import Evaluation
from ..guesses.coast import Scaling


class _LeastThrustSettings(NamedTuple):
    # A costate of mass so large that the switching function is always negative.
    mass_costate: float = 1e9
    # An iterate can rule a flight out once its scaled miss is under `nearest_miss`. The flight must
    # then need more thrust than it has by the share `margin`, plus `curvature` times the square of
    # that miss. These allow generously for the errors of the flight and of the linear bound.
    nearest_miss: float = 0.02
    margin: float = 1e-5
    curvature: float = 30.0
    # The most delta-v, over the orbital speed, of a real engine whose reach counts as convex. In
    # tests the verdict was wrong only from 1.34 on: see docs/validation/search.md.
    convex_delta_v: float = 1.0


_SETTINGS = _LeastThrustSettings()


class TrialEngine(NamedTuple):
    """An engine that gives an iterate's delta-v by burning all the way."""

    factor: Array  # k, its thrust over the real thrust.
    exhaust_velocity: Array
    final_mass: Array
    delta_v: Array


def _real_engine(problem: Mission) -> MinimumFuel:
    engine = problem.flow.engine
    assert isinstance(engine, MinimumFuel)
    return engine


def trial_engine(problem: Mission, scaling: Scaling, x: Array) -> TrialEngine:
    """Returns the engine of the iterate `x`, whose last number is ln(delta-v / its estimate).

    A target far out of reach would take nearly all the mass, which is hard to integrate. The
    exhaust velocity is then raised to the estimated delta-v, and `rules_out` allows for that.
    """
    estimate = scaling.throttle * scaling.impulse
    delta_v = estimate * jnp.exp(x[-1])
    exhaust_velocity = jnp.maximum(_real_engine(problem).exhaust_velocity, estimate)
    spent = -jnp.expm1(-delta_v / exhaust_velocity)
    factor = exhaust_velocity * spent / scaling.impulse
    return TrialEngine(factor, exhaust_velocity, 1 - spent, delta_v)


def first_guess(coast_guess: Array) -> Array:
    """Returns the direction of the least-energy costates, and the delta-v that they estimate."""
    costates = coast_guess[:-1]
    return jnp.append(costates / jnp.sqrt(costates @ costates), 0.0)


def full_throttle_flight(problem: Mission, scaling: Scaling, x: Array) -> tuple[Mission, Array]:
    """Returns the problem and the unknowns whose flight is that of the iterate `x`."""
    real, trial = _real_engine(problem), trial_engine(problem, scaling, x)
    thrust = trial.factor * real.thrust
    engine = with_fields(real, thrust=thrust, exhaust_velocity=trial.exhaust_velocity)
    unknowns = jnp.append(scaling.unknowns[:-1] * x[:-1], _SETTINGS.mass_costate)
    return problem.with_flow(engine=engine).with_smoothing(jnp.zeros(())), unknowns


def conditions(problem: Mission, scaling: Scaling, x: Array, flown: Evaluation) -> Evaluation:
    """Returns the conditions at `x`, from those of the least-fuel problem on its flight.

    `flown` is scaled, and its last column is the derivative in the initial mass. With the final
    mass m, the rocket equation gives d ln k / d ln(delta_v) = (delta_v / c) m / (1 - m).
    """
    engine, costates = trial_engine(problem, scaling, x), x[:-1]
    mass_ratio = engine.final_mass / (1 - engine.final_mass)
    thrust_slope = engine.delta_v / engine.exhaust_velocity * mass_ratio
    # The scaling suits the real engine, and the miss of a stronger one is larger in proportion.
    strength = jnp.maximum(scaling.throttle, 1.0)
    miss = flown.residual[:-1] / strength
    slopes = flown.jacobian[:-1] * jnp.append(jnp.ones(costates.size), -thrust_slope) / strength
    residual = jnp.append(miss, (costates @ costates - 1) / 2)
    return Evaluation(residual, jnp.vstack([slopes, jnp.append(costates, 0.0)]), flown.status)


def rules_out(problem: Mission, scaling: Scaling, x: Array, flown: Evaluation, end: Array) -> Array:
    """Whether the flight of the iterate `x` shows that the real engine cannot reach the target.

    `flown` is that flight's unscaled evaluation, and `end` its final state and costates. The flight
    ends on the boundary of its engine's reach, to which the final costates are normal (Lee and
    Markus 1967). So the thrust must change by at least this share, for the boundary to meet the
    target:

        change = -(lambda . miss) / (lambda . d miss / d ln k)

    The flight is ruled out if that engine accelerates more than the real one can, all the way. The
    reciprocal of each acceleration is linear in time, so it is enough to compare the two ends.
    """
    miss, normal = flown.residual[COORDINATES], end[COORDINATE_COSTATES]
    change = (normal @ miss) / (normal @ flown.jacobian[COORDINATES, -1])
    engine = trial_engine(problem, scaling, x)
    final_mass = 1 - (1 + change) * (1 - engine.final_mass)
    exhaust_velocity = _real_engine(problem).exhaust_velocity
    real_final_mass = 1 - scaling.impulse / exhaust_velocity
    at_start = (1 + change) * engine.factor
    at_end = at_start * real_final_mass / final_mass

    scaled_miss = miss / scaling.residual[COORDINATES] / jnp.maximum(scaling.throttle, 1.0)
    second_order = scaled_miss @ scaled_miss + change**2
    margin = _SETTINGS.margin + _SETTINGS.curvature * second_order
    is_near = (flown.status == 0) & (second_order < _SETTINGS.nearest_miss**2)
    is_convex = real_final_mass > jnp.exp(-_SETTINGS.convex_delta_v / exhaust_velocity)
    return is_near & is_convex & (jnp.minimum(at_start, at_end) > 1 + margin)
