"""Turns the tables of a problem file into a problem."""

import warnings
from pathlib import Path
from typing import Any

from ..astro.epochs import Parsed
from ..dynamics.base import Dynamics
from ..dynamics.forces import J2, Drag, Force, ThirdBody
from ..dynamics.spacecraft import SPACECRAFT_KINDS, Spacecraft
from ..dynamics.two_body import TwoBody
from ..errors import InputError, InputWarning, choice
from ..problem import Problem
from ..problems import conics
from ..problems.boundaries import Body, Boundary, Escape, ExcessSpeed, Orbit, State
from ..problems.transfer import Transfer
from .cislunar_section import PERIODIC_KEYS, QUANTITY_KINDS, read_cr3bp, read_periodic
from .multiburn_section import BurnKeys, with_burns
from .schema import CR3BPKeys, Document, DynamicsTable
from .values import CANONICAL, PHYSICAL, Reader, read_epoch, within

_ANGLES = ("inclination", "raan", "argument_of_periapsis", "true_anomaly")
_FORMS = {
    "state": ("position", "velocity"),
    "classical": (*conics.KINDS, *_ANGLES),
    "equinoctial": ("p", "f", "g", "h", "k", "true_longitude"),
    "body": ("body",),
}
_KINDS = {
    **SPACECRAFT_KINDS,
    **QUANTITY_KINDS,
    **conics.KINDS,
    "c3": "specific energy",
    **dict.fromkeys(("position", "semimajor_axis", "semilatus_rectum", "p"), "length"),
    **dict.fromkeys(("radius", "reference_radius", "scale_height"), "length"),
    **dict.fromkeys(("velocity", "excess_speed"), "speed"),
    **dict.fromkeys((*_ANGLES, "true_longitude"), "angle"),
    "mu": "gravitational parameter",
    "density": "density",
    "area": "area",
    "duration": "time",
}
_HOMES = {"epoch": "departure", "dynamics": "", "departure": "", "arrival": "", "spacecraft": ""}


def _forces(table: DynamicsTable, reader: Reader) -> list[Force]:
    forces: list[Force] = []
    for name, kind, values in (("j2", J2, table.j2), ("drag", Drag, table.drag)):
        if values is not None:
            with within(name):
                forces.append(kind(**reader.table(values.given(), _KINDS)))
    bodies = [ThirdBody(name) for name in table.third_bodies or ()]
    if len({force.body for force in bodies}) < len(bodies):
        raise InputError("third_bodies", "names a body twice; list each once")
    return [*forces, *bodies]


def _two_body(document: Document, folder: Path) -> tuple[Dynamics, Reader]:
    table = document.dynamics
    for key in sorted(table.given().keys() & CR3BPKeys.model_fields.keys()):
        raise InputError(key, 'belongs to model = "cr3bp"; omit it, or change the model')
    canonical = choice(table.units or "si", ("si", "canonical"), "units") == "canonical"
    reader = CANONICAL if canonical else PHYSICAL
    if canonical and table.mu is not None:
        raise InputError("mu", "canonical units fix mu = 1; omit it")
    values = reader.table(table.given(), _KINDS)
    dynamics = TwoBody(
        **{key: values.get(key) for key in ("mu", "body", "radius", "frame")},
        canonical=canonical,
        forces=_forces(table, reader),
        ephemeris=table.ephemeris and (folder / table.ephemeris).absolute(),
    )
    return dynamics, reader


_MODELS = {"two-body": _two_body, "cr3bp": lambda document, folder: read_cr3bp(document)}


def _require(values: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in values:
            raise InputError(key, f"is missing; add it beside {next(iter(values))}")


def _place(values: dict[str, Any], dynamics: Dynamics) -> Boundary:
    two_body = isinstance(dynamics, TwoBody)
    if two_body and "periapsis" in values and "family" not in values:
        advice = (
            "could be from the centre or the surface; write periapsis_radius or periapsis_altitude"
        )
        raise InputError("periapsis", advice)
    if (values.keys() - ({"period"} if two_body else set())) & set(PERIODIC_KEYS):
        return read_periodic(values, dynamics)
    used = {form: [key for key in keys if key in values] for form, keys in _FORMS.items()}
    used = {form: keys for form, keys in used.items() if keys}
    if not used:
        raise InputError("position", "is missing; give a state, elements, a body or a family")
    if len(used) > 1:
        first, second, *_ = (keys[0] for keys in used.values())
        raise InputError(second, f"cannot be given with {first}; describe the place in one way")
    if "state" in used:
        _require(values, "position", "velocity")
        return State(**values)
    if "equinoctial" in used:
        _require(values, "p")
        return Orbit.from_equinoctial(**values)
    if "body" in used:
        return Body(values["body"])
    return Orbit(**values).about(dynamics) if two_body else Orbit(**values)


def _boundary(values: dict[str, Any], dynamics: Dynamics) -> Boundary:
    if values.pop("escape", False):
        for key in values.keys() - {"excess_speed", "c3", "semilatus_rectum"}:
            raise InputError(key, "cannot be given with escape; omit it")
        return Escape(**values)
    speed, c3 = values.pop("excess_speed", None), values.pop("c3", None)
    place = _place(values, dynamics)
    return ExcessSpeed(place, speed=speed, c3=c3) if speed or c3 else place


def _arrival_epoch(values: dict[str, Any], document: Document) -> Parsed | None:
    if "epoch" not in values:
        return None
    if document.sweep.epoch is not None:
        raise InputError("epoch", "cannot stay fixed in a sweep of departures; give a duration")
    if "mean_anomaly" in values and document.transfer.duration is None:
        message = "arrival.epoch: it is taken as the date of arrival, not as that of the elements"
        warnings.warn(message, InputWarning, stacklevel=1)
    return read_epoch(values.pop("epoch"), "epoch")


def read_problem(document: Document, folder: Path) -> tuple[Problem, Reader]:
    with within("dynamics"):
        model = choice(document.dynamics.model, _MODELS, "model")
        dynamics, reader = _MODELS[model](document, folder)
    with within("spacecraft"):
        if dynamics.canonical and document.spacecraft.isp is not None:
            raise InputError("isp", "has no canonical value; give exhaust_velocity")
        spacecraft = Spacecraft(**reader.table(document.spacecraft.given(), _KINDS))
    with within("departure"):
        values = reader.table(document.departure.given(), _KINDS)
        epoch = read_epoch(values.pop("epoch"), "epoch") if "epoch" in values else None
        departure = _boundary(values, dynamics)
    with within("arrival"):
        values = reader.table(document.arrival.given(), _KINDS)
        arrival_epoch = _arrival_epoch(values, document)
        arrival = _boundary(values, dynamics)
    with within("transfer", _HOMES):
        values = document.transfer.given()
        burns = {key: values.pop(key) for key in BurnKeys.model_fields if key in values}
        transfer = Transfer(
            dynamics=dynamics,
            spacecraft=spacecraft,
            departure=departure,
            arrival=arrival,
            epoch=epoch,
            arrival_epoch=arrival_epoch,
            name=document.name,
            **reader.table(values, _KINDS),
        )
        return with_burns(transfer, burns, reader), reader
