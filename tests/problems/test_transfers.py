"""Each kind of boundary, objective and force, against truth that shares no code with it."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import jaxtraj as jt
from jaxtraj.astro import Ephemeris, cartesian_to_classical

CIRCLE = jt.State(position=[1, 0, 0], velocity=[0, 1, 0])
CIRCLES = {"departure": jt.Orbit(semimajor_axis=1), "arrival": jt.Orbit(semimajor_axis=1.5)}
HOHMANN = np.sqrt(1.2) - 1 + np.sqrt(1 / 1.5) * (1 - np.sqrt(0.8))


def transfer(**changes):
    options = {
        "dynamics": jt.TwoBody(canonical=True),
        "spacecraft": jt.Spacecraft(mass=1, thrust=0.1, exhaust_velocity=2),
        "departure": CIRCLE,
        "arrival": jt.Orbit(semimajor_axis=1.3, eccentricity=0.1, inclination=0.05, raan=1),
        "duration": 4.0,
    }
    return jt.Transfer(**options | changes)


def best_of(problem):
    return jt.search(problem, guesses=64).best


def test_circle_to_circle_tends_to_hohmann():
    craft = jt.Spacecraft(mass=1, thrust=1, exhaust_velocity=2)
    best = best_of(transfer(spacecraft=craft, duration=4.7, **CIRCLES))
    assert 0 < -2 * np.log(best.final_mass) - HOHMANN < 2e-4 * HOHMANN


@pytest.mark.slow
def test_both_coordinates_and_a_mirrored_problem_agree_on_minimum_energy():
    problem = transfer(minimize="energy", coordinates="cartesian")
    mirrored = problem.replace(
        departure=jt.State(position=[1, 0, 0], velocity=[0, -1, 0]),
        arrival=jt.Orbit(semimajor_axis=1.3, eccentricity=0.1, inclination=np.pi - 0.05, raan=-1),
        coordinates="equinoctial",
    )
    best = best_of(problem)
    assert best_of(mirrored).cost == pytest.approx(best.cost, rel=1e-8)
    flight = best.trajectory(samples=4001)
    assert np.trapezoid(flight.throttle**2 / 2, flight.time) == pytest.approx(best.cost, rel=1e-5)


@pytest.mark.slow
def test_a_free_phase_beats_its_neighbours():
    best = best_of(transfer(minimize="time", duration=None))
    anomaly = float(cartesian_to_classical(best.trajectory().state[-1])[5])

    def fixed(offset):
        orbit = {"semimajor_axis": 1.3, "eccentricity": 0.1, "inclination": 0.05, "raan": 1}
        arrival = jt.Orbit(**orbit, true_anomaly=anomaly + offset)
        return best_of(best.problem.replace(arrival=arrival)).duration

    assert fixed(0) == pytest.approx(best.duration, rel=1e-8)
    assert min(fixed(-0.02), fixed(0.02)) > best.duration + 1e-6


@pytest.mark.slow
def test_launch_is_along_the_primer_and_escape_ends_along_the_velocity():
    launch, escape = jt.ExcessSpeed(CIRCLE, speed=0.1), jt.Escape(excess_speed=0.2)
    best = best_of(transfer(departure=launch, arrival=escape, minimize="time", duration=None))
    flight = best.trajectory()
    kick, end = flight.state[0, 3:] - [0, 1, 0], flight.state[-1]
    np.testing.assert_allclose(kick, flight.control[0], atol=1e-8)  # Both have size 0.1.
    np.testing.assert_allclose(
        flight.control[-1], 0.1 * end[3:] / np.linalg.norm(end[3:]), atol=1e-8
    )
    assert end[3:] @ end[3:] - 2 / np.linalg.norm(end[:3]) == pytest.approx(0.04, abs=1e-9)


def test_forces_compose_and_the_thrust_history_flies_in_scipy():
    mu, radius, j2, moon_mu = 3.986004418e14, 6378137.0, 1.08262668e-3, 4.902800118e12
    drag = jt.Drag(density=1e-9, reference_radius=6.7e6, scale_height=6e4, area=20, coefficient=2)
    problem = jt.Transfer(
        dynamics=jt.TwoBody(body="earth", forces=[jt.J2(), drag, jt.ThirdBody("moon")]),
        spacecraft=jt.Spacecraft(mass=500, thrust=10, isp=1000),
        departure=jt.Orbit(semimajor_axis=6.7e6, inclination="50 deg", true_anomaly=0),
        arrival=jt.Orbit(semimajor_axis=6.9e6, inclination="50.2 deg"),
        epoch="2030-01-01",
        minimize="time",
    )
    flight = best_of(problem).trajectory(samples=2000)
    steering = CubicSpline(flight.time, flight.control)
    ephemeris = Ephemeris(
        "moon", center="earth", start="2030-01-01", end="2030-01-03", frame="icrf"
    )
    moon = CubicSpline(flight.time, jax.vmap(ephemeris.position)(problem.epoch + flight.time))

    def rates(t, y):
        r, v, mass, d = y[:3], y[3:], 500 - 10 / 9806.65 * t, np.linalg.norm(y[:3])
        flattening = 1.5 * j2 * (radius / d) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / d) ** 2)
        air = -1e-9 * np.exp((6.7e6 - d) / 6e4) * 20 * np.linalg.norm(v) * v
        tide = sum(x / np.linalg.norm(x) ** 3 for x in (moon(t) - r, -moon(t))) * moon_mu
        return [*v, *(-mu * r / d**3 * (1 + flattening) + tide + (air + steering(t)) / mass)]

    end = solve_ivp(rates, flight.time[[0, -1]], flight.state[0], "DOP853", rtol=1e-12, atol=1e-9)
    assert np.linalg.norm(end.y[:3, -1] - flight.state[-1, :3]) < 0.1  # The tide moves it metres.


@pytest.mark.parametrize(
    ("field", "changes"),
    [
        ("duration", {"minimize": "time"}),
        ("departure", {"departure": jt.Escape()}),
        ("epoch", {"arrival": jt.Body("mars")}),
        ("revolutions", {"revolutions": 2, "coordinates": "cartesian"}),
        ("minimize", {"minimize": "cost"}),
        ("arrival", {"arrival": [1, 0, 0, 0, 1, 0]}),
    ],
)
def test_a_contradiction_names_its_field(field, changes):
    with pytest.raises(jt.InputError, match=f"^{field}: "):
        transfer(**changes)


@pytest.mark.slow
def test_near_impulsive_burns_with_time_to_spare_are_solved_in_segments():
    craft = jt.Spacecraft(mass=1, thrust=20, exhaust_velocity=2)
    best = best_of(transfer(spacecraft=craft, duration=4.5, **CIRCLES))
    assert -2 * np.log(best.final_mass) == pytest.approx(HOHMANN, rel=1e-6)
    assert len(best.switch_times) in (3, 4)
