"""The tables and keys that a problem file may hold. `sections` reads their values."""

import re
import typing
from typing import Any

import pydantic

from ..errors import InputError, suggestion
from ..units import Quantity
from .multiburn_section import BurnKeys
from .values import Table

FORMAT = 1


def _plain_apse(key: str) -> str:
    found = re.fullmatch(r"(peri|apo?)(?:gee|helion|lune|cent(?:er|re))(_radius|_altitude)", key)
    return f"{'peri' if found[1] == 'peri' else 'apo'}apsis{found[2]}" if found else key


class J2Table(Table):
    coefficient: Quantity = None
    radius: Quantity = None


class DragTable(Table):
    density: Quantity
    reference_radius: Quantity
    scale_height: Quantity
    area: Quantity
    coefficient: Quantity = None


class CR3BPKeys(Table):
    system: str | None = None
    mass_ratio: Quantity = None
    length_unit: Any = None
    time_unit: Any = None
    primary_radius: Any = None
    secondary_radius: Any = None


class DynamicsTable(CR3BPKeys):
    model: str
    units: str | None = None
    mu: Any = None
    body: str | None = None
    radius: Quantity = None
    frame: str | None = None
    ephemeris: str | None = None
    j2: J2Table | None = None
    drag: DragTable | None = None
    third_bodies: list[str] | None = None

    @pydantic.field_validator("j2", mode="before")
    @classmethod
    def _j2_shorthand(cls, value: Any) -> Any:
        if isinstance(value, bool):
            return {} if value else None
        return value if isinstance(value, dict) else {"coefficient": value}


class SpacecraftTable(Table):
    mass: Quantity
    thrust: Quantity = None
    isp: Quantity = None
    exhaust_velocity: Quantity = None
    power: Quantity = None


class PeriodicKeys(Table):
    family: str | None = None
    point: str | None = None
    branch: str | None = None
    jacobi: Any = None
    period: Quantity = None
    amplitude: Quantity = None
    periapsis: Quantity = None
    member: Quantity = None
    phase: Quantity = None
    manifold: str | None = None
    side: Quantity = None
    step: Quantity = None
    coast: Any = None


class BoundaryTable(PeriodicKeys):
    position: Quantity = None
    velocity: Quantity = None
    semimajor_axis: Quantity = None
    semilatus_rectum: Quantity = None
    eccentricity: Quantity = None
    inclination: Quantity = None
    raan: Quantity = None
    argument_of_periapsis: Quantity = None
    true_anomaly: Quantity = None
    mean_anomaly: Quantity = None
    altitude: Quantity = None
    periapsis_radius: Quantity = None
    periapsis_altitude: Quantity = None
    apoapsis_radius: Quantity = None
    apoapsis_altitude: Quantity = None
    p: Quantity = None
    f: Any = None
    g: Quantity = None
    h: Quantity = None
    k: Quantity = None
    true_longitude: Quantity = None
    body: str | None = None
    escape: pydantic.StrictBool | None = None
    excess_speed: Quantity = None
    c3: Quantity = None
    epoch: Quantity = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _apses(cls, table: Any) -> Any:
        """Perigee, perihelion and their like are all the periapsis."""
        if not isinstance(table, dict):
            return table
        renamed = {_plain_apse(key.strip().lower()): v for key, v in table.items()}
        if len(renamed) < len(table):
            raise ValueError("holds a key twice, under two names; remove one")
        return renamed


class TransferTable(BurnKeys):
    minimize: str = "fuel"
    duration: Any = None
    revolutions: Quantity = None
    coordinates: str | None = None


class SweepTable(Table):
    duration: Any = None
    epoch: Quantity = None
    thrust: Quantity = None
    isp: Quantity = None
    mass: Quantity = None
    power: Quantity = None


class Document(Table):
    format: pydantic.StrictInt = FORMAT
    name: str = ""
    dynamics: DynamicsTable
    spacecraft: SpacecraftTable
    departure: BoundaryTable
    arrival: BoundaryTable
    transfer: TransferTable = TransferTable()
    sweep: SweepTable = SweepTable()


def _keys_at(location: tuple[Any, ...]) -> list[str]:
    table: Any = Document
    for key in location:
        annotation = table.model_fields[key].annotation
        table = (typing.get_args(annotation) or (annotation,))[0]
    return list(table.model_fields)


def validated(tables: dict[str, Any]) -> Document:
    version = tables.get("format")
    if isinstance(version, int) and version != FORMAT:
        raise InputError(
            "format", f"is {version}, and this jaxtraj reads {FORMAT}; upgrade jaxtraj"
        )
    try:
        return Document.model_validate(tables)
    except pydantic.ValidationError as failure:
        # A misspelt key also leaves one missing, and the spelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        key, known = str(location[-1]), _keys_at(location[:-1])
        advice = f"is not a known key; {suggestion(key, known)}"
        if _plain_apse(f"{key}_radius") in known:
            advice = (
                f"could be from the centre or the surface; write {key}_radius or {key}_altitude"
            )
    elif kind == "missing":
        advice = "is missing; add it" + (f" as a [{location[0]}] table" * (len(location) == 1))
    elif kind == "value_error":
        advice = str(error["ctx"]["error"])
    else:
        wanted = "a table of keys" if kind == "model_type" else error["msg"].split("should be ")[-1]
        advice = f"got {error['input']!r:.60}; give {wanted}"
    raise InputError(".".join(map(str, location))[:80] or "file", advice)
