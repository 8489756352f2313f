"""A transfer between two boundaries, in the user's units."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..astro.epochs import Parsed, parse_epoch
from ..boundary_value import MOST_CYCLES, BoundaryValueProblem
from ..copies import with_fields
from ..dynamics.base import LEAST_REACH, WINDOW_BLOCK, Dynamics
from ..dynamics.engines import OBJECTIVES, check_objective
from ..dynamics.spacecraft import SPACECRAFT_KINDS, Spacecraft
from ..dynamics.two_body import TwoBody
from ..errors import InputError, choice, suggestion, whole_number
from ..flow.backends import NATIVE, row_functions
from ..flow.parameters import Layout, flatten
from ..problem import Problem, renamed
from ..tracers import Floats, is_traced
from ..units import quantity, require_bare
from .boundaries import Boundary, Constrained, Orbit
from .input_warnings import warnings_for
from .transfer_conditions import TransferConditions
from .transfer_setting import leg_fields, setting_of

COORDINATES = ("auto", "cartesian", "equinoctial")
MOST_REVOLUTIONS = MOST_CYCLES - 1  # Whole turns; a part of one more may follow.
_CARTESIAN_REVOLUTIONS = 1.0


def _completed(boundary: Boundary, dynamics: Dynamics, field: str) -> Boundary:
    if boundary.needs_two_body and not isinstance(dynamics, TwoBody):
        raise InputError(field, "needs two-body dynamics; give a position and velocity")
    return boundary.about(dynamics)


class Transfer(Problem):
    """A flight from one boundary to another, for the least of some cost.

    Args:
        dynamics: The motion without thrust, such as `TwoBody`.
        spacecraft: Its mass and engine.
        departure: A `State`, an `Orbit`, a `Body` or another boundary.
        arrival: The same, or an `Escape`.
        duration: Optimised if omitted.
        epoch: The date of departure, which planets and third bodies need.
        minimize: "fuel", "time" or "energy".
        revolutions: The whole turns of true longitude. Searched if omitted.
        coordinates: "cartesian" or "equinoctial", in which to shoot; or "auto".
        name: A title for reports and files.
        arrival_epoch: The date of arrival, which sets the `duration`.
    """

    dynamics: Dynamics
    spacecraft: Spacecraft
    departure: Boundary
    arrival: Boundary
    duration: Array | None
    epoch: Array | None
    minimize: str = eqx.field(static=True)
    revolutions: int | None = eqx.field(static=True)
    coordinates: str = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        dynamics: Dynamics,
        spacecraft: Spacecraft,
        departure: Boundary,
        arrival: Boundary,
        duration: Any = None,
        epoch: Any = None,
        minimize: str = "fuel",
        revolutions: int | None = None,
        coordinates: str = "auto",
        name: str = "",
        arrival_epoch: object = None,
    ) -> None:
        for field, value, kind, example in (
            ("dynamics", dynamics, Dynamics, "TwoBody"),
            ("spacecraft", spacecraft, Spacecraft, "Spacecraft"),
            ("departure", departure, Boundary, "State, Orbit or Body"),
            ("arrival", arrival, Boundary, "State, Orbit, Body or Escape"),
        ):
            if not isinstance(value, kind):
                raise InputError(field, f"got {type(value).__name__}; give a {example}")
        if any(map(np.ndim, jax.tree.leaves(spacecraft))):
            raise InputError("spacecraft", "holds arrays; give single values, and sweep or vmap")
        self.spacecraft, self.minimize = spacecraft, choice(minimize, OBJECTIVES, "minimize")
        self.departure = _completed(departure, dynamics, "departure")
        self.arrival = _completed(arrival, dynamics, "arrival")
        self.epoch = None if epoch is None else parse_epoch(epoch)
        if dynamics.canonical:
            require_bare(duration, "duration")
        if arrival_epoch is not None:
            duration = self._time_until(arrival_epoch, duration)
        if duration is not None:
            duration = quantity(duration, "time", "duration", positive=True)
        self.duration = duration
        if revolutions is not None:
            revolutions = whole_number(revolutions, "revolutions", 0, MOST_REVOLUTIONS)
        self.revolutions, self.name = revolutions, str(name)
        self.coordinates = choice(coordinates, COORDINATES, "coordinates")
        self.dynamics = self._dated(dynamics)
        self._check_objective()
        self._check_geometry()

    def _dated(self, dynamics: Dynamics) -> Dynamics:
        bodies = (*self.departure.bodies, *self.arrival.bodies)
        if self.epoch is None:
            if bodies or dynamics.needs_epoch:
                raise InputError(
                    "epoch", 'is needed to place the planets; add epoch = "2030-01-01"'
                )
            return dynamics
        if is_traced(self.epoch, self.duration):
            return dynamics  # It keeps the window of the problem that it came from.
        first, fixed = float(self.epoch), self.duration is not None
        reach = self._reach(dynamics, first) if self.duration is None else float(self.duration)
        return dynamics.during(first, first + reach, bodies, needed=fixed)

    def _reach(self, dynamics: Dynamics, first: float) -> float:
        """A generous bound on a free duration: the whole tank burnt, and some turns of coasting."""
        craft, ends = self.spacecraft, (self.departure, self.arrival)
        if not isinstance(dynamics, TwoBody) or is_traced(craft, ends, dynamics.mu):
            known = (dynamics.last_epoch or 0.0) - first - 1.5 * WINDOW_BLOCK
            return max(LEAST_REACH, known)
        # About a planet, another planet's distance from the Sun says nothing of a turn.
        sizes = [end.rough_distance() for end in ends if dynamics.body == "sun" or not end.bodies]
        reach = 4 * np.pi * np.sqrt(max(sizes, default=0.0) ** 3 / np.min(dynamics.mu))
        if craft.thrust is not None and craft.exhaust_velocity is not None:
            burn = float(craft.mass * craft.exhaust_velocity / craft.thrust)
            reach = burn if self.minimize == "time" else burn + reach
        # In few steps, so that like problems share compiled code.
        return LEAST_REACH * 2 ** np.clip(np.ceil(np.log2(reach / LEAST_REACH + 1e-9)), 0, 5)

    def _time_until(self, date: object, duration: object) -> Array:
        if duration is not None:
            advice = "is the date of arrival, not of the elements, and so sets the duration"
            raise InputError("arrival_epoch", f"{advice}; omit one of the two")
        if self.epoch is None or self.minimize == "time":
            raise InputError("arrival_epoch", "needs a departure epoch and a cost other than time")
        left = parse_epoch(date, "arrival_epoch") - self.epoch
        if not is_traced(left) and left <= 0:
            raise InputError("arrival_epoch", "is not after the departure; give a later date")
        return left

    def joined(self, other: Self) -> Self:
        dynamics = self.dynamics.joined(other.dynamics)
        return eqx.tree_at(lambda transfer: transfer.dynamics, self, dynamics)

    def generic(self) -> Problem:
        plain = renamed(self, "")
        if self.revolutions is None:
            return plain
        plain = with_fields(plain, revolutions=0)
        return _Counted(transfer=plain, revolutions=np.asarray(float(self.revolutions)), name="")

    def stand_in(self) -> Self:
        dynamics, epoch, duration = self.dynamics, self.epoch, self.duration
        # A burn pattern may end before the duration is up.
        if type(self) is not Transfer or epoch is None or duration is None:
            return self
        if not isinstance(dynamics, TwoBody) or dynamics.needs_epoch or not dynamics.last_epoch:
            return self
        ends = self.departure.as_at(epoch, dynamics), self.arrival.as_at(epoch + duration, dynamics)
        if any(end.bodies for end in ends):
            return self
        return with_fields(self, departure=ends[0], arrival=ends[1], dynamics=dynamics.undated())

    def input_warnings(self) -> Iterator[str]:
        return warnings_for(self)

    def _check_objective(self) -> None:
        check_objective(self.spacecraft, self.minimize)
        if self.minimize == "time" and self.duration is not None:
            raise InputError("duration", 'cannot be fixed when minimize = "time"; omit it')

    def _check_geometry(self) -> None:
        if isinstance(self.departure, Constrained):
            raise InputError("departure", "this can only end a transfer; give a state or an orbit")
        two_body = isinstance(self.dynamics, TwoBody)
        for field, boundary in (("departure", self.departure), ("arrival", self.arrival)):
            if isinstance(self.dynamics, TwoBody) and self.dynamics.body in boundary.bodies:
                raise InputError(f"{field}.body", "is the central body; name one that orbits it")
        if self.coordinates == "equinoctial" and not two_body:
            raise InputError("coordinates", "elements need two-body dynamics; use cartesian")
        if self.revolutions is not None and (self.coordinates == "cartesian" or not two_body):
            raise InputError(
                "revolutions", "are counted in equinoctial coordinates only; omit them"
            )

    def replace(self, **changes: Any) -> Self:
        """A copy with changes to the transfer's own arguments or to the spacecraft's."""
        known = [field.name for field in dataclasses.fields(self)] + [
            *SPACECRAFT_KINDS,
            "arrival_epoch",
        ]
        for name in changes.keys() - set(known):
            raise InputError(name, f"is not a parameter; {suggestion(name, known)}")
        vehicle = {name: changes.pop(name) for name in SPACECRAFT_KINDS if name in changes}
        for name in vehicle if self.canonical and "dynamics" not in changes else ():
            require_bare(vehicle[name], name)
        if "arrival_epoch" in changes:
            changes.setdefault("duration", None)
        if self.epoch is not None:
            changes.setdefault("epoch", Parsed(self.epoch))
        if vehicle:
            changes["spacecraft"] = changes.get("spacecraft", self.spacecraft).replace(**vehicle)
        return dataclasses.replace(self, **changes)

    def formulations(self) -> tuple[Self, ...]:
        if self.coordinates != "auto":
            return (self,)
        if not isinstance(self.dynamics, TwoBody):
            order = ["cartesian"]
        elif self.revolutions is not None:
            order = ["equinoctial"]
        elif is_traced(self):
            raise InputError(
                "coordinates",
                'cannot be chosen under a JAX transformation; set "cartesian" or "equinoctial", '
                "or start from a Solution",
            )
        elif self._spirals_from_ellipse or self._expected_turns() > _CARTESIAN_REVOLUTIONS:
            order = ["equinoctial", "cartesian"]
        else:
            order = ["cartesian", "equinoctial"]
        return tuple(self.replace(coordinates=name) for name in order)

    def _expected_turns(self) -> float:
        plain = renamed(self, "")
        return float(row_functions(Layout.of(plain), NATIVE)(_turns, flatten(plain)[None])[0])

    @property
    def _spirals_from_ellipse(self) -> bool:
        """With a free phase and unbounded thrust, elements win even within one turn."""
        start = self.departure
        closed = isinstance(start, Orbit) and start.has_free_longitude and start.eccentricity < 1
        return bool(closed) and self.spacecraft.power is not None

    def formulated_like(self, other: Self) -> Self:
        return self.replace(coordinates=other.coordinates) if self.coordinates == "auto" else self

    def describe(self) -> str:
        return f"{self.coordinates} coordinates"

    def reduce(self) -> BoundaryValueProblem:
        if self.coordinates == "auto":
            return self.formulations()[0].reduce()
        if self.duration is None and (
            self.minimize == "energy" or self.spacecraft.power is not None
        ):
            raise InputError("duration", "is missing, and this cost falls without end; give one")
        fields = leg_fields(self, setting_of(self))
        return TransferConditions(
            **fields, coarse_angle=jnp.zeros(()), free_time=self.duration is None
        )

    @property
    def canonical(self) -> bool:
        return self.dynamics.canonical

    def fixed_duration(self) -> Array | None:
        return self.duration

    def fastest(self) -> Self | None:
        if self.spacecraft.thrust is None or self.minimize == "time":
            return None
        return self.replace(minimize="time", duration=None)


def _turns(transfer: Transfer) -> Array:
    setting = setting_of(transfer)
    return setting.duration * setting.survey.typical_rate / (2 * jnp.pi)


class _Counted(Problem):
    """A transfer whose count of revolutions is a leaf."""

    transfer: Transfer
    revolutions: Floats
    name: str = eqx.field(static=True)

    def reduce(self) -> BoundaryValueProblem:
        return eqx.tree_at(lambda leg: leg.revolutions, self.transfer.reduce(), self.revolutions)
