"""Orbital elements, Kepler propagation, planets and dates."""

from .elements import (
    cartesian_to_classical,
    cartesian_to_equinoctial,
    classical_to_cartesian,
    classical_to_equinoctial,
    equinoctial_to_cartesian,
    equinoctial_to_classical,
)
from .ephemeris import Ephemeris
from .epochs import format_epoch, parse_epoch
from .kepler import propagate_kepler
from .lambert_arcs import lambert

__all__ = [
    "Ephemeris",
    "cartesian_to_classical",
    "cartesian_to_equinoctial",
    "classical_to_cartesian",
    "classical_to_equinoctial",
    "equinoctial_to_cartesian",
    "equinoctial_to_classical",
    "format_epoch",
    "lambert",
    "parse_epoch",
    "propagate_kepler",
]
