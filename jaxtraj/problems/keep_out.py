"""A transfer's path constraint: a least distance from a body."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..dynamics.base import Scales
from ..dynamics.two_body import TwoBody
from ..errors import InputError, require
from ..units import Quantity, quantity, require_bare

if TYPE_CHECKING:
    from .transfer import Transfer

KEEP_OUT_FIELDS = ("min_radius", "min_altitude")


class KeepOut(eqx.Module):
    """A scaled sphere."""

    center: Array
    radius: Array

    @property
    def orders(self) -> tuple[int, ...]:
        return (2,)

    def margins(self, state: Array) -> Array:
        """A logarithm, which is on a scale of one however small the body. `state` is Cartesian."""
        offset = state[:3] - self.center
        return 0.5 * jnp.log(offset @ offset / self.radius**2)[None]


def read_length(value: Quantity, field: str, bare: bool) -> Array | None:
    if value is None:
        return None
    if bare:
        require_bare(value, field)
    altitude = field == "min_altitude"
    return quantity(value, "length", field, positive=not altitude, non_negative=altitude)


def stated_keep_out(transfer: "Transfer") -> str | None:
    """The name of the first that it has."""
    return next((name for name in KEEP_OUT_FIELDS if getattr(transfer, name) is not None), None)


def _body_radius(transfer: "Transfer") -> Array:
    """The central body's, or the smaller one's of a pair."""
    two_body = isinstance(transfer.dynamics, TwoBody)
    return getattr(transfer.dynamics, "radius" if two_body else "secondary_radius")


def check_keep_out(transfer: "Transfer") -> None:
    field, dynamics = stated_keep_out(transfer), transfer.dynamics
    if field is None:
        return
    if transfer.min_radius is not None and transfer.min_altitude is not None:
        raise InputError("min_altitude", "says the same as min_radius; give one of the two")
    if not isinstance(dynamics, TwoBody) and not hasattr(dynamics, "secondary_radius"):
        raise InputError(field, "needs two-body or three-body dynamics; omit it")
    if transfer.min_altitude is not None:
        advice = "needs the body's radius; give that, or use min_radius"
        require(_body_radius(transfer) > 0, "min_altitude", advice)
    transfer.require_one_leg(f"a transfer with {field}", "omit either")


def keep_out_of(transfer: "Transfer", scales: Scales) -> KeepOut | None:
    if stated_keep_out(transfer) is None:
        return None
    radius = transfer.min_radius
    if transfer.min_altitude is not None:
        radius = _body_radius(transfer) + transfer.min_altitude
    along = 1 - getattr(transfer.dynamics, "mass_ratio", 1.0)
    assert radius is not None
    return KeepOut(along * jnp.array([1.0, 0.0, 0.0]), radius / scales.length)
