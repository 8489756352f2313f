"""The U.S. Standard Atmosphere of 1976, in its layers of constant lapse rate."""

from typing import Any, NamedTuple

import numpy as np

from ..units import STANDARD_GRAVITY, Quantity, numbers

_GAS_CONSTANT, _HEAT_RATIO, _GEOPOTENTIAL_RADIUS = 287.0531, 1.4, 6_356_766.0
_BASES = np.array([0.0, 11e3, 20e3, 32e3, 47e3, 51e3, 71e3, 84_852.0])
_LAPSES = np.array([-6.5e-3, 0.0, 1e-3, 2.8e-3, 0.0, -2.8e-3, -2e-3, 0.0])
_TEMPERATURES = 288.15 + np.append(0.0, np.cumsum(_LAPSES[:-1] * np.diff(_BASES)))


class Air(NamedTuple):
    density: Any
    speed_of_sound: Any


def _log_pressure_drop(layer: Any, rise: Any) -> np.ndarray | float:
    lapse, temperature = _LAPSES[layer], _TEMPERATURES[layer]
    sloped = np.log1p(lapse * rise / temperature) / np.where(lapse == 0, 1.0, lapse)
    return STANDARD_GRAVITY / _GAS_CONSTANT * np.where(lapse == 0, rise / temperature, sloped)


_DROPS = np.append(0.0, np.cumsum(_log_pressure_drop(np.arange(7), np.diff(_BASES))))


def standard_atmosphere(altitude: Quantity) -> Air:
    """The standard atmosphere, continued at constant temperature above 86 km.

    Args:
        altitude: Geometric, in metres.
    """
    altitude = numbers(altitude, "length", "altitude")
    height = altitude / (1 + altitude / _GEOPOTENTIAL_RADIUS)
    layer = np.searchsorted(_BASES[1:], height)
    rise = height - _BASES[layer]
    heat = _GAS_CONSTANT * (_TEMPERATURES[layer] + _LAPSES[layer] * rise)
    pressure = 101_325.0 * np.exp(-_DROPS[layer] - _log_pressure_drop(layer, rise))
    return Air(pressure / heat, np.sqrt(_HEAT_RATIO * heat))


def standard_density(altitude: np.ndarray | float) -> np.ndarray | float:
    return standard_atmosphere(altitude).density
