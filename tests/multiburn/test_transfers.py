import json
from types import SimpleNamespace

import numpy as np
import pytest

import jaxtraj as jt
from burn_cases import ASCENT, DESCENT, arcs, canonical, descents, orbit, roots
from jaxtraj import Status, multiburn
from jaxtraj.methods import Collocation
from jaxtraj.multiburn.starters import restructured
from jaxtraj.solvers.optimality import check_optimality

pytestmark = pytest.mark.xdist_group("burns")

DESCENT_MASS, DESCENT_TIME = 1.2142732916, 19.053149861397


@pytest.fixture(scope="module")
def hurried():
    return jt.solve(DESCENT.replace(duration=17.0), descents().best)


def test_two_burn_descent_matches_the_published_run():
    best = descents().best
    assert best.duration == pytest.approx(DESCENT_TIME, abs=1e-9)
    assert best.final_mass == pytest.approx(DESCENT_MASS, abs=1e-10)
    assert best.switch_times == pytest.approx([7.476048363, 12.840107774], abs=1e-9)
    # The report maximises the mass, so its costates have the other sign.
    printed = [0.0841506495, -0.0700639151, 0, 0.5317586998, 0.7377831735, 0, 0.7821113170 - 1]
    assert -best.costates == pytest.approx(printed, abs=1e-9)


@pytest.mark.slow
def test_collocation_starts_a_pattern_of_burns(hurried):
    direct = Collocation(tolerance=None).solve(hurried.problem.unpatterned(), starts=2)
    mass, _ = roots(hurried.problem, multiburn.guesses_from(hurried.problem, direct))[0]
    assert mass == pytest.approx(hurried.final_mass, abs=1e-9)


def test_collocation_holds_a_pattern_of_burns(hurried):
    direct = Collocation(scheme="radau", segments=20).solve(hurried.problem, descents().best)
    assert direct.converged and direct.final_mass == pytest.approx(hurried.final_mass, abs=1e-9)
    assert direct.costates == pytest.approx(hurried.costates, abs=1e-5)
    assert list(direct.trajectory([1.0, hurried.switch_times.mean(), 16.0]).throttle) == [1, 0, 1]


def test_trajectory_burns_where_the_switching_function_is_negative():
    flight = descents().best.trajectory()
    clear = np.abs(flight.switching_function) > 1e-7
    assert np.array_equal(flight.throttle[clear], flight.switching_function[clear] < 0)
    assert flight.throttle[0] == flight.throttle[-1] == 1 and 0 in flight.throttle


def test_roots_are_rejected_with_the_reason():
    found = descents()
    assert found.failures[Status.NEGATIVE_ARC] and found.failures[Status.SWITCHING_LAW]
    for root in found.rejected:
        flight = root.trajectory()
        assert np.max(flight.switching_function * (2 * flight.throttle - 1)) > 1e-3


@pytest.mark.slow
def test_five_burns_from_the_command_line(command):
    status, out, _ = command("search", "leo-geo-five-burns", "--guesses", 16, "--json")
    best = json.loads(out)["solutions"][0]
    assert status == 0 and len(best["switch_times"]) == 8
    assert best["final_mass"] == pytest.approx(4.068387805015, abs=1e-10)


@pytest.mark.slow
def test_patched_method_reaches_the_five_burn_optimum_from_the_reports_orbits():
    problem = jt.load("leo-geo-five-burns")
    guessed = [(1.285, 0.2189), (1.570, 0.3584), (1.856, 0.4550), (3.707, 0.7262)]
    guess = multiburn.one_burn_guesses(problem, [orbit(*each) for each in guessed])[0]
    best = jt.solve(problem, guess, solver=multiburn.PatchedBurns())
    assert best.final_mass == pytest.approx(4.068387805015, abs=1e-10)
    # Turning a transfer between circles changes nothing, which the sweep must find past 8 jumps.
    assert check_optimality(best)[::4] == ("minimum", 1)


def test_five_burns_with_a_plane_change():
    problem = canonical(0.516583, 0.56731, 10, orbit(1), orbit(6.4, inclination=28.5), burns=5)
    mass, spans = roots(problem, multiburn.impulsive_guesses(problem))[0]
    assert mass == pytest.approx(3.76212200, abs=1e-8)
    assert spans[1::2] == pytest.approx([1.264221, 1.222066, 1.178524, 1.132609, 2.053], abs=1e-6)


def test_nineteen_burns():
    problem = canonical(0.09698, 0.3929, 10, orbit(1), orbit(9.26, 0.73315), burns=19)
    _, spans = roots(problem, multiburn.impulsive_guesses(problem))[0]
    assert spans[1::2].sum() == pytest.approx(26.83755918, abs=1e-8)


def test_eleven_perigee_burns_need_no_burn_at_apogee():
    problem = canonical(0.09698, 0.3929, 10, orbit(1), orbit(1.708, 0.398), burns=11)
    mass, spans = roots(problem, multiburn.impulsive_guesses(problem))[0]
    assert mass == pytest.approx(6.10690981, abs=1e-8) and np.all(np.diff(spans[1::2]) < 0)


@pytest.mark.parametrize("inclination", [90, 150])
def test_turning_both_orbits_changes_nothing(inclination):
    turned = {"inclination": inclination, "raan": 40, "periapsis": 25}
    problem = DESCENT.replace(
        departure=orbit(3.847305, 0.023777042, **turned), arrival=orbit(1.5, 1 / 3, **turned)
    )
    mass, _ = roots(problem, multiburn.impulsive_guesses(problem))[0]
    assert mass == pytest.approx(DESCENT_MASS, abs=1e-10)


def test_strong_engine_approaches_hohmann():
    problem = canonical(30.0, 1.0, 1.0, orbit(1), orbit(2), burns=2)
    delta_v = np.sqrt(4 / 3) - 1 + np.sqrt(1 / 2) - np.sqrt(1 / 3)
    mass, _ = roots(problem, multiburn.impulsive_guesses(problem))[0]
    assert 0 < np.exp(-delta_v) - mass < 1e-6


@pytest.mark.slow
def test_search_beats_the_published_ascent():
    best = jt.search(ASCENT, guesses=128).best
    assert best.final_mass == pytest.approx(0.68813456, abs=1e-8)
    assert arcs(best) == pytest.approx([23.06025, 47.68461, 2.58514], abs=1e-5)


def test_fixed_time_and_the_slope_of_the_front(hurried):
    assert hurried.final_mass == pytest.approx(1.19710031, abs=1e-8)
    sides = [jt.solve(DESCENT.replace(duration=17 + h), hurried).final_mass for h in (-1e-4, 1e-4)]
    assert hurried.mass_slope == pytest.approx(np.diff(sides)[0] / 2e-4, rel=1e-6)


def test_spare_time_is_spent_waiting():
    slow = jt.solve(DESCENT.replace(duration=22.0), descents().best)
    assert slow.final_mass == pytest.approx(DESCENT_MASS, abs=1e-10)
    assert slow.switch_times[-1] == pytest.approx(DESCENT_TIME, abs=1e-8)


@pytest.mark.parametrize("solver", [multiburn.MultipleShooting(), multiburn.MatchedBurns()])
def test_solvers_agree(solver, hurried):
    best = jt.solve(DESCENT, hurried.unknowns, solver=solver)
    assert best.duration == pytest.approx(DESCENT_TIME, abs=1e-9)


def test_patching_refuses_a_fixed_time(hurried):
    with pytest.raises(jt.InputError, match=r"solver.*free duration"):
        jt.solve(hurried.problem, hurried, solver=multiburn.MatchedBurns())


def test_multiple_shooting_jacobian_matches_differences(hurried):
    direction = np.random.default_rng(0).normal(size=hurried.unknowns.size)
    shot = jt.shoot(
        hurried.problem, hurried.unknowns + 1e-3 + np.outer([0, 1e-6, -1e-6], direction)
    )
    change = (shot.residual[1] - shot.residual[2]) / 2e-6
    assert shot.jacobian[0] @ direction == pytest.approx(change, abs=1e-5)


def test_a_burn_is_added_and_deleted():
    three = DESCENT.replace(burns=3)
    guesses = multiburn.guesses_from(three, descents().best)
    masses = [mass for mass, _ in roots(three, guesses)]
    assert np.min(np.abs(np.subtract(masses, 1.22229022))) < 1e-8

    # A third burn pays only after a duration of 25.96.
    waiting = jt.solve(DESCENT.replace(duration=27.0), descents().best)
    ((grown, guesses),) = restructured(waiting)
    assert grown.burns == 3 and roots(grown, guesses)[0][0] > DESCENT_MASS + 1e-5
    early = jt.solve(DESCENT.replace(duration=20.0), waiting)
    assert not list(restructured(early))
    sliver = guesses[0].copy()
    sliver[13] = -1e-3
    ((shrunk, guesses),) = restructured(SimpleNamespace(problem=grown, unknowns=sliver))
    assert shrunk.burns == 2 and roots(shrunk, guesses)[0][0] == pytest.approx(DESCENT_MASS)


def test_burns_set_by_the_switching_law_reach_the_same_optimum(hurried):
    best = multiburn.adapt_burns(DESCENT, hurried)
    assert best.problem.burns == 2 and best.duration == pytest.approx(DESCENT_TIME, abs=1e-9)
