"""Random interplanetary missions and fronts, each made from its number alone."""

from typing import Any

import numpy as np

import jaxtraj as jt

SUN = jt.TwoBody(body="sun")
FIRST_DATE = 62150  # An MJD in 2029.
DAY = 86400.0


def _date(day: float) -> str:
    return f"MJD {FIRST_DATE + day:.0f}"


def _asteroid(random: np.random.Generator, least: float, most: float) -> jt.Orbit:
    """A made-up asteroid whose semimajor axis is in this range, in au."""
    return jt.Orbit(
        semimajor_axis=f"{random.uniform(least, most)} au",
        eccentricity=random.uniform(0.02, 0.25),
        inclination=f"{random.uniform(0.5, 8)} deg",
        raan=random.uniform(0, 2 * np.pi),
        argument_of_periapsis=random.uniform(0, 2 * np.pi),
        mean_anomaly=random.uniform(0, 2 * np.pi),
        elements_epoch=_date(0),
    )


def _spacecraft(
    random: np.random.Generator, far: bool, power: float, may_launch: bool = True
) -> jt.Spacecraft:
    """A steady or a solar-electric engine, with a given mass or a launcher."""
    mass, isp = random.uniform(800, 2500), random.uniform(2000, 4000)
    thrust = mass * random.uniform(1.3e-4, 2.6e-4)
    is_solar, has_launcher = random.random() < 0.6, random.random() < 0.35
    arrays = random.uniform(2.5, 4.5) if far else random.uniform(1.2, 2.2)
    stated: dict[str, Any] = {"mass": f"{mass} kg"}
    if has_launcher and may_launch:
        masses = mass * np.array([1.25, 1.0, 0.78, 0.6])
        curve = jt.Launcher(c3="[0, 10, 20, 30] km^2/s^2", mass=f"{masses.tolist()} kg")
        stated = {"launcher": curve}
    if not is_solar:
        return jt.Spacecraft(thrust=f"{power * thrust} N", isp=f"{isp} s", **stated)
    exhaust_velocity = 9.80665 * isp
    millinewtons_per_kw = 2e6 * 0.6 / exhaust_velocity
    most = 1e3 * thrust / millinewtons_per_kw
    electric = jt.SolarElectric(
        array_power=f"{power * (arrays * most + 0.3)} kW",
        bus_power="0.3 kW",
        max_power=f"{most} kW",
        min_power=f"{0.15 * most} kW",
        thrust=f"[0, {millinewtons_per_kw}] mN",
        mass_flow=f"[0, {1e3 * millinewtons_per_kw / exhaust_velocity}] mg/s",
    )
    return jt.Spacecraft(solar_electric=electric, **stated)


def random_mission(number: int, power: float = 1.0, wider: float = 0.0) -> jt.Transfer:
    """A flight from the Earth within a launch window, with up to two waypoints.

    `power` multiplies the arrays' power, or the thrust of a steady engine. `wider` is the days by
    which the launch window opens earlier and closes later.
    """
    random = np.random.default_rng([33, number])
    near, other = _asteroid(random, 1.05, 1.7), _asteroid(random, 1.05, 1.7)
    belt = _asteroid(random, 2.1, 2.8)
    stay = jt.Waypoint(near, type="rendezvous", stay=f"{random.uniform(20, 200)} day")
    home = jt.ExcessSpeed(jt.Body("earth"), speed={"max": f"{random.uniform(2, 5)} km/s"})

    def assist(planet: str) -> jt.Waypoint:
        return jt.Waypoint(planet, type="gravity-assist", min_altitude="400 km")

    routes = [  # The waypoints, the arrival, and the least of the greatest duration in days.
        ([], near, 700),
        ([stay], home, 1300),
        ([stay], other, 1500),
        ([jt.Waypoint(near, type="flyby")], other, 1100),
        ([assist("mars")], belt, 1800),
        ([assist("earth")], near, 1100),
        ([assist("venus")], near, 1100),
        ([assist("earth"), stay], home, 1900),
        ([assist("mars"), jt.Waypoint(other, type="flyby")], belt, 2300),
        ([], belt, 1400),
    ]
    waypoints, arrival, days = routes[number % len(routes)]
    spacecraft = _spacecraft(random, arrival is belt, power)
    opens, width, c3 = random.uniform(60, 400), random.uniform(100, 700), random.uniform(2, 16)
    earth = jt.Body("earth")
    return jt.Transfer(
        name=f"Mission {number}",
        dynamics=SUN,
        spacecraft=spacecraft,
        departure=jt.ExcessSpeed(
            earth, c3={"max": f"{30 if spacecraft.launcher else c3} km^2/s^2"}
        ),
        waypoints=waypoints,
        arrival=arrival,
        epoch={"min": _date(opens - wider), "max": _date(opens + width + wider)},
        duration={"max": f"{days * random.uniform(1, 1.3)} day"},
    )


def random_front(number: int) -> tuple[jt.Transfer, np.ndarray]:
    """A transfer from a fixed date, with nine durations in seconds that span a factor of three.

    One in five is between two periodic orbits of the Earth and the Moon.
    """
    random = np.random.default_rng([34, number])
    if number % 5 == 4:
        system = jt.cislunar.CR3BP("earth-moon")
        dro, halo = (f"{days} day" for days in random.uniform([9, 11], [15, 14.5]))
        orbits = [
            jt.cislunar.periodic_orbit(system, "dro", period=dro),
            jt.cislunar.periodic_orbit(system, "halo", point="L2", branch="south", period=halo),
        ]
        ends = [orbit.at(random.random() * orbit.period) for orbit in orbits]
        craft = jt.Spacecraft(mass="1000 kg", thrust=f"{random.uniform(0.5, 1)} N", isp="2500 s")
        durations = np.linspace(10, 30, 9) * DAY
        problem = jt.Transfer(
            dynamics=system,
            spacecraft=craft,
            departure=ends[0],
            arrival=ends[1],
            duration=durations[-1],
        )
        return problem, durations
    durations = random.uniform(400, 600) * np.linspace(1, 3, 9) * DAY
    problem = jt.Transfer(
        dynamics=SUN,
        spacecraft=_spacecraft(random, False, 1.3, may_launch=False),
        departure=jt.Body("earth"),
        arrival=_asteroid(random, 0.8, 1.7),
        epoch=_date(random.uniform(0, 700)),
        duration=durations[-1],
    )
    return problem, durations
