"""A first guess for a short least-fuel flight between two states, from one coast.

The spacecraft first coasts for the whole duration, and misses its target by d. The motion is
linearised about that coast. With Lambda(t) = dlambda(t)/dlambda(0), the costates' own transition
matrix, and P(t) its three rows for the costate of velocity, the acceleration a = -P(t) lambda(0)
has the least integral of |a|^2 of all that cancel the miss if

    W lambda(0) = Lambda(tf)^T d,        W = integral of P^T P dt

W is the controllability Gramian (Bryson and Ho 1975, chapter 5). The flight gives P and its rate,
-dlambda_r/dlambda(0), at both ends, and P is taken as the cubic between them.

A large miss along the orbit is far from linear in Cartesian coordinates. So d is also measured
round the orbit, and the measure that needs less energy is used.

That solution also shows how much thrust the transfer needs, and so gives the `Scaling` under which
a flight of two days, or a burn of a thousandth of the flight, looks like any other. The compiled
search (`compiled/plan.py`) starts from it. All values are scaled, with mu = 1 and a mass of 1.
"""

from typing import NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...conditions.boundary_value import BoundaryValueProblem
from ...conditions.leg import Timing
from ...conditions.mission import Mission
from ...conditions.state import COORDINATES, COSTATES, POSITION, VELOCITY
from ...copies import with_fields
from ...models.engines import MinimumFuel
from ...models.two_body import TwoBody
from ...solvers.linear import damped_step

# Unknowns whose primer is far too short to start the engine, and yet has a direction.
COASTING = np.array([0, 0, 0, 1e-12, 0, 0, 0])


class _CoastSettings(NamedTuple):
    # A strong engine is at first weakened to this multiple of the root-mean-square acceleration.
    # The linear solution peaks at under twice its root mean square, so the weak engine can fly it.
    spare_thrust: float = 2.5
    # The root-mean-square length of the primer is the first number, plus the second times the mean
    # throttle. The smoothed throttle is a half where the length is 1.
    primer_length: tuple[float, float] = (0.7, 0.5)
    mass_costate: float = 0.8  # As a multiple of the estimated delta-v.
    smoothing: float = 0.1  # The first one, which suits a mean throttle of 0.4 or more.
    # A smaller miss is measured only in Cartesian coordinates, since the other way adds rounding.
    least_curved_miss: float = 1e-3
    # Above this estimated mean throttle, the engine may be too weak. Below it, it seldom is.
    tight_throttle: float = 0.8
    gauss_points: int = 4  # These integrate the product of two cubics exactly.


_SETTINGS = _CoastSettings()


class Scaling(NamedTuple):
    """The sizes by which a solve measures one problem."""

    unknowns: Array  # The unit of each unknown.
    residual: Array  # The unit of each condition.
    delta_v: Array  # What the transfer is estimated to need.
    effect: Array  # About how far that delta-v moves the final position. It sets the tolerances.
    impulse: Array  # What the engine gives if it burns all the way, which sets the rounding noise.
    throttle: Array  # The estimated mean throttle of the real engine, which may be over 1.
    thrust: Array  # The share of the real thrust with which the solve starts.
    smoothing: Array  # The smoothing with which it starts.
    spare: Array  # 1 if it starts with more than the real thrust (`compiled/levels.py`), or else 0.

    @property
    def is_tight(self) -> Array:
        """Whether the engine must burn for most of the way, and may not be enough."""
        return self.throttle > _SETTINGS.tight_throttle


def starts_from_coast(problem: BoundaryValueProblem) -> TypeGuard[Mission]:
    """Whether this is a least-fuel rendezvous in a given time, in Cartesian Keplerian motion."""
    if not (isinstance(problem, Mission) and problem.is_one_plain_leg and problem.pieces == 1):
        return False
    leg, flow = problem.leg, problem.flow
    is_steady = type(flow.engine) is MinimumFuel and flow.engine.supply is None
    is_kepler = isinstance(flow.dynamics, TwoBody) and not flow.dynamics.forces
    is_free = leg.coasts is None and leg.keep_out is None
    joins_states = problem.own_count == COASTING.size and problem.arrival.matches_velocity
    joins_states &= problem.arrival.fixes_longitude
    return is_steady and is_kepler and is_free and joins_states and leg.timing is Timing.FIXED


def weakened(problem: Mission, share: Array | float) -> Mission:
    """Returns the problem with this share of its thrust, and the same exhaust velocity."""
    engine = problem.flow.engine
    assert isinstance(engine, MinimumFuel)
    return problem.with_flow(engine=with_fields(engine, thrust=share * engine.thrust))


def _gramian(transition: Array, duration: Array) -> Array:
    """Returns W, from Lambda(tf), by Gauss quadrature of the Hermite cubic P."""
    first, last = jnp.eye(6), transition
    nodes, weights = np.polynomial.legendre.leggauss(_SETTINGS.gauss_points)
    gramian = jnp.zeros((6, 6))
    for s, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        from_first = (1 + 2 * s) * first[VELOCITY] - s * duration * first[POSITION]
        from_last = (3 - 2 * s) * last[VELOCITY] + (1 - s) * duration * last[POSITION]
        primer = (1 - s) ** 2 * from_first + s**2 * from_last
        # This is P^T P. As a sum of products, it fuses with its neighbours on a GPU.
        gramian += weight * duration * jnp.sum(primer[:, :, None] * primer[:, None, :], axis=0)
    return gramian


def _curvilinear(end: Array, miss: Array) -> Array:
    """Returns the miss as it is measured round the orbit, and not along a straight line.

    The coast's `end` and the target are compared in cylindrical coordinates (rho, theta, z) whose
    plane is that of the coast. Their difference is made Cartesian by the Jacobian at `end`.
    """
    position, velocity = end[POSITION], end[VELOCITY]
    normal = jnp.cross(position, velocity)
    radius = jnp.sqrt(position @ position)
    radial, normal = position / radius, normal / jnp.sqrt(normal @ normal)
    transverse = jnp.cross(normal, radial)
    axes = radial, transverse, normal
    target = end[COORDINATES] - miss
    x, y, z = (target[POSITION] @ axis for axis in axes)
    vx, vy, vz = (target[VELOCITY] @ axis for axis in axes)
    rho, theta = jnp.sqrt(x * x + y * y), jnp.arctan2(y, x)
    climb, along = velocity @ radial, velocity @ transverse
    more_climb, more_along = (x * vx + y * vy) / rho - climb, (x * vy - y * vx) / rho - along
    shift = (rho - radius) * radial + radius * theta * transverse + z * normal
    kick = (more_climb - along * theta) * radial + (more_along + climb * theta) * transverse
    return -jnp.concatenate([shift, kick + vz * normal])


def guess_from_coast(
    problem: Mission, end: Array, residual: Array, tangents: Array, is_exact: Array
) -> tuple[Array, Scaling]:
    """Returns the guess of the unknowns, and the scaling.

    `end`, `residual` and `tangents`, which has a row dz(1)/dx for each unknown x, come from the
    flight of the unknowns `COASTING`. `is_exact` says that the answer is to have no smoothing. Only
    then may the solve start with another thrust than the real one.
    """
    duration, weight = problem.leg.duration, problem.leg.weight
    thrust = problem.flow.engine.typical_acceleration
    transition = tangents[COORDINATES, COSTATES][:, COORDINATES].T
    gramian = _gramian(transition, duration)

    def least_energy(miss: Array) -> tuple[Array, Array]:
        """Returns the initial costates, and the root-mean-square acceleration."""
        mapped = jnp.sum(transition * miss[:, None], axis=0)
        costates = damped_step(gramian, -mapped, jnp.zeros(()))
        return costates, jnp.sqrt(costates @ mapped / duration)

    miss = residual[COORDINATES] / weight
    straight, curved = least_energy(miss), least_energy(_curvilinear(end, miss))
    is_curved = (curved[1] < straight[1]) & (miss @ miss > _SETTINGS.least_curved_miss**2)
    costates = jnp.where(is_curved, curved[0], straight[0])
    mean_acceleration = jnp.where(is_curved, curved[1], straight[1])

    share = jnp.minimum(_SETTINGS.spare_thrust * mean_acceleration / thrust, 1.0)
    share = jnp.where(is_exact, share, 1.0)
    throttle = jnp.minimum(mean_acceleration / (share * thrust), 1.0)
    delta_v = throttle * share * thrust * duration
    length = _SETTINGS.primer_length[0] + _SETTINGS.primer_length[1] * throttle
    guess = jnp.append(costates * length / mean_acceleration, _SETTINGS.mass_costate * delta_v)

    # Thrust moves the position by about its delta-v times the duration, up to a radian of orbit.
    lever = jnp.minimum(duration, 1.0)
    one = jnp.ones(3)
    scaling = Scaling(
        unknowns=jnp.hstack([one / lever, one, 1.0]),
        residual=weight * jnp.hstack([one * delta_v * lever, one * delta_v, 1.0]),
        delta_v=delta_v,
        effect=delta_v * lever,
        impulse=thrust * duration,
        throttle=mean_acceleration / thrust,
        thrust=share,
        smoothing=jnp.asarray(_SETTINGS.smoothing),
        spare=jnp.zeros(()),
    )
    return guess, scaling._replace(spare=jnp.where(is_exact & scaling.is_tight, 1.0, 0.0))
