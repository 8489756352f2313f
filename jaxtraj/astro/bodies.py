"""Constants of the Sun, the planets and the Moon, in SI.

docs/reference/conventions.md gives the sources.
"""

import math
from typing import NamedTuple


class Constants(NamedTuple):
    mu: float  # For Mars and beyond, the planet with its moons.
    radius: float
    j2: float  # At `radius`.
    naif_id: int  # For Mars and beyond, the barycentre.
    pole: tuple[float, float]  # Its right ascension and declination at J2000, in degrees.


def _body(
    mu: float, radius: float, j2: tuple[float, float], naif_id: int, pole: tuple[float, float]
) -> Constants:
    """`j2` is as published, with its own reference radius. Radii are given in km."""
    return Constants(mu, 1e3 * radius, j2[0] * (j2[1] / radius) ** 2, naif_id, pole)


BODIES = {
    "sun": _body(1.32712440018e20, 695700, (2.2e-7, 695700), 10, (286.13, 63.87)),
    "mercury": _body(2.2031868551e13, 2440.53, (5.03e-5, 2440), 1, (281.0097, 61.4143)),
    "venus": _body(3.24858592e14, 6051.8, (4.458e-6, 6051.8), 2, (272.76, 67.16)),
    "earth": _body(3.986004418e14, 6378.137, (1.08262668e-3, 6378.137), 399, (-90.0, 90.0)),
    "moon": _body(4.902800118e12, 1737.4, (2.0321e-4, 1738), 301, (269.9949, 66.5392)),
    "mars": _body(4.2828375816e13, 3396.19, (1.96045e-3, 3396.19), 4, (317.68143, 52.8865)),
    "jupiter": _body(1.267127641e17, 71492, (14696.5735e-6, 71492), 5, (268.056595, 64.495303)),
    "saturn": _body(3.79405848418e16, 60268, (16290.573e-6, 60330), 6, (40.589, 83.537)),
    "uranus": _body(5.7945564e15, 25559, (3510.7e-6, 25559), 7, (257.311, -15.175)),
    "neptune": _body(6.83652710058e15, 24764, (3408.43e-6, 25225), 8, (299.334, 42.950)),
}


def body_with(mu: float) -> str | None:
    # The margin takes in a giant planet without its moons.
    matches = (name for name, body in BODIES.items() if math.isclose(body.mu, mu, rel_tol=3e-4))
    return next(matches, None)


# From the Sun, or for the Moon from the Earth, to two digits.
MEAN_DISTANCES = dict(
    zip(
        BODIES,
        (0.0, 5.8e10, 1.1e11, 1.5e11, 3.8e8, 2.3e11, 7.8e11, 1.4e12, 2.9e12, 4.5e12),
        strict=True,
    )
)
