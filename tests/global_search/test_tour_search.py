"""The search for tours. `experiments/tours.py` flies its answers again in SciPy."""

import importlib

import equinox as eqx
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.solvers import presets
from jaxtraj.solvers.schedule_equations import ScheduleBatch
from jaxtraj.solvers.switch_times import cost_of, through_schedules

DAY = 86400.0


@pytest.fixture
def tours(monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "experiments")
    return importlib.import_module("tours")


@pytest.fixture(scope="module")
def asteroids():
    return jt.search(jt.load("two-asteroids"))


def differences(residual, x, step=1e-6):
    above, below = (residual(x + sign * step * np.eye(x.size)) for sign in (1, -1))
    return (above - below).T / (2 * step)


@pytest.fixture(scope="module")
def smoothed(asteroids):
    """The tour's batch at a light smoothing, and its root there."""
    batch = ProblemBatch.of(asteroids.best.problem, "auto").times_smoothing(0.1)
    roots = batch.run(asteroids.best.unknowns[None], near=True)
    assert roots.status[0] == jt.Status.SUCCESS
    return batch, roots.x


@pytest.mark.xdist_group("two-asteroids")
def test_the_seeds_are_the_first_pass(asteroids):
    outcomes = asteroids.outcomes
    assert outcomes.guesses.shape == (asteroids.guesses, asteroids.best.unknowns.size)
    assert np.sum(outcomes.solution == 0) == asteroids.times_reached > 1
    assert np.array_equal(outcomes.status == jt.Status.SUCCESS, outcomes.solution >= 0)
    assert asteroids.advice == ""


@pytest.mark.xdist_group("two-asteroids")
def test_the_sparse_jacobian_agrees_with_differences(smoothed):
    batch, x = smoothed
    settings = presets.polish(batch.cycles)

    def evaluate(points):
        return batch.shooter.evaluate(points, batch.rows[0], settings)

    known = differences(lambda points: evaluate(points).residual, x[0])
    np.testing.assert_allclose(evaluate(x).jacobian[0], known, rtol=1e-4, atol=1e-5)


@pytest.mark.xdist_group("two-asteroids")
def test_switch_times_take_a_smoothed_tour_to_the_exact_one(asteroids, smoothed):
    batch, x = smoothed
    shooter, exact = batch.shooter, batch.final_rows
    (root,) = through_schedules(shooter, x, batch.rows, exact, batch.cycles).values()
    np.testing.assert_allclose(root.x, asteroids.best.unknowns, atol=1e-6)
    assert cost_of(shooter, root, exact[0], batch.cycles) == pytest.approx(asteroids.best.cost)
    assert [len(leg) > 0 for leg in root.burns] == [True, False, True]  # The stay has no burn.

    equations = ScheduleBatch(shooter, exact, [root.burns], batch.cycles, presets.polish(3))

    def evaluate(points):
        return equations.evaluate(points, np.zeros(len(points), int))

    point = np.append(root.x, np.zeros(equations.edge_count)) + 1e-4
    known = differences(lambda points: evaluate(points).residual, point)
    np.testing.assert_allclose(evaluate(point[None]).jacobian[0], known, rtol=1e-4, atol=1e-4)


def test_thirty_waypoints_are_allowed(tours):
    assert len(tours.belt_tour(31).waypoints) == 30
    with pytest.raises(jt.InputError, match="at most 30"):
        tours.belt_tour(32)


def test_a_leg_that_coasts_from_the_earth_back_to_it(tours):
    """Such a leg has no extremal under the usual smoothing, and lies in a nearly level valley."""
    best = jt.search(tours.flown("hayabusa2")).best
    assert best.final_mass > 554.09 and best.smoothing == 0
    assert best.waypoints[0].mass == pytest.approx(609, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "least"), [("dawn", 862.5997), ("psyche-launcher", 1792.616)])
def test_tours_that_need_nearly_all_their_thrust(tours, name, least, seed):
    best = jt.search(tours.flown(name), seed=seed).best
    assert best.final_mass >= least
    kilometres, kilograms = tours.reflown(best)
    assert kilometres < 500 and kilograms < 1e-3


@pytest.mark.slow
def test_solve_and_follow_pass_the_changes_of_arcs_as_the_power_falls(tours):
    dawn = tours.flown("dawn")
    stronger = eqx.tree_at(
        lambda problem: problem.spacecraft.solar_electric.array_power, dawn, np.array(12e3)
    )
    start = jt.search(stronger).best
    branch = jt.follow(start, dawn)
    early = [np.sum(one.switch_times < 365 * DAY) for one in (start, branch.solutions[-1])]
    assert branch.arrived and early == [2, 4]  # An arc has appeared in the first year.
    masses = [jt.solve(dawn, start).final_mass, branch.solutions[-1].final_mass]
    assert masses == pytest.approx([862.5997] * 2, abs=1e-4)


@pytest.mark.slow
def test_a_long_tour_with_every_date_free(tours):
    best = jt.search(tours.belt_tour(12)).best
    kilometres, kilograms = tours.reflown(best)
    assert kilometres < 50 and kilograms < 1e-3
    assert tours.greatest_gain(best) < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtraj.SearchWarning")
def test_a_choice_of_assists_finds_the_tour_that_a_stated_one_does(tours):
    psyche = tours.flown("psyche")
    assists = jt.Assists(["venus", "mars"], most=1, min_altitude="500 km")
    found = jt.search(psyche.replace(waypoints=[], assists=assists))
    via_mars = next(one for one in found.solutions if one.waypoints)
    assert [stop.name for stop in via_mars.waypoints] == ["Mars"]
    assert via_mars.final_mass == pytest.approx(1816.141, abs=1e-3)
