"""Shooting for one guess as pure JAX functions, for diffrax and for use under `jit` or `vmap`.

The shooting function is R(x) = problem.residual(x, z(1)), where z is integrated, or *flown*, from
z(0) = problem.start(x) as s goes from 0 to 1. Here its Jacobian comes from forward-mode automatic
differentiation of the whole flight, and Newton's loop stays inside JAX. `resident` and the
differentiable `solve` call this module. `shooting` does the same job for NumPy batches on the host.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtraj_kernels import System

from ..backends.base import Backend, flight_status
from ..conditions.boundary_value import BoundaryValueProblem
from ..tracers import Floats, value_and_jacobian
from .newton import Evaluation, Iterate, NewtonSettings, iterate_traced

# A problem's rates, event functions, limits and jumps, in the form that integrators take. The
# parameters of this system are the problem itself.
PROBLEM_SYSTEM = System(
    lambda s, z, problem, on: problem.field(s, z, on),
    lambda s, z, problem: problem.switches(s, z),
    lambda s, z, problem: problem.limits(s, z),
    lambda s, z, problem, *flags: problem.jump(s, z, *flags),
)


def start_and_tangents(problem: BoundaryValueProblem, unknowns: Array) -> tuple[Array, Array]:
    """The start z(0), and its derivative along each unknown, with the unknowns as first axis."""
    start, slopes = value_and_jacobian(problem.start, unknowns)
    return start, jnp.moveaxis(slopes, -1, 0)


def linear_residual(
    problem: BoundaryValueProblem, unknowns: Array, end: Array, tangents: Array
) -> tuple[Array, Array]:
    """The residual and its Jacobian, given the `tangents` d(end)/dx, a row for each unknown."""
    along = functools.partial(jax.jvp, problem.residual, (unknowns, end))
    return jax.vmap(lambda *seeds: along(seeds), out_axes=(None, 1))(
        jnp.eye(unknowns.size), tangents
    )


def fly_to_end(
    problem: BoundaryValueProblem,
    unknowns: Array,
    tolerance: Floats | float,
    max_steps: Array | float,
    backend: Backend,
    rough: Array | bool = False,
) -> tuple[Array, Array]:
    """Integrates from `unknowns`, and returns the final state and the `Status` of the flight.

    With several segments, segment k of K runs from s = k/K to (k + 1)/K, and the final state has a
    row for each. `rough` allows derivatives of a lower order, but only for a single segment.
    """
    count = problem.segments
    options = {"tolerance": tolerance, "max_steps": max_steps}
    rough = rough & (count == 1)

    def segment(initial: Array, index: Array | float) -> tuple[Array, Array]:
        start, end = index / count, jnp.reshape((index + 1.0) / count, 1)
        flight = backend.fly_for_newton(
            PROBLEM_SYSTEM, initial, problem, start, end, rough=rough, **options
        )
        return flight.states[0], flight.status

    if count == 1:
        end, code = segment(problem.start(unknowns), 0.0)
    else:
        end, code = jax.vmap(segment)(problem.start(unknowns), jnp.arange(count, dtype=float))
    return end, flight_status(jnp.max(code), problem.limit_statuses)


def newton_block(
    problem: BoundaryValueProblem,
    state: Iterate,
    settings: NewtonSettings,
    count: Array | float,
    backend: Backend,
) -> Iterate:
    """Runs up to `count` Levenberg-Marquardt iterations from `state`, all inside JAX."""

    def evaluate(state: Iterate, live: Array) -> Evaluation:
        tolerance = settings.tolerance_at(state.residual @ state.residual, problem.smoothing)
        # Under vmap a finished member is still flown. With no steps, it cannot delay the rest.
        max_steps = jnp.where(live, settings.max_steps, 0)

        def residual(x: Array) -> tuple[Array, tuple[Array, Array]]:
            end, status = fly_to_end(
                problem, x, tolerance, max_steps, backend, settings.loosest > 0
            )
            value = problem.residual(x, end)
            return value, (value, status)

        jacobian, (value, status) = jax.jacfwd(residual, has_aux=True)(state.trial)
        return Evaluation(value, jacobian, status)

    return iterate_traced(evaluate, state, settings, count)
