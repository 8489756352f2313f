"""The pairs of bodies that have a name, in SI."""

import math
from typing import NamedTuple

from ..astro.bodies import BODIES
from ..units import ASTRONOMICAL_UNIT


class Pair(NamedTuple):
    mass_ratio: float
    length_unit: float
    time_unit: float
    primary_radius: float
    secondary_radius: float


def _pair(primary: str, total: float, secondary: float, distance: float, radius: float) -> Pair:
    """`total` and `secondary` are gravitational parameters."""
    time_unit = math.sqrt(distance**3 / total)
    return Pair(secondary / total, distance, time_unit, BODIES[primary].radius, radius)


def _planet(name: str, distance: float, moons: float = 0.0) -> Pair:
    mu = BODIES[name].mu + moons
    total = BODIES["sun"].mu + mu
    return _pair("sun", total, mu, distance * ASTRONOMICAL_UNIT, BODIES[name].radius)


def _moon(planet: str, mu: float, distance: float, radius: float) -> Pair:
    return _pair(planet, BODIES[planet].mu, mu, distance, radius)  # That mu includes the moons.


_EARTH, _MOON = BODIES["earth"], BODIES["moon"]

SYSTEMS = {
    # The mass ratio is that of JPL's catalogue of periodic orbits.
    "earth-moon": _pair("earth", _EARTH.mu + _MOON.mu, _MOON.mu, 384400e3, _MOON.radius)._replace(
        mass_ratio=0.01215058560962404
    ),
    "sun-earth": _planet("earth", 1.0, _MOON.mu),
    "sun-mars": _planet("mars", 1.52371),
    "sun-jupiter": _planet("jupiter", 5.20289),
    "jupiter-europa": _moon("jupiter", 3.20271e12, 671100e3, 1560.8e3),
    "saturn-titan": _moon("saturn", 8.97814e12, 1221870e3, 2574.7e3),
    "saturn-enceladus": _moon("saturn", 7.2104e9, 238040e3, 252.1e3),
}
