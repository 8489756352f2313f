"""The flow of state and costate under the optimal control, derived from the Hamiltonian."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..waist import Trajectory
from .base import Dynamics, Scales
from .charts import Chart
from .engines import Drive, Engine

EMPTY_FRACTION = 1e-3
_EPHEMERIS_MARGIN = 3600.0  # Seconds. A flight must stop while its planets are still known.


class Phase(NamedTuple):
    """A scaled point of the flow. `x` is the chart's six coordinates and the mass."""

    t: Array
    x: Array
    costate: Array


class ExtremalFlow(eqx.Module):
    dynamics: Dynamics
    engine: Engine
    chart: Chart
    scales: Scales
    epoch: Array
    smoothing: Array

    def epoch_at(self, t: Array) -> Array:
        return self.epoch + t * self.scales.time

    def drive(self, phase: Phase) -> Drive:
        def coupling(acceleration: Array) -> Array:
            return phase.costate[:6] @ self.chart.response(phase.x[:6], acceleration)

        primer = -jax.grad(coupling)(jnp.zeros(3))
        return Drive(primer, phase.x[6], phase.costate[6], self.smoothing)

    def switches(self, phase: Phase) -> Array:
        return self.engine.switches(self.drive(phase))

    def _hamiltonian(self, phase: Phase, control: tuple[Array, Array]) -> tuple[Array, Array]:
        """H for a given control, without the barrier, and the running cost."""
        x, mass = phase.x[:6], phase.x[6]
        effect = self.engine.effect(*control, mass)
        rates = self.chart.drift(x, mass, self.epoch_at(phase.t), self.dynamics, self.scales)
        rates += self.chart.response(x, effect.acceleration)
        value = phase.costate[:6] @ rates + phase.costate[6] * effect.mass_rate
        return value + effect.cost_rate, effect.cost_rate

    def hamiltonian(self, phase: Phase, on: Array) -> Array:
        control = self.engine.control(self.drive(phase), on)
        return self._hamiltonian(phase, control)[0] + self.engine.barrier(
            control[1], self.smoothing
        )

    def rates(self, phase: Phase, on: Array) -> tuple[Phase, Array]:
        """(dH/dt, dx/dt, dcostate/dt) and the running cost.

        The control is held fixed while H is differentiated, since H is stationary in it.
        """
        control = self.engine.control(self.drive(phase), on)
        gradient, cost_rate = jax.grad(self._hamiltonian, has_aux=True)(phase, control)
        return Phase(gradient.t, gradient.costate, -gradient.x), cost_rate

    def law_violation(self, phase: Phase, on: Array) -> Array:
        """How much lower H would be with the engine off or at full throttle, per unit of thrust."""
        vector, throttle = self.engine.control(self.drive(phase), on)
        used = self._hamiltonian(phase, (vector, throttle))[0]
        others = [self._hamiltonian(phase, (vector, jnp.asarray(u)))[0] for u in (0.0, 1.0)]
        gain = (used - jnp.minimum(*others)) / self.engine.typical_acceleration
        return jnp.where(self.smoothing > 0, 0.0, jnp.maximum(gain, 0.0))

    def limits(self, x: Array, fraction: Array) -> Array:
        """The mass left, then the clearance from each body."""
        position = self.chart.to_cartesian(x[:6])[:3]
        clearance = self.dynamics.clearance(position, self.scales, fraction)
        return jnp.concatenate([x[6:] - EMPTY_FRACTION, clearance])

    def time_left(self, t: Array) -> Array:
        """Scaled, until the ephemerides end. Empty if there are none."""
        last = self.dynamics.last_epoch
        if last is None:
            return jnp.zeros(0)
        return ((last - _EPHEMERIS_MARGIN - self.epoch_at(t)) / self.scales.time)[None]

    @property
    def costate_units(self) -> Array:
        return self.engine.cost_unit(self.scales) / jnp.append(self.scales.state, self.scales.mass)

    def cartesian_costates(self, phase: Phase) -> Array:
        """The gradient of the cost to go in position, velocity and mass, in the user's units."""
        _, pull_back = jax.vjp(self.chart.from_cartesian, self.chart.to_cartesian(phase.x[:6]))
        return jnp.append(pull_back(phase.costate[:6])[0], phase.costate[6]) * self.costate_units

    def sample(self, phase: Phase, on: Array) -> Trajectory:
        scales, drive = self.scales, self.drive(phase)
        vector, throttle = self.engine.control(drive, on)
        mass = phase.x[6] * scales.mass
        acceleration = self.engine.effect(vector, throttle, phase.x[6]).acceleration
        return Trajectory(
            time=phase.t * scales.time,
            state=self.chart.to_cartesian(phase.x[:6]) * scales.state,
            mass=mass,
            costates=self.cartesian_costates(phase),
            control=mass * scales.acceleration * acceleration @ self.chart.axes(phase.x[:6]),
            throttle=throttle,
            switching_function=self.engine.switching_function(drive),
            hamiltonian=self.hamiltonian(phase, on) * self.engine.cost_unit(scales) / scales.time,
        )
