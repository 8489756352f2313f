"""Gravity assists and stays. The masses are those of a direct solver, so slightly low."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from oem import OrbitEphemerisMessage
from scipy.integrate import solve_ivp

import jaxtraj as jt
from jaxtraj.io.examples import example_text
from jaxtraj.io.problem_file import parse

DAY = 86400.0


@pytest.fixture(scope="module")
def assist():
    return jt.search(jt.load("mars-assist"))


@pytest.mark.xdist_group("assist")
def test_an_assist_at_its_least_radius_gives_the_known_mass(assist):
    best, planet = assist.best, assist.problem.waypoints[0]
    (stop,) = best.waypoints
    assert 1023.5302 <= best.final_mass < 1023.5302 + 0.3
    assert stop.epoch / DAY + 51544.5 == pytest.approx(62356.2, abs=0.2)
    assert stop.periapsis_radius == pytest.approx(3896190, rel=1e-9)
    there = np.asarray(planet.place.point(None, stop.epoch, assist.problem.dynamics))
    before, after = best.trajectory(stop.time + np.array([-1e-3, 1e-3])).state - there
    assert np.abs([before[:3], after[:3]]).max() < 1e3
    assert np.linalg.norm([before[3:], after[3:]], axis=1) == pytest.approx(stop.excess_speed)
    # SciPy flies the hyperbola from its periapsis, which turns the velocity by half the angle.
    speed = np.sqrt(stop.excess_speed**2 + 2 * planet.mu / stop.periapsis_radius)
    far = solve_ivp(
        lambda t, y: np.append(y[2:], -planet.mu * y[:2] / np.linalg.norm(y[:2]) ** 3),
        (0, 1e9),
        [stop.periapsis_radius, 0, 0, speed],
        rtol=1e-11,
    ).y[:, -1]
    turn = np.arccos(before[3:] @ after[3:] / stop.excess_speed**2)
    assert [turn, stop.turn_angle] == pytest.approx([2 * np.arctan2(-far[2], far[3])] * 2, rel=1e-6)


def changed(best, **changes):
    stop = dataclasses.replace(best.problem.waypoints[0], **changes)
    return jt.solve(best.problem.replace(waypoints=[stop]), best)


@pytest.mark.xdist_group("assist")
def test_moving_the_assist_gains_nothing_and_a_slack_altitude_is_not_held(assist):
    best = assist.best
    for date in best.waypoints[0].epoch + np.array([-DAY, DAY]):
        assert (
            0 < best.final_mass - changed(best, epoch={"min": date, "max": date}).final_mass < 0.1
        )
    heavy = changed(best, mu=40 * best.problem.waypoints[0].mu)
    assert heavy.final_mass > best.final_mass
    assert heavy.waypoints[0].periapsis_radius > 1.1 * 3896190


@pytest.mark.xdist_group("assist")
def test_reports_exports_and_plots_show_the_legs(assist, command, tmp_path):
    assist.save(tmp_path / "a.nc")
    _, shown, _ = command("show", tmp_path / "a.nc", "--json")
    (stop,), (own,) = json.loads(shown)["solutions"][0]["waypoints"], assist.best.waypoints
    assert stop["epoch"] == jt.astro.format_epoch(own.epoch) and stop["mass"] == own.mass
    assert "gravity-assist" in command("show", tmp_path / "a.nc")[1]
    jt.export(assist.best, tmp_path / "a.oem", frame="ecliptic")
    ends = [list(one.states) for one in OrbitEphemerisMessage.open(tmp_path / "a.oem").segments]
    jumps = [np.linalg.norm(b[0].velocity - a[-1].velocity) for a, b in itertools.pairwise(ends)]
    assert sorted(jumps)[-2] < 1e-6
    assert 1e3 * max(jumps) == pytest.approx(2 * own.excess_speed * np.sin(own.turn_angle / 2))
    jt.export(assist.best, tmp_path / "a.csv")
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True, skip_header=7)
    assert np.array_equal(table["leg"], 1 + (table["time"] > own.time))
    axes = jt.plot.trajectory(assist.best, ax=Figure().subplots())
    assert [text.get_text() for text in axes.texts] == ["waypoint 1"]


@pytest.mark.slow
@pytest.mark.xdist_group("assist")
def test_a_tour_that_cannot_be_flown_names_its_leg(assist):
    stop = dataclasses.replace(
        assist.problem.waypoints[0], epoch={"min": "MJD 62350", "max": "MJD 62360"}
    )
    found = jt.search(assist.problem.replace(waypoints=[stop], duration="500 day"))
    assert not found and found.advice.startswith("Leg 2, from waypoint 1 to the arrival")


def test_a_stay_rides_with_the_body_and_spends_nothing():
    problem = jt.load("two-asteroids")
    best = jt.search(problem).best
    (stop,) = best.waypoints
    assert 627.9472 <= best.final_mass < 627.9472 + 0.3
    assert stop.epoch / DAY + 51544.5 == pytest.approx(62747.5, abs=2)  # The optimum is flat.
    after = np.array([-1e-3, 11 * DAY, 30 * DAY + 1e-3])
    flight, place = best.trajectory(stop.time + after), problem.waypoints[0].place
    there = [place.point(None, stop.epoch + t, problem.dynamics) for t in after]
    np.testing.assert_allclose(flight.state, there, rtol=1e-7)
    assert flight.mass == pytest.approx(stop.mass) and flight.throttle[1] == 0


@pytest.mark.parametrize(
    ("old", "new", "field"),
    [
        ('mu = "4.282837e+13 m^3/s^2"', "", "waypoint[1].mu"),
        ('min_radius = "3896.19 km"', 'min_altitude = "500 km"', "waypoint[1].min_radius"),
        ('min_radius = "3896.19 km"', 'min_radius = "4000 km"\nstay = "3 day"', "waypoint[1].stay"),
        ('min = "MJD 62230", max = "MJD 62550"', 'max = "MJD 62000"', "waypoint[1].epoch"),
        ('min = "MJD 62230", max = "MJD 62550"', 'min = "MJD 64000"', "waypoint[1].epoch"),
        ('type = "gravity-assist"', 'type = "swing"', "waypoint[1].type"),
        ('type = "gravity-assist"', 'type = "flyby"\nmass = 3', "waypoint[1].mass"),
        ("[[waypoint]]", "[waypoint]", "waypoint"),
        ('minimize = "fuel"', "revolutions = 1", "transfer.revolutions"),
    ],
)
def test_bad_waypoints_are_refused_by_name(old, new, field):
    with pytest.raises(jt.InputError) as error:
        parse(example_text("mars-assist").replace(old, new))
    assert error.value.field == field
