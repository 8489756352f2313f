"""The integrations on which `gpus` checks and times the CUDA kernel on a user's GPU.

The system is a made-up rocket in a central field, in canonical units. It costs about as much as a
real transfer's equations, and uses all that a kernel can do: a switch with a jump of the state, a
terminal event, a table look-up, elementary functions, parameters that differ between members of the
batch, and two output times. Its numbers are arbitrary, and nothing is optimised. A
trial *solve* is a few such flights, each of which changes the start of the next.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtraj_kernels import Iteration, System, stepping
from jaxtraj_kernels.cuda import Rows

SIZE = 13  # Position, velocity, mass, the primer vector and its rate.
PARAMETERS = 2  # The gravitational parameter, and an index into `_THRUSTS`.
MOST_SWITCHES = 2  # The switch times that a flight records.
_THRUSTS = np.linspace(0.05, 0.15, 256)


def _field(t: Array, y: Array, p: Array, on: Array) -> Array:
    """Returns the rates of a rocket that thrusts along its primer vector q while `on[0]` is 1.

        r'' = -mu r / |r|^3 + (thrust / mass) q / |q|        mass' = -thrust
        q'' = (mu / |r|^3) (3 (r . q) r / |r|^2 - q)

    Here r is the position and mu is `p[0]`. The thrust comes from a table, and ripples with time.
    """
    position, velocity, mass, primer, primer_rate = y[:3], y[3:6], y[6], y[7:10], y[10:]
    radius_squared = position @ position
    gravity_factor = p[0] * radius_squared**-1.5
    thrust = lax.dynamic_index_in_dim(jnp.asarray(_THRUSTS), p[1].astype(int), keepdims=False)
    thrust = thrust * on[0] * (1 + 0.1 * jnp.sin(t))
    thrust_acceleration = thrust / (mass * jnp.sqrt(primer @ primer)) * primer
    primer_acceleration = gravity_factor * (
        3 * (position @ primer) / radius_squared * position - primer
    )
    return jnp.concatenate(
        [
            velocity,
            thrust_acceleration - gravity_factor * position,
            -thrust[None],
            primer_rate,
            primer_acceleration,
        ]
    )


# The engine is on while |primer| > 1, and each switch drops 1 % of the mass. The flight stops if
# the square of the radius falls to 0.5.
SYSTEM = System(
    _field,
    switches=lambda t, y, p: (1 - y[7:10] @ y[7:10])[None],
    stops=lambda t, y, p: (y[:3] @ y[:3] - 0.5)[None],
    jump=lambda t, y, p, before, after: y.at[6].add(-0.01 * y[6]),
)


def trial_rows(count: int) -> Rows:
    """Returns the kernel's arguments for `count` flights, which are the same in every call.

    The flights start near a circular orbit of radius 1. Each carries seven tangents, which are the
    derivatives in its initial mass, primer and primer rate.
    """
    uniform = np.random.default_rng(0).uniform(-1, 1, (count, SIZE + PARAMETERS))
    centre = [1, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 128]
    half_width = [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.7, 0.7, 0.7, 0.3, 0.3, 0.3, 0.05, 127]
    initial, parameters = np.split(centre + half_width * uniform, [SIZE], axis=1)
    times = np.array([[2.0, 6.0]])
    settings = np.array([[1e-11, 1000.0, 0.0]])  # The tolerance, the most steps, and not rough.
    seeds = np.eye(SIZE)[None, 6:]
    return Rows(initial, parameters, np.zeros(1), times, seeds, settings)


# A solve's given numbers are its first state, and its count of flights. Its state is its status,
# the flights that are left, and the start of the next.


def _begin(parameters: Array, given: Array) -> Array:
    return jnp.concatenate([jnp.full(1, float(stepping.RUNNING)), given[SIZE:], given[:SIZE]])


def _request(parameters: Array, given: Array, state: Array) -> tuple[Array, ...]:
    """As in a real solve, only the last flights are accurate, so the methods differ in a batch."""
    is_rough = state[1] > 2
    tolerance = jnp.where(is_rough, 1e-7, 1e-11)
    return state[2:], parameters, jnp.eye(SIZE)[6:], tolerance, jnp.asarray(1000.0), is_rough


def _step(
    parameters: Array, given: Array, state: Array, end: Array, tangents: Array, code: Array
) -> Array:
    """Takes a short step down the gradient of the final speed."""
    gradient = jnp.where(code == stepping.FINISHED, tangents[:, 3:6] @ end[3:6], 0.0)
    start = jnp.append(state[2:8], state[8:] - 0.01 * gradient / (1 + jnp.abs(gradient)))
    status = jnp.where(state[1] > 1, float(stepping.RUNNING), 0.0)
    return jnp.concatenate([jnp.stack([status, state[1] - 1]), start])


SOLVE = Iteration(_begin, _request, _step, lambda parameters, given, state: state)
# The same system with six times the rates, since the flights of a solve end at the time 1.
SOLVED_SYSTEM = dataclasses.replace(SYSTEM, field=lambda t, y, p, on: 6 * _field(6 * t, y, p, on))


def trial_solves(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the parameters and the given numbers of `count` solves, of 2 to 9 flights each."""
    rows = trial_rows(count)
    return rows.parameters, np.column_stack([rows.initial, 2 + np.arange(count) % 8])
