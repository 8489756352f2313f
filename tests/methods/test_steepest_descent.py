import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.methods import Hybrid, SteepestDescent
from own_problems import BRATU, FASTEST_CART

LEAST_TIME, MULTIPLIERS = 3.3194865436, [-0.4948444881, -1.0785626876]


@pytest.mark.parametrize("weighted", [False, True])
def test_forty_steps_on_the_fixed_schedule(lewallen, weighted):
    solver = SteepestDescent(weighted=weighted, shrink=0.85, nodes=101, iterations=40, tolerance=0)
    found = solver.solve(lewallen.in_angle(), control=lewallen.FIRST_STEERING)
    assert found.status == jt.Status.ITERATION_LIMIT and not found.converged
    assert found.cost == pytest.approx(LEAST_TIME, abs=1e-4)
    np.testing.assert_allclose(found.costates[:2] / -found.costates[2], MULTIPLIERS, rtol=3e-3)
    np.testing.assert_allclose(found.trajectory().state[-1, :3], lewallen.TARGET, atol=1e-5)


@pytest.mark.slow
def test_a_prescribed_final_angle(lewallen):
    solver = SteepestDescent(tolerance=1e-8)
    found = solver.solve(lewallen.in_angle(2.6), control=lewallen.FIRST_STEERING)
    assert found.converged and found.cost == pytest.approx(3.3674360, abs=2e-6)


@pytest.mark.parametrize(
    ("weight", "time", "miss"),
    [
        (1e3, 3.2355012, [1.00235e-2, -7.02011e-3, -9.33355e-3]),
        (1e4, 3.3066369, [1.25684e-3, -1.07249e-3, -1.17694e-3]),
        (1e5, 3.3180782, [1.32202e-4, -1.16986e-4, -1.24050e-4]),
    ],
)
@pytest.mark.slow
def test_minimisers_of_the_penalty(lewallen, weight, time, miss):
    solver = SteepestDescent(penalty=weight, nodes=101, tolerance=1e-8)
    found = solver.solve(lewallen.in_angle(power=2.0), control=lewallen.FIRST_STEERING)
    end = found.trajectory().state[-1]
    assert found.converged and end[3] == pytest.approx(time, abs=1e-6)
    np.testing.assert_allclose(end[:3] - lewallen.TARGET, miss, rtol=1e-4)


@pytest.mark.parametrize("rule", ["decrease", "parabola"])
def test_the_first_order_rules_come_near_the_penalty_s_minimum(lewallen, rule):
    solver = SteepestDescent(penalty=1e3, step_rule=rule, weighted=False, nodes=31, iterations=80)
    found = solver.solve(lewallen.in_angle(power=2.0), control=lewallen.FIRST_STEERING)
    miss = found.trajectory().state[-1, :3] - lewallen.TARGET
    assert 10.7053348 < found.cost + 1e3 * miss @ miss < 1.01 * 10.7053348


def test_controls_ride_their_bounds():
    found = SteepestDescent(nodes=41).solve(FASTEST_CART, control=[-0.3, 0.3])
    control = found.trajectory().control[:, 0]
    assert found.converged and found.duration == pytest.approx(2.0, abs=2e-3)
    assert np.all(control[:18] == -1) and np.all(control[-18:] == 1)


def test_the_hybrid_solves_a_transfer_from_random_guesses():
    problem = jt.load("mars-orbit-minimum-time")
    found = jt.search(problem, solver=Hybrid(), guesses=4, escalate=False)
    assert found.best.duration == pytest.approx(3.3194865, abs=1e-6) and found.converged >= 3


def test_it_refuses_a_problem_with_no_control():
    with pytest.raises(jt.InputError, match="names none"):
        SteepestDescent().solve(BRATU)


@pytest.mark.parametrize("control", [[1.0], [[1.0, 2.0]] * 2, [0, np.nan], "up"])
def test_a_bad_first_control_is_refused(control):
    with pytest.raises(jt.InputError, match="control"):
        SteepestDescent().solve(FASTEST_CART, control=control)
