"""What a search offers where no exact extremal can be had, flown again in SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtraj as jt
from jaxtraj.cli.reports import print_search, search_json
from jaxtraj.errors import InputError, NoSolutionError
from jaxtraj.solvers import verification
from own_problems import FASTEST_CART

pytestmark = pytest.mark.xdist_group("own approximations")
controls = jt.controls

# Robbins's problem, whose touch points accumulate.
ROBBINS = jt.OptimalControl(
    dynamics=lambda t, x, u, p: [x[1], x[2], u[0]],
    control=controls.Unbounded(1),
    initial_state=[1.0, -2.0, 0.0],
    running_cost=lambda t, x, u, p: 3 * x[0] + u[0] ** 2 / 2,
    path_constraints=lambda t, x, u, p: x[0],
    constraints=lambda t, x, p: x,
    duration=10.0,
)
# Its quadratic program by the trapezoid rule, extrapolated from 4000 and 8000 steps.
ROBBINS_COST = 19.43178


def flown(solution):
    """Flies the steps of the control with no restart. Returns rows of the state and the cost."""
    problem = solution.problem
    edges = np.unique([0, *solution.switch_times, solution.duration])
    flight = solution.trajectory(np.append(0, (edges[1:] + edges[:-1]) / 2))
    p = problem.parameters | solution.free_parameters
    rows = [np.append(flight.state[0, : problem.initial_state.size], 0.0)]

    def rates(t, y, u):
        return [*problem.dynamics(t, y[:-1], u, p), problem.running_cost(t, y[:-1], u, p)]

    for first, last, u in zip(edges, edges[1:], flight.control[1:], strict=False):
        times = np.linspace(first, last, 5)
        step = solve_ivp(
            rates,
            (first, last),
            rows[-1],
            t_eval=times,
            args=(u,),
            rtol=1e-11,
            atol=1e-13,
            method="DOP853",
        )
        rows += list(step.y.T)
    return np.array(rows)


@pytest.fixture(scope="module")
def robbins():
    return jt.search(ROBBINS)


def test_endless_touches_are_approximated_by_a_real_flight(robbins):
    rows = flown(robbins.unsharpened)
    assert rows[:, 0].min() > -1e-6
    assert_allclose(rows[-1], [0, 0, 0, robbins.unsharpened.cost], atol=1e-7)
    assert_allclose(robbins.unsharpened.cost, ROBBINS_COST, rtol=5e-5)


def test_an_approximation_never_passes_for_an_extremal(robbins, tmp_path, capsys):
    robbins.save(tmp_path / "result.nc")
    for found in (robbins, jt.load_result(tmp_path / "result.nc")):
        assert not found.solutions and "approximation" in repr(found)
        assert search_json(found)["unsharpened"]["approximation"] == "piecewise-constant"
        print_search(found)
        assert "It is approximate" in capsys.readouterr().out
    with pytest.raises(NoSolutionError, match="unsharpened"):
        _ = robbins.best
    with pytest.raises(InputError, match=r"guess.*approximation"):
        jt.solve(ROBBINS, robbins.unsharpened)
    assert robbins.unsharpened.optimality().verdict == "not applicable"
    loaded = jt.load_result(tmp_path / "result.nc", problem=ROBBINS).unsharpened
    assert_allclose(loaded.trajectory([0.0, 10.0]).state, [[1, -2, 0], [0, 0, 0]], atol=1e-9)


def test_chattering_with_a_free_parameter_and_a_free_start():
    """Fuller's least cost from (0, v) is 0.268394 v^5 / bound^3, if there is time to stop."""
    problem = jt.OptimalControl(
        dynamics=lambda t, x, u, p: [x[1], p["bound"] * u[0]],
        control=controls.Box(-1, 1),
        initial_state=[0.0, 1.2],
        running_cost=lambda t, x, u, p: x[0] ** 2,
        final_cost=lambda t, x, p: 3 * 0.268394 * p["bound"],
        initial_constraints=lambda x, p: x[0],
        initial_inequalities=lambda x, p: x[1] - 1,
        parameters={"bound": 1.3},
        free_parameters={"bound": jt.Bounds(min=0.8)},
        duration=5.0,
    )
    offered = jt.search(problem, guesses=32).unsharpened
    assert_allclose(offered.cost, 4 * 0.268394, rtol=1e-5)
    # At a minimum, a parameter's error is about the square root of the cost's.
    assert_allclose(offered.free_parameters["bound"], 1, rtol=1e-3)
    price = 3 * 0.268394 * offered.free_parameters["bound"]
    assert_allclose(flown(offered)[-1, -1] + price, offered.cost, rtol=1e-8)


def test_xla_flies_a_root_if_the_compilers_disagree(monkeypatch):
    calls = []
    compiled = verification._compiled
    monkeypatch.setattr(verification, "_compiled", lambda *a: calls.append(a) or compiled(*a))
    best = jt.search(FASTEST_CART, guesses=32).best
    assert not calls
    # The two compilers are handed different functions.
    noise = iter(range(1, 100))
    monkeypatch.setattr(verification, "_user_terms", lambda problem, y, on: y * next(noise))
    assert_allclose(jt.solve(FASTEST_CART, best).duration, 2)
    assert calls


@pytest.mark.slow
def test_a_lander_has_a_short_singular_arc_that_beats_every_bang_bang_root():
    """The reference is 0.961809, by the trapezoid rule in 500 steps."""

    def lander(t, x, u, p):
        push = u[0] + u[1]
        turn = 5 * (u[1] - u[0])
        return [x[2], x[3], -jnp.sin(x[4]) * push, jnp.cos(x[4]) * push - 9.81, x[5], turn]

    problem = jt.OptimalControl(
        dynamics=lander,
        control=controls.Box([0, 0], [19.62, 19.62]),
        initial_state=[0.0] * 6,
        final_cost=lambda t, x, p: t,
        constraints=lambda t, x, p: x[:4] - np.array([5, 5, 0, 0]),
        duration_guess=1.0,
    )
    best = jt.search(problem).best
    assert 0.96179 < best.cost < 0.961809
    assert "singular" in [arc.kind for arc in best.arcs]


@pytest.mark.slow
def test_a_bioreactor_with_kinks_is_approximated():
    """The reference is -12.934, by the trapezoid rule in 500 steps."""

    def growth(x):
        return 0.1 * x[1] / (x[1] + 0.05)

    def reactor(t, x, u, p):
        light = jnp.fmax(0.0, jnp.sin(jnp.pi * t / 5)) ** 2
        algae = light * x[0] / (1 + x[0]) - (0.005 + u[0]) * x[0]
        return [algae, u[0] * (x[0] - x[1]) - growth(x) * x[2], (growth(x) - u[0]) * x[2]]

    problem = jt.OptimalControl(
        dynamics=reactor,
        control=controls.Box(0, 1),
        initial_state=[0.25, 5.0, 3.0],
        running_cost=lambda t, x, u, p: -growth(x) * x[2] / 3,
        path_constraints=lambda t, x, u, p: x - np.array([0, 0, 0.001]),
        corners=lambda t, x, p: jnp.sin(jnp.pi * t / 5),
        duration=200.0,
    )
    offered = jt.search(problem).unsharpened
    assert_allclose(offered.cost, -12.934, atol=5e-4)
    assert_allclose(flown(offered)[-1, -1], offered.cost, rtol=1e-6)
