"""The vehicle, in the user's units."""

from typing import Self

import equinox as eqx
from jax import Array

from ..errors import InputError
from ..units import STANDARD_GRAVITY, Quantity, quantity

SPACECRAFT_KINDS = {
    "mass": "mass",
    "thrust": "force",
    "isp": "specific impulse",
    "exhaust_velocity": "speed",
    "power": "power",
}


class Spacecraft(eqx.Module):
    """A mass and an engine: either `thrust` with `isp` or `exhaust_velocity`, or `power` alone.

    Args:
        mass: At departure.
        thrust: At full throttle.
        isp: The specific impulse.
        exhaust_velocity: In place of `isp`.
        power: The jet power of an engine with a variable Isp and no bound on its thrust.
    """

    mass: Array
    thrust: Array | None
    exhaust_velocity: Array | None
    power: Array | None

    def __init__(
        self,
        *,
        mass: Quantity,
        thrust: Quantity = None,
        isp: Quantity = None,
        exhaust_velocity: Quantity = None,
        power: Quantity = None,
    ) -> None:
        values = zip(SPACECRAFT_KINDS, (mass, thrust, isp, exhaust_velocity, power), strict=True)
        given = {
            name: quantity(value, SPACECRAFT_KINDS[name], name, shape=None, positive=True)
            for name, value in values
            if value is not None or name == "mass"
        }
        if "power" in given:
            if len(given) > 2:
                raise InputError("power", "means a variable Isp; omit it, or omit thrust and isp")
        elif "thrust" not in given:
            raise InputError("thrust", "is missing; give thrust with isp, or power alone")
        elif ("isp" in given) == ("exhaust_velocity" in given):
            raise InputError("isp", "give exactly one of isp and exhaust_velocity")
        if "isp" in given:
            given["exhaust_velocity"] = given["isp"] * STANDARD_GRAVITY
        self.mass, self.thrust = given["mass"], given.get("thrust")
        self.exhaust_velocity, self.power = given.get("exhaust_velocity"), given.get("power")

    @property
    def isp(self) -> Array | None:
        return None if self.exhaust_velocity is None else self.exhaust_velocity / STANDARD_GRAVITY

    def replace(self, **changes: object) -> Self:
        kept = {name: getattr(self, name) for name in SPACECRAFT_KINDS if name != "isp"}
        if "isp" in changes:
            del kept["exhaust_velocity"]
        return type(self)(**(kept | changes))
