"""The scales of a transfer, and estimates of its size, made before anything is flown."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..astro.vectors import norm, unit
from ..dynamics.base import Scales, Survey
from ..dynamics.charts import Cartesian, Equinoctial
from ..dynamics.engines import ConstantIsp, Engine, scaled_engine
from ..dynamics.extremal import ExtremalFlow

if TYPE_CHECKING:
    from .transfer import Transfer


_SEARCH_RADIUS_FRACTION = 0.5  # Iterates may pass through the top of a planet; answers may not.


class Setting(NamedTuple):
    scales: Scales
    epoch: Array
    engine: Engine
    survey: Survey
    duration: Array  # Scaled; an estimate if the duration is free.
    goal: Array | None  # A scaled state typical of the arrival.
    retrograde: Array


def _spin(state: Array) -> Array:
    return unit(jnp.cross(state[:3], state[3:]))[2]


def setting_of(transfer: "Transfer") -> Setting:
    dynamics, spacecraft = transfer.dynamics, transfer.spacecraft
    epoch = jnp.zeros(()) if transfer.epoch is None else transfer.epoch
    start = transfer.departure.landmark(epoch, dynamics)
    assert start is not None
    arrival_epoch = epoch if transfer.duration is None else epoch + transfer.duration
    goal = transfer.arrival.landmark(arrival_epoch, dynamics)
    scales = dynamics.scales(start, spacecraft.mass)
    start, goal = start / scales.state, None if goal is None else goal / scales.state

    survey = dynamics.survey(start, goal)
    # Meeting a given point also takes phasing, which the orbits alone do not show.
    phased = transfer.departure.fixes_longitude and transfer.arrival.fixes_longitude
    survey = survey._replace(delta_v=norm(jnp.stack([survey.delta_v, 0.03 if phased else 1e-4])))

    if transfer.duration is not None:
        duration = transfer.duration / scales.time
    else:
        engine = scaled_engine(spacecraft, "time", scales, jnp.ones(()))
        burn = (
            engine.impulse(survey.delta_v) / engine.thrust if isinstance(engine, ConstantIsp) else 0
        )
        # With thrust to spare, the time goes into crossing the gap or coasting half a turn.
        if transfer.minimize == "time":
            crossing = 2 * jnp.sqrt(2 * survey.delta_v / engine.typical_acceleration)
            crossing = jnp.minimum(crossing, jnp.pi / survey.typical_rate)
        else:
            crossing = jnp.pi / survey.typical_rate
        duration = norm(jnp.stack([burn, crossing]))
    engine = scaled_engine(spacecraft, transfer.minimize, scales, survey.delta_v / duration)
    spin = _spin(start) + (0.0 if goal is None else _spin(goal))
    return Setting(scales, epoch, engine, survey, duration, goal, jnp.where(spin < -1e-9, 1.0, 0.0))


def leg_fields(transfer: "Transfer", setting: Setting) -> dict[str, Any]:
    """Those of the `Leg` that is the whole of a transfer."""
    chart = (Equinoctial if transfer.coordinates == "equinoctial" else Cartesian)(
        setting.retrograde
    )
    zero = jnp.zeros(())
    return {
        "flow": ExtremalFlow(
            transfer.dynamics, setting.engine, chart, setting.scales, setting.epoch, zero
        ),
        "departure": transfer.departure,
        "arrival": transfer.arrival,
        "survey": setting.survey,
        "goal": setting.goal,
        "duration": setting.duration,
        "revolutions": zero + (-1 if transfer.revolutions is None else transfer.revolutions),
        "radius_fraction": zero + _SEARCH_RADIUS_FRACTION,
        "start_time": zero,
        "start_mass": zero + 1,
    }
