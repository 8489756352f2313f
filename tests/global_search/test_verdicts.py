"""What a search says of a problem that it did not solve, and of how it solved one."""

import dataclasses

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.advice import advice_for
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.case import Case
from jaxtraj.global_search.infeasibility import certain_least_duration
from jaxtraj.solvers.sharpening import sharpen

DAY = 86400.0
MARS = jt.load("earth-mars")
VENUS = jt.load("earth-venus").replace(revolutions=None)
WINDOW = jt.load("asteroid-window")


def test_a_tank_too_small_for_a_short_flight_is_infeasible_by_every_verb():
    """The optimum ends with 603.9402 kg."""
    tight = MARS.replace(dry_mass="610 kg")
    assert jt.search(tight).infeasible
    batch = jt.search(tight, cases={"dry_mass [kg]": [600, 610]})
    assert batch.status.tolist() == ["converged", "infeasible"] and "603.940" in batch.causes[1]
    swept = jt.sweep(tight, dry_mass=[600.0, 610.0])
    assert swept.status.tolist() == ["converged", "infeasible"]


def test_a_smoothed_control_that_runs_dry_shows_nothing():
    """The exact control keeps 603.94 kg, so this tank is large enough."""
    found = jt.search(MARS.replace(dry_mass="603 kg"), smoothing=0.3, escalate=False)
    assert not found and not found.infeasible and "A better one may exist" in found.advice


def test_guesses_about_one_poor_extremal_show_nothing():
    best, *_, poor = jt.search(VENUS).solutions
    tight = VENUS.replace(dry_mass=(best.final_mass + poor.final_mass) / 2)
    guesses = np.tile(poor.unknowns, (8, 1))
    found = jt.search(tight, guesses=guesses, escalate=False)
    assert not found and not found.infeasible
    assert found.rejected[0].final_mass < tight.spacecraft.dry_mass


def test_many_revolutions_are_not_found_and_give_the_best_mass(tmp_path):
    """The best known transfer ends with 1290.578 kg."""
    tight = VENUS.replace(dry_mass="1450 kg")
    jt.search([tight]).save(tmp_path / "batch.nc")
    batch = jt.load_result(tmp_path / "batch.nc")
    assert batch.status[0] == "not_found" and "1290.578" in batch.causes[0]
    with pytest.warns(jt.SearchWarning, match=r"2 point\(s\) that are not_found.*1290.578"):
        assert set(jt.sweep(tight, dry_mass=[1450.0, 1460.0]).status) == {"not_found"}


@pytest.mark.slow
def test_a_near_miss_in_a_launch_window_is_searched_further():
    dates = {"min": "MJD 61900", "max": "MJD 63900"}
    changes = {"duration": "1997 day", "thrust": "0.07 N", "dry_mass": "870.2 kg"}
    found = jt.search([WINDOW.replace(epoch=dates, **changes)])
    assert found.final_mass[0] == pytest.approx(870.697, abs=1e-3)


def test_a_fastest_transfer_bounds_only_what_it_speaks_for(searched):
    fastest = dataclasses.replace(searched("earth-mars").best, duration=100 * DAY)
    assert certain_least_duration(MARS, fastest) == 100 * DAY
    assert certain_least_duration(WINDOW, fastest) == 0
    assert certain_least_duration(jt.load("halo-to-halo"), fastest) == 0
    spiral = dataclasses.replace(fastest, revolutions=10.0)
    assert certain_least_duration(MARS, spiral) == pytest.approx(90 * DAY)


def test_a_lost_root_is_reported_only_if_its_gain_can_be_seen(searched):
    """With little propellant, the cost resolves gains that the final mass does not."""
    best = dataclasses.replace(searched("earth-mars").best, final_mass=4955.5059, cost=44.4941)

    def advice(gain):
        changes = {"final_mass": best.final_mass + gain, "cost": best.cost - gain}
        lost = dataclasses.replace(best, smoothing=1e-6, **changes)
        case = Case(MARS, solutions=[best], smoothed=lost, reached_elsewhere=[(best, 9)])
        return advice_for(case, np.zeros(4, int), late=False, budgeted=False, escalated=True)

    assert advice(2e-5) == ""
    with pytest.warns(jt.SearchWarning, match=r"4955.5069, which beats the best here, 4955.5059"):
        advice(1e-3)


def test_a_report_says_when_later_stages_found_the_solutions(command, tmp_path):
    guesses = tmp_path / "guesses.csv"
    guesses.write_text("unknown_0,unknown_1\n1e200,1e200\n")
    status, out, _ = command("search", "earth-mars", "--guesses", guesses)
    assert status == 0 and "603.94" in out
    assert "Found by later stages" in out and "guesses converged" not in out


def test_guesses_as_wide_as_those_of_other_coordinates_are_questioned():
    venus = VENUS.replace(coordinates="auto")
    with pytest.warns(jt.InputWarning, match=r"width in cartesian.*Set the transfer's `coord"):
        jt.search(venus, guesses=np.full((1, 7), np.nan), escalate=False)
    jt.search(venus.replace(coordinates="equinoctial"), guesses=np.ones((1, 7)), escalate=False)
    with pytest.raises(jt.InputError, match=r"width in equinoctial.*Set the transfer's `coord"):
        jt.search(MARS.replace(coordinates="auto"), guesses=np.ones((1, 8)))


def test_a_root_that_cannot_move_and_has_no_rival_raises_no_numpy_warning(searched):
    batch = ProblemBatch.of(formulations(MARS)[0], "native")
    best, stuck = searched("earth-mars").best.unknowns, np.full(7, 1e3)
    x = np.vstack([batch.run(best[None]).x, stuck, stuck])
    owners = np.array([0, 0, 1])
    with np.errstate(invalid="raise"):
        sharp = sharpen(batch.shooter, x, batch.parameters, batch.cycles, owners=owners, prune=True)
    assert sharp.roots.converged.tolist() == [True, False, False]
