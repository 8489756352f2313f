"""An engine with an objective: its running cost, and the control that minimises the Hamiltonian.

All is scaled. Each cost is weighted to measure about as much as a change of speed, which keeps
the costates near one. The primer is the direction in which thrust lowers H fastest: -lambda_v.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..astro.vectors import norm
from ..errors import InputError
from .base import Scales
from .charts import Chart
from .spacecraft import Spacecraft

OBJECTIVES = ("fuel", "time", "energy")


class Situation(NamedTuple):
    """Where and when an engine runs."""

    epoch: Array
    x: Array  # The chart's six coordinates, and the mass.
    chart: Chart

    @property
    def mass(self) -> Array:
        return self.x[6]

    @property
    def position(self) -> Array:
        return self.chart.to_cartesian(self.x[:6])[:3]


class Drive(NamedTuple):
    """What the control depends on."""

    primer: Array
    at: Situation
    mass_costate: Array
    smoothing: Array


class Effect(NamedTuple):
    acceleration: Array
    mass_rate: Array
    cost_rate: Array


class Engine(eqx.Module):
    @abc.abstractmethod
    def control(self, drive: Drive, on: Array) -> tuple[Array, Array]:
        """The optimal control, as a vector and a throttle."""

    @abc.abstractmethod
    def effect(self, vector: Array, throttle: Array, at: Situation) -> Effect: ...

    @abc.abstractmethod
    def cost_unit(self, scales: Scales) -> Array:
        """The cost in the user's units for one scaled unit."""

    @property
    @abc.abstractmethod
    def typical_acceleration(self) -> Array: ...

    def switching_function(self, drive: Drive) -> Array:
        return jnp.asarray(jnp.nan)

    def switches(self, drive: Drive) -> Array:
        return jnp.zeros(0)

    def gates(self, at: Situation) -> Array | None:
        """Functions of position and time at whose roots the engine changes, as at a shadow's edge.

        Their flags follow those of `switches` in `on`, and the costates jump at each.
        """
        return None

    def barrier(self, throttle: Array, smoothing: Array) -> Array:
        """The running cost that smoothing adds."""
        return jnp.zeros(())

    def propellant_per_cost(self, final_mass: Array) -> Array:
        """NaN unless the final mass is a function of the cost."""
        return jnp.asarray(jnp.nan)

    def typical_mass_costate(self, delta_v: Array) -> Array:
        return jnp.zeros(())

    def first_smoothing(self, delta_v: Array, duration: Array) -> Array:
        return jnp.zeros(())


class ConstantIsp(Engine):
    thrust: Array
    exhaust_velocity: Array

    @abc.abstractmethod
    def throttle(self, drive: Drive, on: Array) -> Array: ...

    @abc.abstractmethod
    def relative_cost(self, throttle: Array) -> Array: ...

    def gain(self, drive: Drive) -> Array:
        """How much a unit of thrust lowers the Hamiltonian, before its own cost."""
        return norm(drive.primer) / drive.at.mass + drive.mass_costate / self.exhaust_velocity

    def control(self, drive: Drive, on: Array) -> tuple[Array, Array]:
        return drive.primer / norm(drive.primer), self.throttle(drive, on)

    def effect(self, vector: Array, throttle: Array, at: Situation) -> Effect:
        force = self.thrust * throttle
        cost_rate = self.thrust * self.relative_cost(throttle)
        return Effect(force / at.mass * vector, -force / self.exhaust_velocity, cost_rate)

    @property
    def typical_acceleration(self) -> Array:
        return self.thrust

    def impulse(self, delta_v: Array) -> Array:
        return -self.exhaust_velocity * jnp.expm1(-delta_v / self.exhaust_velocity)

    def burning_share(self, delta_v: Array, duration: Array) -> Array:
        """The share of the flight spent burning."""
        return self.impulse(delta_v) / (self.thrust * duration)

    def typical_mass_costate(self, delta_v: Array) -> Array:
        return self.impulse(delta_v)


class MinimumFuel(ConstantIsp):
    """Bang-bang, or smoothed by a logarithmic barrier on the throttle."""

    def switching_function(self, drive: Drive) -> Array:
        return 1 - self.gain(drive)

    def switches(self, drive: Drive) -> Array:
        return jnp.where(drive.smoothing > 0, 1.0, self.switching_function(drive))[None]

    def throttle(self, drive: Drive, on: Array) -> Array:
        value, width = self.switching_function(drive), 2 * drive.smoothing
        smooth = 0.5 - 0.5 * value / (width + jnp.sqrt(value * value + (width * width + 1e-60)))
        return jnp.where(drive.smoothing > 0, smooth, on[0])

    def relative_cost(self, throttle: Array) -> Array:
        return throttle

    def barrier(self, throttle: Array, smoothing: Array) -> Array:
        inside = jnp.where(smoothing > 0, throttle * (1 - throttle), 1.0)
        return -self.thrust * smoothing * jnp.log(inside)

    def cost_unit(self, scales: Scales) -> Array:
        return scales.mass / self.exhaust_velocity

    def propellant_per_cost(self, final_mass: Array) -> Array:
        return 1 / self.exhaust_velocity

    def first_smoothing(self, delta_v: Array, duration: Array) -> Array:
        # The barrier keeps the throttle above about the smoothing, so that must be below the duty.
        return jnp.clip(0.3 * self.burning_share(delta_v, duration), 1e-5, 0.1)


class MinimumTime(ConstantIsp):
    def throttle(self, drive: Drive, on: Array) -> Array:
        return jnp.ones(())

    def switching_function(self, drive: Drive) -> Array:
        return -self.gain(drive)

    def relative_cost(self, throttle: Array) -> Array:
        return jnp.ones(())

    def cost_unit(self, scales: Scales) -> Array:
        return scales.time / self.thrust


class MinimumEnergy(ConstantIsp):
    """Half the integral of the squared throttle. It switches where the throttle meets a bound."""

    duty: Array  # The expected throttle, which weights the cost.

    def switching_function(self, drive: Drive) -> Array:
        return 1 - self.duty * self.gain(drive)

    def switches(self, drive: Drive) -> Array:
        return self.switching_function(drive)[None]

    def throttle(self, drive: Drive, on: Array) -> Array:
        return jnp.where(on[0] > 0, 1.0, jnp.maximum(self.duty * self.gain(drive), 0.0))

    def relative_cost(self, throttle: Array) -> Array:
        return 0.5 * throttle**2 / self.duty

    def cost_unit(self, scales: Scales) -> Array:
        return scales.time * self.duty / self.thrust


class PowerLimited(Engine):
    """The cost is half the integral of the squared acceleration, J: 1/m_f = 1/m_0 + J/P."""

    power: Array
    reference: Array  # The expected acceleration, which weights the cost.

    def control(self, drive: Drive, on: Array) -> tuple[Array, Array]:
        price = 1 / self.reference - drive.mass_costate * drive.at.mass**2 / self.power
        return drive.primer / price, jnp.asarray(jnp.nan)

    def effect(self, vector: Array, throttle: Array, at: Situation) -> Effect:
        energy_rate = 0.5 * vector @ vector
        return Effect(vector, -energy_rate * at.mass**2 / self.power, energy_rate / self.reference)

    @property
    def typical_acceleration(self) -> Array:
        return self.reference

    def cost_unit(self, scales: Scales) -> Array:
        return self.reference * scales.speed * scales.acceleration

    def propellant_per_cost(self, final_mass: Array) -> Array:
        return self.reference * final_mass**2 / self.power


def check_objective(spacecraft: Spacecraft, minimize: str) -> None:
    if spacecraft.power is not None and minimize == "time":
        raise InputError(
            "minimize", "a power-limited engine has no least time; give thrust and isp, or use fuel"
        )


def scaled_engine(spacecraft: Spacecraft, minimize: str, scales: Scales, expected: Array) -> Engine:
    """`expected` is the scaled mean acceleration that the flight is likely to need."""
    force = scales.mass * scales.acceleration
    if spacecraft.power is not None:
        return PowerLimited(spacecraft.power / (force * scales.speed), expected)
    assert spacecraft.thrust is not None and spacecraft.exhaust_velocity is not None
    thrust, exhaust_velocity = spacecraft.thrust / force, spacecraft.exhaust_velocity / scales.speed
    if minimize == "energy":
        return MinimumEnergy(thrust, exhaust_velocity, jnp.minimum(expected / thrust, 1.0))
    return {"fuel": MinimumFuel, "time": MinimumTime}[minimize](thrust, exhaust_velocity)
