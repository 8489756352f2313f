"""Where a transfer starts or ends.

A boundary is a set of states. The conditions on the costate follow from it by autodiff: the
costate must be orthogonal to every direction in which the end is free to move.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..astro.bodies import BODIES, MEAN_DISTANCES
from ..astro.elements import classical_to_cartesian
from ..astro.ephemeris import derivatives_at
from ..astro.vectors import norm, tangential, unit
from ..dynamics.extremal import ExtremalFlow, Phase
from ..dynamics.two_body import TwoBody, surface_of
from ..errors import InputError, choice
from ..tracers import Floats, is_traced
from ..units import Quantity, quantity
from . import conics


class Conditions(NamedTuple):
    miss: Array  # Zero when the state is in the set.
    transversality: Array  # Zero when the costate is orthogonal to the set.
    motion: Array  # The costate times the set's own velocity, which H equals at a free time.


class Boundary(eqx.Module):
    """States given by `point` as a function of `free_count` numbers, which are optimised."""

    @abc.abstractmethod
    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        """A Cartesian state in the user's units."""

    @property
    def free_count(self) -> int:
        return 0

    @property
    def arrival_free_count(self) -> int:
        """Fewer than `free_count` if `arrive` can tell the rest from the final state."""
        return self.free_count

    @property
    def fixes_longitude(self) -> bool:
        return True

    @property
    def has_free_longitude(self) -> bool:
        """Whether the first condition of transversality is on the costate of longitude."""
        return False

    @property
    def bodies(self) -> tuple[str, ...]:
        return ()

    @property
    def needs_two_body(self) -> bool:
        return False

    @property
    def is_bare_state(self) -> bool:
        """Whether it rests on a position and velocity, whose axes only the user knows."""
        return False

    def about(self, dynamics: Any) -> Self:
        """The boundary completed from these dynamics. Raises if it has no meaning in them."""
        return self

    def as_at(self, epoch: Floats, dynamics: TwoBody) -> "Boundary":
        """What it is at this epoch, to first order in time, with no need of an ephemeris."""
        return self

    def rough_distance(self) -> float:
        """From the centre, in the user's units and without JAX. 0 if there is no telling."""
        return 0.0

    def draw(self, uniform: Array) -> Array:
        """A guess of the free numbers."""
        return uniform

    def gauge(self, free: Array) -> Array:
        """Added to transversality, to pin any direction in `free` that does not move the point."""
        return jnp.zeros_like(free)

    def landmark(self, epoch: Array, dynamics: Any) -> Array | None:
        """A typical state of the set, for scaling and estimates."""
        return self.point(self.draw(jnp.full(self.free_count, 0.5)), epoch, dynamics)

    def locate(self, free: Array, t: Array, flow: ExtremalFlow) -> Array:
        """`point`, scaled and in the flow's coordinates."""
        state = self.point(free, flow.epoch_at(t), flow.dynamics)
        return flow.chart.from_cartesian(state / flow.scales.state)

    def conditions(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Conditions:
        target, pull_back = jax.vjp(lambda free, t: self.locate(free, t, flow), free, phase.t)
        along_free, motion = pull_back(phase.costate[:6])
        miss = flow.chart.difference(phase.x[:6], target)
        return Conditions(miss, along_free + self.gauge(free), motion)

    def arrive(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Conditions:
        return self.conditions(free, phase, flow)

    def aimed_at(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Array:
        """The member of the set that an arrival is measured against, in the flow's coordinates."""
        return self.locate(free, phase.t, flow)


def draw_free_numbers(departure: Boundary, arrival: Boundary, uniform: Array) -> Array:
    """A guess of the unknowns of both ends, from the first few of `uniform`."""
    middle = departure.free_count
    at_end = uniform[middle : middle + arrival.arrival_free_count]
    at_end = arrival.draw(at_end) if at_end.size else at_end
    return jnp.concatenate([departure.draw(uniform[:middle]), at_end])


class State(Boundary):
    """A fixed position and velocity.

    Args:
        position: Three components.
        velocity: Three components.
    """

    position: Array
    velocity: Array

    def __init__(self, *, position: Quantity, velocity: Quantity) -> None:
        self.position = quantity(position, "length", "position", shape=(3,))
        self.velocity = quantity(velocity, "speed", "velocity", shape=(3,))

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        return jnp.concatenate([self.position, self.velocity])

    @property
    def is_bare_state(self) -> bool:
        return True

    def rough_distance(self) -> float:
        return float(np.linalg.norm(self.position))


class Orbit(Boundary):
    """A conic. Without an anomaly, the point on it is free and is optimised.

    Give its size and shape in one way: a size with `eccentricity`, both apses, one apse with a
    size, or an `altitude`.

    Args:
        semimajor_axis: Negative for a hyperbola.
        semilatus_rectum: The size of any conic, a parabola too.
        eccentricity: 0 if neither it nor the apses give the shape.
        inclination: From the z axis of the dynamics' frame.
        raan: The longitude of the ascending node.
        argument_of_periapsis: From the ascending node.
        true_anomaly: Fixes the point.
        mean_anomaly: Fixes the point, in place of `true_anomaly`.
        altitude: Of a circle, above the central body's radius.
        period: In place of `semimajor_axis`.
        periapsis_radius: From the centre.
        periapsis_altitude: Above the central body's radius.
        apoapsis_radius: From the centre.
        apoapsis_altitude: Above the central body's radius.
        body: Supplies the radius and `mu` that an altitude or a period needs. By default they
            come from the `Transfer` that the orbit is given to.
    """

    semilatus_rectum: Array
    eccentricity: Array
    inclination: Array
    raan: Array
    argument_of_periapsis: Array
    true_anomaly: Array | None
    _stated: dict[str, Array] | None = None  # The size and shape, while they await a body.

    def __init__(
        self,
        *,
        semimajor_axis: Quantity | None = None,
        semilatus_rectum: Quantity | None = None,
        eccentricity: Quantity | None = None,
        inclination: Quantity = 0.0,
        raan: Quantity = 0.0,
        argument_of_periapsis: Quantity = 0.0,
        true_anomaly: Quantity | None = None,
        mean_anomaly: Quantity | None = None,
        altitude: Quantity | None = None,
        period: Quantity | None = None,
        periapsis_radius: Quantity | None = None,
        periapsis_altitude: Quantity | None = None,
        apoapsis_radius: Quantity | None = None,
        apoapsis_altitude: Quantity | None = None,
        body: str | None = None,
    ) -> None:
        self.inclination = quantity(inclination, "angle", "inclination")
        self.raan = quantity(raan, "angle", "raan")
        self.argument_of_periapsis = quantity(
            argument_of_periapsis, "angle", "argument_of_periapsis"
        )
        stated = conics.read(
            semimajor_axis=semimajor_axis,
            semilatus_rectum=semilatus_rectum,
            period=period,
            altitude=altitude,
            periapsis_radius=periapsis_radius,
            periapsis_altitude=periapsis_altitude,
            apoapsis_radius=apoapsis_radius,
            apoapsis_altitude=apoapsis_altitude,
            eccentricity=eccentricity,
            true_anomaly=true_anomaly,
            mean_anomaly=mean_anomaly,
        )
        known = None if body is None else BODIES[choice(body, BODIES, "body")]
        self._stated = stated if known is None and conics.needs_body(stated) else None
        conic: Any = (np.array(np.nan), np.array(np.nan), None)
        if self._stated is None:
            conic = conics.resolved(stated, *((known.mu, known.radius) if known else (None, None)))
        self.semilatus_rectum, self.eccentricity, self.true_anomaly = conic

    def about(self, dynamics: Any) -> Self:
        if self._stated is None:
            return self
        surface = dynamics.radius if is_traced(dynamics.radius) else surface_of(dynamics)
        size, eccentricity, anomaly = conics.resolved(self._stated, dynamics.mu, surface)
        return type(self)(
            semilatus_rectum=size,
            eccentricity=eccentricity,
            inclination=self.inclination,
            raan=self.raan,
            argument_of_periapsis=self.argument_of_periapsis,
            true_anomaly=anomaly,
        )

    def require_complete(self, field: str) -> None:
        if self._stated is not None:
            advice = 'an altitude or a period needs a centre here; add one, as in body="earth"'
            raise InputError(field, advice)

    def rough_distance(self) -> float:
        return float(self.semilatus_rectum) / max(abs(1 - float(self.eccentricity) ** 2), 0.05)

    @classmethod
    def from_equinoctial(
        cls,
        *,
        p: Quantity,
        f: float = 0,
        g: float = 0,
        h: float = 0,
        k: float = 0,
        true_longitude: Quantity = None,
    ) -> Self:
        f, g, h, k = (quantity(v, "number", n) for v, n in zip((f, g, h, k), "fghk", strict=True))
        xp: Any = jnp if is_traced(f, g, h, k) else np
        periapsis, raan = xp.arctan2(g, f), xp.arctan2(k, h)
        if true_longitude is not None:
            true_longitude = quantity(true_longitude, "angle", "true_longitude")
        return cls(
            semilatus_rectum=quantity(p, "length", "p", positive=True),
            eccentricity=xp.hypot(f, g),
            inclination=2 * xp.arctan(xp.hypot(h, k)),
            raan=raan,
            argument_of_periapsis=periapsis - raan,
            true_anomaly=None if true_longitude is None else true_longitude - periapsis,
        )

    @property
    def free_count(self) -> int:
        return int(self.true_anomaly is None)

    @property
    def arrival_free_count(self) -> int:
        return 0

    @property
    def fixes_longitude(self) -> bool:
        stated = any(key.endswith("anomaly") for key in self._stated or ())
        return self.true_anomaly is not None or stated

    @property
    def has_free_longitude(self) -> bool:
        return self.true_anomaly is None

    @property
    def needs_two_body(self) -> bool:
        return True

    def draw(self, uniform: Array) -> Array:
        open_orbit = self.eccentricity >= 1
        asymptote = jnp.arccos(-1 / jnp.where(open_orbit, self.eccentricity + 1e-9, 2.0))
        return (2 * uniform - 1) * jnp.where(open_orbit, 0.97 * asymptote, jnp.pi)

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        anomaly = free[0] if self.true_anomaly is None else self.true_anomaly
        shape = (self.semilatus_rectum, self.eccentricity)
        angles = (self.inclination, self.raan, self.argument_of_periapsis, anomaly)
        exists = jnp.where(1 + self.eccentricity * jnp.cos(anomaly) > 0, 1.0, jnp.nan)
        return exists * classical_to_cartesian(jnp.stack([*shape, *angles]), dynamics.mu)

    def _elements_beside(self, x: Array, flow: ExtremalFlow) -> Array:
        """The orbit's equinoctial elements at the longitude of `x`."""
        periapsis = self.point(jnp.zeros(1), flow.epoch, flow.dynamics) / flow.scales.state
        return jnp.append(flow.chart.elements_of(periapsis)[:5], flow.chart.to_elements(x)[5])

    def arrive(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Conditions:
        if self.fixes_longitude:
            return self.conditions(free, phase, flow)
        elements, target = (
            flow.chart.to_elements(phase.x[:6]),
            self._elements_beside(phase.x[:6], flow),
        )
        gap = elements - target
        miss = jnp.stack([jnp.log(elements[0] / target[0]), *gap[1:5]])
        along_orbit = jax.jvp(flow.chart.from_elements, (elements,), (jnp.eye(6)[5],))[1]
        return Conditions(miss, (phase.costate[:6] @ along_orbit)[None], jnp.zeros(()))

    def aimed_at(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Array:
        if self.fixes_longitude:
            return self.locate(free, phase.t, flow)
        return flow.chart.from_elements(self._elements_beside(phase.x[:6], flow))


class Body(Boundary):
    """A planet or the Moon, wherever it is at the time. Its own gravity is ignored.

    Args:
        name: Such as "mars".
    """

    name: str = eqx.field(static=True)

    def __init__(self, name: str) -> None:
        self.name = choice(name, BODIES, "body")

    @property
    def bodies(self) -> tuple[str, ...]:
        return (self.name,)

    def rough_distance(self) -> float:
        return MEAN_DISTANCES.get(self.name, 0.0)

    @property
    def needs_two_body(self) -> bool:
        return True

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        return dynamics.ephemeris_of(self.name).state(epoch)

    def as_at(self, epoch: Floats, dynamics: TwoBody) -> Boundary:
        motion = derivatives_at(dynamics.ephemeris_of(self.name), float(epoch))
        return _Passing(motion[:2].ravel(), motion[1:].ravel(), epoch)


class _Passing(Boundary):
    state: Floats
    rate: Floats
    epoch: Floats

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        return (epoch - self.epoch) * self.rate + self.state


def _excess_speed(speed: Quantity | None, c3: Quantity | None, **bound: Any) -> Array:
    if c3 is None:
        return quantity(speed, "speed", "excess_speed", **bound)
    if speed is not None:
        raise InputError("c3", "is the square of the excess speed; give only one of them")
    return quantity(quantity(c3, "specific energy", "c3", **bound) ** 0.5, "speed", "c3")


class ExcessSpeed(Boundary):
    """Another boundary with a speed added to its velocity, in a direction that is optimised.

    Args:
        boundary: A state, an orbit or a body.
        speed: The hyperbolic excess speed.
        c3: Its square, in place of `speed`.
    """

    boundary: Boundary
    speed: Array

    def __init__(
        self, boundary: Boundary, *, speed: Quantity | None = None, c3: Quantity | None = None
    ) -> None:
        if not isinstance(boundary, Boundary) or isinstance(boundary, Constrained):
            raise InputError("excess_speed", "needs a state, an orbit or a body to add to")
        self.boundary = boundary
        self.speed = _excess_speed(speed, c3, positive=True)

    @property
    def free_count(self) -> int:
        return self.boundary.free_count + 3  # A vector, because two angles have poles.

    @property
    def fixes_longitude(self) -> bool:
        return self.boundary.fixes_longitude

    @property
    def has_free_longitude(self) -> bool:
        return self.boundary.has_free_longitude

    @property
    def bodies(self) -> tuple[str, ...]:
        return self.boundary.bodies

    @property
    def needs_two_body(self) -> bool:
        return self.boundary.needs_two_body

    def draw(self, uniform: Array) -> Array:
        return jnp.concatenate([self.boundary.draw(uniform[:-3]), unit(2 * uniform[-3:] - 1)])

    @property
    def is_bare_state(self) -> bool:
        return self.boundary.is_bare_state

    def about(self, dynamics: Any) -> Self:
        return type(self)(self.boundary.about(dynamics), speed=self.speed)

    def as_at(self, epoch: Floats, dynamics: TwoBody) -> Boundary:
        return type(self)(self.boundary.as_at(epoch, dynamics), speed=self.speed)

    def rough_distance(self) -> float:
        return self.boundary.rough_distance()

    def gauge(self, free: Array) -> Array:
        return jnp.concatenate([self.boundary.gauge(free[:-3]), free[-3:] - unit(free[-3:])])

    def landmark(self, epoch: Array, dynamics: Any) -> Array | None:
        return self.boundary.landmark(epoch, dynamics)

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        kick = jnp.concatenate([jnp.zeros(3), self.speed * unit(free[-3:])])
        return self.boundary.point(free[:-3], epoch, dynamics) + kick


class Constrained(Boundary):
    """An arrival anywhere that `constraints` are zero."""

    @abc.abstractmethod
    def constraints(self, x: Array, flow: ExtremalFlow) -> Array:
        """Scaled, for the six coordinates `x` of the flow's chart."""

    @property
    def fixes_longitude(self) -> bool:
        return False

    @property
    def needs_two_body(self) -> bool:
        return True

    def point(self, free: Array, epoch: Array, dynamics: Any) -> Array:
        raise InputError("departure", "this can only end a transfer; give a state or an orbit")

    def arrive(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Conditions:
        left = tangential(phase.costate[:6], jax.jacrev(self.constraints)(phase.x[:6], flow))
        return Conditions(self.constraints(phase.x[:6], flow), left, jnp.zeros(()))

    def aimed_at(self, free: Array, phase: Phase, flow: ExtremalFlow) -> Array:
        x = phase.x[:6]
        normals = jax.jacrev(self.constraints)(x, flow)
        return x - normals.T @ jnp.linalg.solve(normals @ normals.T, self.constraints(x, flow))


class Escape(Constrained):
    """Arrival on any open orbit of a given energy.

    Args:
        excess_speed: The speed at infinity; 0 if omitted.
        semilatus_rectum: Fixes the angular momentum too.
        c3: The square of the excess speed, in its place.
    """

    excess_speed: Array
    semilatus_rectum: Array | None

    def __init__(
        self,
        *,
        excess_speed: Quantity | None = None,
        semilatus_rectum: Quantity | None = None,
        c3: Quantity | None = None,
    ) -> None:
        speed = 0.0 if excess_speed is None and c3 is None else excess_speed
        self.excess_speed = _excess_speed(speed, c3, non_negative=True)
        if semilatus_rectum is not None:
            semilatus_rectum = quantity(
                semilatus_rectum, "length", "semilatus_rectum", positive=True
            )
        self.semilatus_rectum = semilatus_rectum

    def landmark(self, epoch: Array, dynamics: Any) -> None:
        return None

    def constraints(self, x: Array, flow: ExtremalFlow) -> Array:
        state = flow.chart.to_cartesian(x)
        excess = state[3:] @ state[3:] - 2 / norm(state[:3])
        values = [excess - (self.excess_speed / flow.scales.speed) ** 2]
        if self.semilatus_rectum is not None:
            momentum = jnp.cross(state[:3], state[3:])
            values.append(jnp.log(momentum @ momentum * flow.scales.length / self.semilatus_rectum))
        return jnp.stack(values)
