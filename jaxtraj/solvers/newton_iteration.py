"""Newton's method for single shooting, as an `Iteration` that the kernels run whole.

These are the steps of `Shooter.solve`, for one guess of a problem in one segment. The `given`
numbers are the `NewtonSettings` and then the guess. The state is the status and then the `Iterate`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import Iteration

from ..backends.base import flight_status
from ..backends.parameters import Layout, flatten
from ..conditions.boundary_value import BoundaryValueProblem
from .newton import Evaluation, Iterate, NewtonSettings, Roots, advance, first_iterate
from .traced_shooting import linear_residual, start_and_tangents

_SETTING_COUNT = len(NewtonSettings._fields)


def _first_iterate(problem: BoundaryValueProblem, given: Array) -> Iterate:
    settings, guess = NewtonSettings(*given[:_SETTING_COUNT]), given[_SETTING_COUNT:]
    residual = jax.eval_shape(problem.residual, guess, jnp.ones(problem.state_size))
    return first_iterate(guess, residual.size, settings)


def _unpacked(
    problem: BoundaryValueProblem, given: Array, state: Array
) -> tuple[NewtonSettings, Iterate]:
    layout = Layout.of(jax.eval_shape(_first_iterate, problem, given))
    return NewtonSettings(*given[:_SETTING_COUNT]), layout.build(state[1:])


def _begin(problem: BoundaryValueProblem, given: Array) -> Array:
    iterate = _first_iterate(problem, given)
    return flatten((iterate.status, iterate))


def _request(problem: BoundaryValueProblem, given: Array, state: Array) -> tuple[Array, ...]:
    settings, iterate = _unpacked(problem, given, state)
    start, seeds = start_and_tangents(problem, jnp.asarray(iterate.trial))
    tolerance = settings.tolerance_at(iterate.residual @ iterate.residual, problem.smoothing)
    limits = jnp.asarray(settings.max_steps), jnp.asarray(settings.loosest > 0)
    return start, flatten(problem), seeds, tolerance, *limits


def _step(
    problem: BoundaryValueProblem,
    given: Array,
    state: Array,
    end: Array,
    tangents: Array,
    code: Array,
) -> Array:
    settings, iterate = _unpacked(problem, given, state)
    residual, jacobian = linear_residual(problem, jnp.asarray(iterate.trial), end, tangents)
    status = flight_status(code.astype(int), problem.limit_statuses)
    iterate = advance(iterate, Evaluation(residual, jacobian, status), settings)
    return flatten((iterate.status, iterate))


def _result(problem: BoundaryValueProblem, given: Array, state: Array) -> Array:
    iterate = _unpacked(problem, given, state)[1]
    return flatten((iterate.iterations, iterate.status, iterate.x, iterate.residual))


NEWTON = Iteration(_begin, _request, _step, _result)


def given_numbers(guesses: np.ndarray, settings: NewtonSettings) -> np.ndarray:
    return np.hstack([np.tile(np.array(settings, float), (len(guesses), 1)), guesses])


def roots_from(results: np.ndarray, unknown_count: int) -> Roots:
    x, residual = np.split(results[:, 2:], [unknown_count], axis=1)
    return Roots.at(x.copy(), residual, results[:, 0], results[:, 1])
