"""The compiled solve of short flights, against controls that SciPy flew, and wide searches."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxtraj as jt
from flown_hops import DAY, HOP, KEYS, THRUST, flown, flown_hops
from hops import HOP as BENCH_HOP
from hops import hard_hops
from jaxtraj.api.many import many_problems
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.compiled import drivers
from jaxtraj.global_search.compiled.passes import FinishDescents
from jaxtraj.global_search.search import Search
from jaxtraj.global_search.stages.first_pass import AdaptivePass
from jaxtraj_kernels import cpu_solver

pytestmark = pytest.mark.xdist_group("hops")


@pytest.fixture(scope="module")
def hard():
    """From two days to a third of an orbit, and from a pure coast to thrust nearly all the way."""
    days, burning = np.meshgrid([2, 6, 20, 60, 200, 500], [0, 1e-3, 0.01, 0.1, 0.5, 0.98])
    cases, flown_mass = flown_hops(days.ravel(), burning.ravel())
    return cases, flown_mass, jt.search(HOP, cases=cases)


@pytest.fixture(scope="module")
def ordinary():
    return flown_hops(np.linspace(100, 500, 12), 0.5, seed=1)[0]


def rows_of(cases, rows):
    return {name: column[rows] for name, column in cases.items()}


def test_every_feasible_hop_is_solved_and_beats_the_control_that_made_it(hard):
    _, flown_mass, found = hard
    assert found.converged.all()
    assert np.all(found.final_mass >= flown_mass - 1e-6)


def test_a_pure_coast_spends_nothing(hard):
    cases, _, found = hard
    np.testing.assert_allclose(found.final_mass[:6], cases["mass"][:6], rtol=1e-14)
    assert not any(found[row].switch_times.size for row in range(6))


@pytest.mark.parametrize("row", [6, 14, 23, 30])
def test_scipy_flies_the_control_to_the_target(hard, row):
    cases, _, found = hard
    solution = found[row]
    state = np.array([*(cases[f"departure_{key}"][row] for key in KEYS), cases["mass"][row]])
    for first, last in itertools.pairwise([0, *solution.switch_times, solution.duration]):
        times = first + (last - first) * np.linspace(1e-4, 1 - 1e-4, 2001)
        state = flown(state, first, last, CubicSpline(times, solution.trajectory(times).control))
    target = np.array([cases[f"arrival_{key}"][row] for key in KEYS])
    assert np.linalg.norm(state[:3] - target[:3]) < 1e4
    assert np.linalg.norm(state[3:6] - target[3:]) < 1e-3
    assert state[6] == pytest.approx(solution.final_mass, abs=1e-4)


def test_one_guess_from_the_coast_finds_what_many_random_ones_do(ordinary):
    found, wide = (jt.search(HOP, cases=ordinary, guesses=count) for count in (None, 32))
    assert np.sum(found.guesses == 1) >= 11  # The last needs too much delta-v to trust one guess.
    np.testing.assert_allclose(found.final_mass, wide.final_mass, rtol=1e-9)


def test_ordinary_hops_never_reach_the_stages(ordinary, monkeypatch):
    monkeypatch.setattr(Search, "drive", lambda search: pytest.fail("a case was deferred"))
    assert jt.search(HOP, cases=ordinary).converged.all()


def test_a_result_depends_on_no_slot_thread_or_neighbour(ordinary, monkeypatch):
    expected = jt.search(HOP, cases=ordinary).final_mass
    few_slots = cpu_solver._SETTINGS._replace(slots=2, least_per_thread=3)
    monkeypatch.setattr(cpu_solver, "_SETTINGS", few_slots)
    monkeypatch.setenv("JAXTRAJ_THREADS", "3")
    rows = np.random.default_rng(0).permutation(12)[:10]
    found = jt.search(HOP, cases=rows_of(ordinary, rows))
    np.testing.assert_array_equal(found.final_mass, expected[rows])


def test_a_descent_that_runs_out_is_finished_with_its_switch_times(ordinary, monkeypatch):
    expected = jt.search(HOP, cases=ordinary).final_mass
    solve_batch = drivers.solve_batch

    def unfinished(*arguments):
        reached = solve_batch(*arguments)
        return reached._replace(status=np.full(len(reached.status), jt.Status.NOT_SHARPENED.value))

    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", unfinished)
    found = jt.search(HOP, cases=ordinary, escalate=False)
    assert np.sum(found.guesses == 1) >= 10  # Those drew no further guess.
    np.testing.assert_allclose(found.final_mass, expected, rtol=1e-9)


def test_a_hopeless_hop_is_infeasible_and_spares_its_neighbours(ordinary):
    expected = jt.search(HOP, cases=ordinary).final_mass
    heavy = ordinary | {"mass": ordinary["mass"] * np.where(np.arange(12) == 2, 8, 1)}
    found = jt.search(HOP, cases=heavy)
    assert found.status[2] == "infeasible"
    np.testing.assert_array_equal(np.delete(found.final_mass, 2), np.delete(expected, 2))


def test_a_count_of_guesses_loses_no_coast_or_short_burn(hard):
    cases, _, found = hard
    counted = jt.search(HOP, cases=rows_of(cases, [1, 7]), guesses=4)
    np.testing.assert_allclose(counted.final_mass, found.final_mass[[1, 7]], rtol=1e-10)


def test_a_descent_that_nothing_finishes_is_offered_as_an_approximation(ordinary, monkeypatch):
    cases = rows_of(ordinary, slice(2))
    exact, solve_batch = jt.search(HOP, cases=cases).cost, drivers.solve_batch

    def unfinished(*arguments):
        return solve_batch(*arguments)._replace(status=np.full(2, jt.Status.NOT_SHARPENED.value))

    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", unfinished)
    for stage in (FinishDescents, AdaptivePass):
        monkeypatch.setattr(stage, "wants", lambda stage, case: False)
    found = jt.search(HOP, cases=cases, escalate=False)
    assert found.status.tolist() == ["not_found"] * 2
    assert np.all((exact < found.unsharpened_cost) & (found.unsharpened_cost < 1.05 * exact))


def test_a_hop_that_burns_almost_all_the_way_is_never_called_infeasible():
    cases = rows_of(hard_hops(2000, seed=11)[0], [1151, 1162])
    assert "infeasible" not in jt.search(BENCH_HOP, cases=cases).status


@pytest.mark.parametrize("row", [1, 7])
def test_a_single_search_agrees_with_the_batch(hard, row):
    found = hard[2]
    alone = jt.search(found.problems[row])
    assert alone.best.final_mass == pytest.approx(found.final_mass[row], rel=1e-10)


@pytest.mark.parametrize(
    ("changes", "smoothing"),
    [({}, 0.02), ({}, 1.0), ({"minimize": "energy"}, 0.0), ({"coast_after": 3 * DAY}, 0.0)],
)
def test_other_costs_and_features_agree_with_the_first_pass(ordinary, changes, smoothing):
    problem, cases = HOP.replace(**changes), rows_of(ordinary, slice(4))
    found, wide = (
        jt.search(problem, cases=cases, guesses=count, smoothing=smoothing) for count in (None, 32)
    )
    assert found.converged.all()
    assert found.guesses.max() <= 5
    np.testing.assert_allclose(found.cost, wide.cost, rtol=1e-7)


def test_a_very_short_hop_burns_as_a_double_integrator_would():
    """With no gravity to speak of, a push across the path is best made and undone at the ends."""
    duration, mass, offset = 0.5 * DAY, 2000.0, 2e4
    start = np.array([2.5 * 1.496e11, 0, 0, 0, 19e3, 0, mass])
    end = flown(start, 0, duration, lambda t: np.zeros(3)) + offset * np.eye(7)[2]
    arrival = jt.State(position=end[:3], velocity=end[3:6])
    problem = HOP.replace(duration=duration, arrival=arrival, departure_x=start[0])
    # Two burns of length t at the acceleration a move it by a t (duration - t).
    burn = (duration - np.sqrt(duration**2 - 4 * offset * mass / THRUST)) / 2
    assert jt.solve(problem).switch_times == pytest.approx([burn, duration - burn], rel=1e-4)


def sideways(share):
    """Half a day, to this share of the most that a double integrator can move from rest to rest.

    That is a t^2 / 4, at the acceleration a.
    """
    duration, start = 0.5 * DAY, np.array([2.5 * 1.496e11, 0, 0, 0, 19e3, 0, 2000.0])
    offset = share * THRUST / start[6] * duration**2 / 4 * np.array([0, 0.6, 0.8, 0, 0, 0])
    end = flown(start, 0, duration, lambda t: np.zeros(3))[:6] + offset
    arrival = jt.State(position=end[:3], velocity=end[3:])
    return HOP.replace(duration=duration, arrival=arrival, departure_x=start[0])


@pytest.mark.parametrize("share", [1.002, 1.5, 30.0, 1e4])
def test_too_little_thrust_is_shown_with_no_stage(monkeypatch, share):
    monkeypatch.setattr(Search, "drive", lambda search: pytest.fail("a case was deferred"))
    found = jt.search([sideways(0.998), sideways(share)])
    assert found.status.tolist() == ["converged", "infeasible"]
    assert found.duration[1] == 0.5 * DAY


def test_a_tight_flight_that_keeps_its_smoothing_has_the_real_engine(monkeypatch):
    monkeypatch.setattr(Search, "drive", lambda search: pytest.fail("a case was deferred"))
    (found,) = jt.search([sideways(0.97)], smoothing=0.02).solutions
    assert found.verification.position_miss < 1.0  # In metres, of a move of 136 km.


def test_no_hop_that_scipy_flew_at_full_throttle_is_ruled_out():
    cases, _ = flown_hops(np.geomspace(2, 600, 60), 0.999, seed=3)
    table = many_problems(HOP.replace(coordinates="cartesian"), cases).table
    batch = ProblemBatch.of(table.examples[0], "native", 0.0, table.leaves)
    rules = drivers.rules_for(batch.shooter, 0, 5, 3)
    status = drivers.solve_batch(batch.shooter, batch.final_rows, rules).status
    assert np.sum(status == 0) > 50 and jt.Status.TOO_LITTLE_THRUST not in status


def test_a_least_duration_is_sought_when_first_read_and_is_saved(monkeypatch, tmp_path):
    mars, searches, drive = jt.load("earth-mars"), [], Search.drive
    monkeypatch.setattr(Search, "drive", lambda search: searches.append(1) or drive(search))
    found = jt.search(mars, cases={"duration": [100 * DAY]})
    assert found.status.tolist() == ["infeasible"] and not searches
    pickle.loads(pickle.dumps(found)).save(tmp_path / "found.nc")
    fastest = jt.search(mars.fastest()).best.duration
    for result in (found, jt.load_result(tmp_path / "found.nc")):
        assert result.minimum_duration == pytest.approx([fastest], rel=1e-8)


def test_deferred_cases_of_all_chunks_are_searched_together_and_resume(
    ordinary, monkeypatch, tmp_path
):
    expected, solve_batch, drive = jt.search(HOP, cases=ordinary), drivers.solve_batch, Search.drive
    searched = []

    def first_unfinished(*arguments):
        reached = solve_batch(*arguments)
        reached.status[0] = jt.Status.NOT_SHARPENED
        return reached

    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", first_unfinished)
    monkeypatch.setattr(
        Search, "drive", lambda it: searched.append(len(it.main.cases)) or drive(it)
    )
    options = {"cases": ordinary, "chunk_size": 4, "checkpoint": tmp_path}
    found = jt.search(HOP, **options)
    assert searched == [3]
    np.testing.assert_allclose(found.final_mass, expected.final_mass, rtol=1e-9)
    (kept,) = tmp_path.glob("deferred-*")
    kept.unlink()
    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", None)
    for _ in range(2):
        np.testing.assert_array_equal(jt.search(HOP, **options).final_mass, found.final_mass)
    assert searched == [3, 3]
    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", first_unfinished)
    jt.search(HOP, cases=ordinary, chunk_size=4, time_budget=1000)
    assert searched[2:] == [1, 1, 1]


def test_a_deferred_solution_in_segments_widens_no_other_row(ordinary, monkeypatch, tmp_path):
    expected, solve_batch = jt.search(HOP, cases=ordinary), drivers.solve_batch
    split = jt.solve(expected[0].problem, expected[0], segments=4)

    def first_unfinished(*arguments):
        reached = solve_batch(*arguments)
        reached.status[0] = jt.Status.NOT_SHARPENED
        return reached

    monkeypatch.setattr("jaxtraj.global_search.compiled.passes.solve_batch", first_unfinished)
    monkeypatch.setattr(FinishDescents, "run", lambda _, it, rows: it.main.cases[0].keep(split))
    found = jt.search(HOP, cases=ordinary, escalate=False)
    assert found._columns["unknowns"].shape == (12, 7)
    found.save(tmp_path / "found.nc")
    for result in (found, jt.load_result(tmp_path / "found.nc")):
        np.testing.assert_array_equal(result[0].unknowns, split.unknowns)
        np.testing.assert_array_equal(result[0].end, split.end)
        np.testing.assert_array_equal(result[1].unknowns, expected[1].unknowns)


def test_a_spent_time_budget_is_reported(ordinary):
    found = jt.search(HOP, cases=ordinary)
    batch = ProblemBatch.of(found.problems[0], "native")
    rules = drivers.rules_for(batch.shooter, 0, 5, 3)
    reached = drivers.solve_batch(batch.shooter, batch.final_rows, rules, deadline=0.0)
    assert reached.status.tolist() == [jt.Status.OUT_OF_TIME]
