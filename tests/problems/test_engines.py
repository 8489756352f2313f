"""Solar-electric engines, sails, launchers and a floor on the mass."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxtraj as jt

AU, G0 = 149597870700.0, 9.80665
CANONICAL = jt.TwoBody(canonical=True)
START = jt.State(position=[1.0, 0.0, 0.0], velocity=[0.0, 1.0, 0.0])


@pytest.mark.slow
def test_solar_power_sets_the_thrust_and_gives_the_known_mass():
    best = jt.search(jt.load("solar-electric"), guesses=32).best
    assert 767.3554 <= best.final_mass < 767.3554 + 0.3
    flight = best.trajectory(samples=200)
    power = 6000 * AU**2 / np.sum(flight.state[:, :3] ** 2, axis=1) - 400
    assert power.min() < 4500 < power.max()
    thrust = 0.9 * 2 * 0.6 * np.minimum(power, 4500) / (G0 * 3000) * flight.throttle
    np.testing.assert_allclose(np.linalg.norm(flight.control, axis=1), thrust, atol=1e-12)


def to_vesta(**limits):
    solar = {"array_power": "10 kW", "bus_power": "500 W", "max_power": "7 kW", "efficiency": 0.6}
    angles = {"inclination": 7.144, "raan": 103.7, "argument_of_periapsis": 151.5}
    return jt.Transfer(
        dynamics=jt.TwoBody(body="sun"),
        spacecraft=jt.Spacecraft(
            mass="1000 kg", isp="3000 s", solar_electric=jt.SolarElectric(**solar, **limits)
        ),
        departure=jt.ExcessSpeed(jt.Body("earth"), speed={"max": "2 km/s"}),
        arrival=jt.Orbit(
            semimajor_axis="2.3615 au",
            eccentricity=0.0902,
            mean_anomaly="26.8 deg",
            elements_epoch="MJD 61000",
            **{name: f"{degrees} deg" for name, degrees in angles.items()},
        ),
        epoch={"min": "2028-01-01", "max": "2030-01-01"},
        duration={"min": "900 day", "max": "1400 day"},
    )


def test_a_window_gives_no_less_than_a_long_flight_within_it():
    """Smoothing charges for time, so the first descents all leave the long flights."""
    problem = to_vesta()
    fixed = jt.search(problem.replace(epoch="MJD 61944", duration="1376 day")).best
    for seed in (0, 1):
        assert 0 <= jt.search(problem, seed=seed).best.final_mass - fixed.final_mass < 0.01


@pytest.mark.slow
def test_an_optimum_that_touches_the_cut_off_is_offered_as_approximate():
    with pytest.warns(jt.SearchWarning, match="beats the best"):
        found = jt.search(to_vesta(min_power="1.2 kW"))
    assert found.unsharpened.final_mass > found.best.final_mass + 1
    farthest = np.linalg.norm(found.unsharpened.trajectory(samples=2000).state[:, :3], axis=1).max()
    assert farthest / AU == pytest.approx(np.sqrt(10 / 1.7), rel=0.05)


def data_sheet(**changes):
    solar = {"array_power": 0.09, "bus_power": 0.01, "min_power": 0.066, "max_power": 0.075}
    curves = {"thrust": [0.02, 900.0, -1e6], "mass_flow": [0.03, 400.0]}
    return jt.SolarElectric(**solar | curves | changes)


def test_across_a_cut_off_the_costates_are_the_gradient_of_the_cost():
    """The engine passes from its greatest power to under its least, so both gates are crossed."""
    launcher = jt.Launcher(c3=[0.0, 0.01, 0.04], mass=[1.0, 0.97, 0.6])
    problem = jt.Transfer(
        dynamics=CANONICAL,
        spacecraft=jt.Spacecraft(solar_electric=data_sheet(), launcher=launcher),
        departure=START,
        arrival=jt.Flyby(jt.State(position=[-1.55, 0.1, 0.05], velocity=[0, -0.8, 0])),
        duration=4.0,
        coordinates="cartesian",
    )
    best = jt.search(problem, guesses=64).best
    flight = best.trajectory(samples=400)
    power = 0.09 / np.sum(flight.state[:, :3] ** 2, axis=1) - 0.01
    used = np.minimum(power, 0.075) / 1e3
    thrust = (
        np.polyval([-1e6, 900.0, 0.02], used) * (power > 0.066) * (flight.switching_function < 0)
    )
    np.testing.assert_allclose(np.linalg.norm(flight.control, axis=1), thrust, atol=1e-12)
    assert np.any((power < 0.066) & (flight.switching_function < 0))
    c3 = np.sum((flight.state[0, 3:] - [0, 1, 0]) ** 2)
    assert 0 < c3 < 0.04 and flight.mass[0] == pytest.approx(launcher.mass_at(c3))
    assert best.cost == pytest.approx(1 - best.final_mass)

    def cost(shift):
        start = jt.State(position=START.position + shift, velocity=START.velocity)
        return jt.solve(problem.replace(departure=start), best).cost

    slopes = [(cost(step) - cost(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(best.costates[:3], slopes, rtol=1e-5, atol=1e-7)

    def held(speed):
        start = jt.ExcessSpeed(START, speed={"max": speed})
        return jt.solve(problem.replace(departure=start), best).final_mass

    assert held(0.97 * c3**0.5) < best.final_mass == pytest.approx(held(1.03 * c3**0.5))


@pytest.mark.parametrize(
    ("c3", "mass"),
    [
        ([0.0, 10, 25, 60, 100], [6000.0, 5000, 3800, 1700, 400]),
        ([0.0, 20, 40, 60, 80], [10000.0, 6703.2, 4493.3, 3011.9, 2019.0]),
        ([0.0, 10, 20, 30], [1000.0, 990, 500, 490]),  # A parabola would rise at both ends.
        ([5.0, 30], [900.0, 400]),
    ],
)
def test_a_launchers_curve_is_a_monotone_cubic(c3, mass):
    at = np.linspace(c3[0], c3[-1], 41)
    found = [jt.Launcher(c3=c3, mass=mass).mass_at(one) for one in at]
    np.testing.assert_allclose(found, PchipInterpolator(c3, mass)(at), rtol=1e-12)


def test_a_sail_reaches_the_time_in_esas_tops_set():
    problem = jt.Transfer(
        dynamics=CANONICAL,
        spacecraft=jt.Spacecraft(
            mass=1.0, sail=jt.Sail(characteristic_acceleration=0.05247645483417082)
        ),
        departure=START,
        arrival=jt.State(position=[1.1, 0.0, 0.0], velocity=[0.0, 1.0, 0.0]),
        minimize="time",
        coordinates="equinoctial",
    )
    best = jt.search(problem, guesses=256).best
    assert 7.74 < best.duration <= 7.758654 and best.final_mass == 1


def test_a_small_tank_makes_the_fastest_transfer_coast_or_is_reported():
    craft = jt.Spacecraft(mass=1.0, thrust=0.1, exhaust_velocity=2.0, dry_mass=0.91)
    problem = jt.Transfer(
        dynamics=CANONICAL,
        spacecraft=craft,
        departure=START,
        arrival=jt.Orbit(semimajor_axis=1.4),
        minimize="time",
        coordinates="cartesian",
    )
    best = jt.search(problem, guesses=64).best
    assert best.final_mass == pytest.approx(0.91, abs=1e-9) and best.switch_times.size == 2
    # In that time no transfer saves more, so a larger floor cannot be met.
    tight = problem.replace(minimize="fuel", duration=best.duration, dry_mass=0.911)
    found = jt.search(tight, guesses=64)
    assert found.infeasible and "tank is too small" in found.advice
    assert found.rejected[0].final_mass == pytest.approx(0.91, abs=1e-8)


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda: data_sheet(efficiency=0.6), "efficiency"),
        (lambda: data_sheet(max_power=None), "max_power"),
        (lambda: data_sheet(thrust=[-1e6, 900.0, 0.02]), "thrust"),
        (lambda: data_sheet(mass_flow=[1e-6]), "thrust"),
        (lambda: jt.SolarElectric(array_power="5 kW", efficiency=60), "efficiency"),
        (lambda: jt.Spacecraft(mass=1, isp=3000, solar_electric=data_sheet()), "isp"),
        (lambda: jt.Spacecraft(mass=1, thrust=1, solar_electric=data_sheet()), "thrust"),
        (lambda: jt.Launcher(c3=[0, 10], mass=[500, 900]), "mass"),
    ],
)
def test_bad_hardware_is_refused_by_name(make, field):
    with pytest.raises(jt.InputError) as error:
        make()
    assert error.value.field == field
