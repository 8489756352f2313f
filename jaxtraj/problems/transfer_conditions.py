"""The necessary conditions of a transfer, as a boundary-value problem.

unknowns:  7 costates, the free numbers of each boundary, and the span if it is not known
z:         6 coordinates, mass, 7 costates, time, cost, and the span if it is not known

The span is the range of the independent variable. With equinoctial elements that variable is the
true longitude: errors in the orbit then cannot grow into errors of phase, which is what makes
shooting over many revolutions fail. The multiplier of the cost is fixed at +1.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..astro.vectors import norm
from ..dynamics.base import Survey
from ..dynamics.charts import Cartesian, Equinoctial
from ..dynamics.extremal import ExtremalFlow, Phase
from ..status import Status
from ..waist import BoundaryValueProblem, Hints, Sampler, Summary, Trajectory
from . import transfer_guesses
from .boundaries import Boundary
from .transfer_setting import setting_of

if TYPE_CHECKING:
    from .transfer import Transfer

_TIME, _COST, _SPAN = 14, 15, 16
_SEARCH_RADIUS_FRACTION = 0.5  # Iterates may pass through the top of a planet; answers may not.
_COARSEST_TURNS = 5.0
_LONGEST = 20.0  # Times the expected duration.


def _phase(z: Array) -> Phase:
    return Phase(z[_TIME], z[:7], z[7:14])


class TransferConditions(BoundaryValueProblem):
    flow: ExtremalFlow
    departure: Boundary
    arrival: Boundary
    survey: Survey
    goal: Array | None
    duration: Array  # An estimate if the time is free.
    revolutions: Array  # Negative if any count will do.
    radius_fraction: Array
    coarse_angle: Array  # 0 in the true problem; see `coarsened`.
    free_time: bool = eqx.field(static=True)

    @property
    def smoothing(self) -> Array:
        return self.flow.smoothing

    def with_smoothing(self, smoothing: Any) -> Self:
        return eqx.tree_at(lambda problem: problem.flow.smoothing, self, smoothing)

    def strict(self) -> Self:
        return eqx.tree_at(lambda problem: problem.radius_fraction, self, jnp.ones(()))

    @property
    def by_longitude(self) -> bool:
        return isinstance(self.flow.chart, Equinoctial)

    @property
    def has_span(self) -> bool:
        return self.by_longitude or self.free_time

    @property
    def unknown_count(self) -> int:
        return 7 + self.departure.free_count + self.arrival.arrival_free_count + self.has_span

    @property
    def angle(self) -> Array:
        """About how many radians the transfer sweeps."""
        expected = self.duration * self.survey.typical_rate
        return jnp.where(self.revolutions < 0, expected, 2 * jnp.pi * (self.revolutions + 0.5))

    @property
    def span_unit(self) -> Array:
        return self.angle if self.by_longitude else self.duration

    @property
    def costate_unit(self) -> Array:
        """A radian of longitude is worth less the more radians there are."""
        longitude = jnp.minimum(1 / self.angle, 1.0) if self.by_longitude else 1.0
        return jnp.stack([1.0, 1.0, 1.0, 1.0, 1.0, longitude, 1.0])

    def free_numbers(self, unknowns: Array) -> tuple[Array, Array]:
        middle = 7 + self.departure.free_count
        return unknowns[7:middle], unknowns[middle : middle + self.arrival.arrival_free_count]

    def start(self, unknowns: Array) -> Array:
        x = self.departure.locate(self.free_numbers(unknowns)[0], jnp.zeros(()), self.flow)
        span = unknowns[-1:] * self.span_unit if self.has_span else jnp.zeros(0)
        return jnp.concatenate(
            [x, jnp.ones(1), unknowns[:7] * self.costate_unit, jnp.zeros(2), span]
        )

    def _pace(self, z: Array, rates: Phase) -> Array:
        """dt/ds."""
        if self.by_longitude:
            return z[_SPAN] / rates.x[5]
        return z[_SPAN] if self.free_time else self.duration

    def field(self, s: Array, z: Array, on: Array) -> Array:
        rates, cost_rate = self.flow.rates(_phase(z), on)
        pace = self._pace(z, rates)
        x_rates, costate_rates = rates.x * pace, rates.costate * pace
        if self.by_longitude:
            flown = jnp.where(self.coarse_angle > 0, self.coarse_angle, z[_SPAN])
            x_rates = x_rates.at[5].set(flown)
            costate_rates = costate_rates.at[5].set(rates.costate[5] * flown / rates.x[5])
        scalars = jnp.stack([pace, cost_rate * pace])
        return jnp.concatenate([x_rates, costate_rates, scalars, jnp.zeros(int(self.has_span))])

    def switches(self, s: Array, z: Array) -> Array:
        return self.flow.switches(_phase(z))

    def limits(self, s: Array, z: Array) -> Array:
        physical = self.flow.limits(z[:7], self.radius_fraction)
        if not self.has_span:
            return physical
        bounds = jnp.stack([z[_SPAN], _LONGEST - z[_TIME] / self.duration])
        return jnp.concatenate([physical, bounds, self.flow.time_left(z[_TIME])[: self.free_time]])

    @property
    def limit_statuses(self) -> tuple[Status, ...]:
        bounds = (Status.OUT_OF_BOUNDS,) * (2 * self.has_span)
        dated = self.free_time and self.flow.dynamics.last_epoch is not None
        bounds += (Status.OUT_OF_EPHEMERIS,) * dated
        bodies = eqx.filter_eval_shape(self.flow.limits, jnp.ones(7), self.radius_fraction).size - 1
        return (Status.EMPTY_TANK, *(Status.COLLISION,) * bodies, *bounds)

    def _final_hamiltonian(self, end: Array) -> Array:
        phase = _phase(end)
        return self.flow.hamiltonian(phase, (self.flow.switches(phase) < 0).astype(float))

    def _weighted(self, boundary: Boundary, transversality: Array) -> Array:
        if boundary.has_free_longitude:
            return transversality.at[0].set(transversality[0] / self.costate_unit[5])
        return transversality

    def residual(self, unknowns: Array, end: Array) -> Array:
        flow, (free_at_start, free_at_end) = self.flow, self.free_numbers(unknowns)
        arrival = self.arrival.arrive(free_at_end, _phase(end), flow)
        on_costates = [self._weighted(self.arrival, arrival.transversality), end[13:14]]
        if self.departure.free_count:
            start = _phase(self.start(unknowns))
            departure = self.departure.conditions(free_at_start, start, flow)
            on_costates.append(self._weighted(self.departure, departure.transversality))
        # Small transfers have small misses; without this the time condition would swamp them.
        weight = 1 / jnp.minimum(4 * self.survey.delta_v, 1.0)
        size = jnp.sqrt(1 + unknowns[:7] @ unknowns[:7] / 7)
        miss = arrival.miss
        if self.by_longitude and self.arrival.fixes_longitude:
            free_end = end[12] / (size * self.costate_unit[5])
            miss = miss.at[5].set(jnp.where(self.coarse_angle > 0, free_end, miss[5]))
        rows = [weight * miss, weight / size * jnp.concatenate(on_costates)]
        if self.free_time:
            imbalance = self._final_hamiltonian(end) - arrival.motion
            rows.append((imbalance / (flow.engine.typical_acceleration * size))[None])
        elif self.by_longitude:
            rows.append((weight * jnp.log(end[_TIME] / self.duration))[None])
        return jnp.concatenate(rows)

    def clock(self, s: Array, z: Array) -> Array:
        return z[_TIME] * self.flow.scales.time

    def summary(self, unknowns: Array, end: Array) -> Summary:
        flow, scales = self.flow, self.flow.scales
        motion = self.arrival.arrive(self.free_numbers(unknowns)[1], _phase(end), flow).motion
        slope = (motion - self._final_hamiltonian(end)) * flow.engine.propellant_per_cost(end[6])
        return Summary(
            cost=end[_COST] * flow.engine.cost_unit(scales),
            duration=(end[_TIME] if self.free_time else self.duration) * scales.time,
            final_mass=end[6] * scales.mass,
            costates=flow.cartesian_costates(_phase(self.start(unknowns))),
            mass_slope=slope * scales.mass / scales.time,
        )

    def signature(self, unknowns: Array, end: Array) -> Array:
        marks = [jnp.arcsinh(1e3 * end[_COST] / self.survey.delta_v), jnp.log(end[_TIME])]
        return jnp.stack([*marks, 2e-3 * end[_SPAN]] if self.by_longitude else marks)

    def objection(self, unknowns: Array, end: Array) -> Array:
        turns = jnp.floor(end[_SPAN] / (2 * jnp.pi) + 1e-9) if self.by_longitude else 0.0
        wrong = (self.revolutions >= 0) & (turns != self.revolutions)
        return jnp.where(wrong, Status.INADMISSIBLE.value, Status.SUCCESS.value)

    def sample(self, s: Array, z: Array, on: Array) -> Trajectory:
        return self.flow.sample(_phase(z), on)

    def invariant(self, s: Array, z: Array, on: Array) -> tuple[Array, Array]:
        rates, _ = self.flow.rates(_phase(z), on)
        return self.flow.hamiltonian(_phase(z), on), rates.t * self._pace(z, rates)

    def law_violation(self, s: Array, z: Array, on: Array) -> Array:
        return self.flow.law_violation(_phase(z), on)

    def turning(self, s: Array, z: Array, on: Array) -> Array:
        if self.by_longitude:
            return z[_SPAN] / (2 * jnp.pi)
        rate = norm(jnp.cross(z[:3], z[3:6])) / (z[:3] @ z[:3])
        return rate * (z[_SPAN] if self.free_time else self.duration) / (2 * jnp.pi)

    def miss(self, unknowns: Array, end: Array) -> Array:
        flow = self.flow
        target = self.arrival.aimed_at(self.free_numbers(unknowns)[1], _phase(end), flow)
        gap = (
            flow.chart.to_cartesian(end[:6]) - flow.chart.to_cartesian(target)
        ) * flow.scales.state
        return jnp.stack([norm(gap[:3]), norm(gap[3:])])

    def hints(self) -> Hints:
        smoothing = self.flow.engine.first_smoothing(self.survey.delta_v, self.duration)
        coarse = jnp.where(self.by_longitude & (self.revolutions < 0), _COARSEST_TURNS, 0.0)
        return Hints(self.angle / (2 * jnp.pi), smoothing, coarse, self.survey.burden)

    def coarsened(self, guess: Array, unknowns: Array, cycles: Array) -> tuple[Self, Array]:
        """The longitude and its costate run through a fixed angle, and all else at the true rate.

        Each turn then stands for several. The end stays at one phase as the span changes, which
        removes the ripple that traps a descent. That phase is the guess's, and counts as free.
        """
        turn = 2 * jnp.pi
        phase = (transfer_guesses.reaching_target(self, guess)[-1] * self.angle) % turn
        nearest = jnp.maximum(jnp.round((unknowns[-1] * self.angle - phase) / turn), 1.0)
        angle = turn * jnp.minimum(nearest, cycles) + phase
        coarse = eqx.tree_at(lambda problem: problem.coarse_angle, self, angle)
        return coarse, unknowns.at[-1].set((turn * nearest + phase) / self.angle)

    @property
    def guess_dimension(self) -> int:
        return transfer_guesses.dimension(self)

    def samplers(self) -> Mapping[str, Sampler]:
        return transfer_guesses.samplers(self)

    def neighbour(self, unknowns: Array, uniform: Array) -> Array:
        return transfer_guesses.neighbour(self, unknowns, uniform)


def reduce_transfer(transfer: "Transfer") -> TransferConditions:
    setting = setting_of(transfer)
    chart = (Equinoctial if transfer.coordinates == "equinoctial" else Cartesian)(
        setting.retrograde
    )
    flow = ExtremalFlow(
        transfer.dynamics, setting.engine, chart, setting.scales, setting.epoch, jnp.zeros(())
    )
    return TransferConditions(
        flow=flow,
        departure=transfer.departure,
        arrival=transfer.arrival,
        survey=setting.survey,
        goal=setting.goal,
        duration=setting.duration,
        revolutions=jnp.asarray(
            -1.0 if transfer.revolutions is None else float(transfer.revolutions)
        ),
        radius_fraction=jnp.asarray(_SEARCH_RADIUS_FRACTION),
        coarse_angle=jnp.zeros(()),
        free_time=transfer.duration is None,
    )
