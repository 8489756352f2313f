"""Newton's method in the compiled loop, on y' = -p y^2, whose end is y0 / (1 + p y0)."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtraj_kernels import CpuSolver, Integrator, Iteration, System, cpu_solver, stepping

# The given numbers are the wanted end and the first guess of y0. A state is the status, the count
# of flights and the guess.


def request(p, given, state):
    """The three methods take turns."""
    tolerance = jnp.where(state[1] < 2, 1e-6, 1e-13)
    return state[2:], p, jnp.ones((1, 1)), tolerance, jnp.array(200.0), state[1] < 1


def step(p, given, state, end, tangents, status):
    miss = end[0] - given[0]
    goes_on = jnp.where((jnp.abs(miss) < 1e-11) & (state[1] > 1), 0.0, stepping.RUNNING)
    status = jnp.where(jnp.isnan(miss), 9.0, goes_on)
    return jnp.array([status, state[1] + 1, state[2] - miss / tangents[0, 0]])


NEWTON = Iteration(
    lambda p, given: jnp.array([stepping.RUNNING, 0.0, given[1]]), request, step, lambda *x: x[-1]
)


@pytest.fixture(scope="module")
def solve():
    flights = Integrator(System(lambda t, y, p, on: -p * y**2), 1, 1, tangents="carried")
    solver = CpuSolver(NEWTON, (1, 2), flights.methods)
    return lambda *given, **options: solver(flights, *given, **options)


def problems(count):
    p, end = np.random.default_rng(0).uniform(0.1, 0.95, (2, count, 1))
    return p, np.hstack([end, np.zeros_like(end)])


@pytest.mark.parametrize("count", [0, 1, 3, 300])
def test_each_problem_reaches_the_closed_form(solve, count):
    p, given = problems(count)
    states = solve(p, given)
    assert np.all(states[:, 0] == 0)
    assert_allclose(states[:, 2], given[:, 0] / (1 - p[:, 0] * given[:, 0]), rtol=1e-10)


def test_a_failed_flight_gives_nan_to_its_own_problem_alone(solve):
    p, given = problems(20)
    expected = solve(p, given)
    given[7, 1] = -50.0  # It blows up on the way.
    states = solve(p, given)
    assert states[7, :2].tolist() == [9, 1]
    assert_array_equal(np.delete(states, 7, axis=0), np.delete(expected, 7, axis=0))


@pytest.mark.parametrize("in_step", [False, True])
def test_no_result_depends_on_slots_threads_or_pauses(solve, monkeypatch, in_step):
    p, given = problems(300)
    expected = solve(p, given)
    small = cpu_solver._SETTINGS._replace(slots=5, steps_between_looks=40)
    monkeypatch.setattr(cpu_solver, "_SETTINGS", small)
    assert_array_equal(solve(p, given, threads=3, in_step=in_step), expected)
    assert_array_equal(solve(p[:1], given[:1], in_step=in_step), expected[:1])


@pytest.mark.parametrize("threads", [1, 3])
def test_problems_in_step_stop_together_and_resume(solve, threads):
    p, given = problems(300)
    spent = []

    def twice(attempts):
        spent.append(attempts)
        return len(spent) <= 2

    paused = solve(p, given, threads=threads, goes_on=twice, in_step=True)
    assert np.all(paused[:, :2] == [stepping.RUNNING, 2]) and spent[0] == 0 and spent[1] >= 300
    assert_array_equal(solve(p, given, paused), solve(p, given))
