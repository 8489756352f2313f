"""Files with a row for each member of a batch: states to fly, or guesses to solve from."""

import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..astro.epochs import TIME_SCALES, parse_epochs
from ..astro.frames import known_frame, turned
from ..cislunar import CR3BP
from ..dynamics.base import Dynamics
from ..dynamics.two_body import TwoBody
from ..errors import InputError, InputWarning
from ..units import read_number, unit_size
from .frames import ROTATING
from .number_table import MOST_BYTES, Namer, NumberTable, parse_table
from .state_formats import Plain, as_plain_table
from .text import read_file
from .values import Reader

STATE = ["x", "y", "z", "vx", "vy", "vz"]
COSTATES = [f"costate_{name}" for name in (*STATE, "mass")]
_KINDS = {
    **dict.fromkeys(STATE[:3], "length"),
    **dict.fromkeys(STATE[3:], "speed"),
    **dict.fromkeys(COSTATES, "number"),
    "mass": "mass",
    "duration": "time",
}
_HEADING = re.compile(
    r"(costate_)?(?:r_?(?=[xyz]))?(v?_?[xyz]|mass|duration)0?(_?dot)?(?:_(\w+(?:/\w+)?))?", re.I
)
_SPEEDS = {"kms": "km/s", "kmps": "km/s", "ms": "m/s", "mps": "m/s", "aud": "au/day"}
_DATE_HEADING = re.compile(
    rf"(?:\w+\.)?(?P<scale>{TIME_SCALES})?(?P<count>modjulian|gregorian)|"
    rf"(?P<own>epoch|date|time|calendar date|m?jd)[ _]?\(?(?P<suffix>{TIME_SCALES})?[ _]?g?\)?"
)
_BODY_FIXED = re.compile(r"fixed|itrf|ecef|ecf|efg|tdr|grc|iau_|rotating|rtn|rsw|tnw", re.I)
_CENTERS = {"luna": "moon", "sol": "sun"}


class States(NamedTuple):
    """In the problem's units and frame, with None for what the file lacks."""

    states: np.ndarray
    costates: np.ndarray | None = None
    mass: np.ndarray | None = None
    duration: np.ndarray | None = None
    epochs: np.ndarray | None = None  # Read only if the dynamics depend on the date.
    frame: str | None = None  # The file's own, if the states are left in it.


def _state_column(heading: str) -> tuple[str, str] | None:
    found = _HEADING.fullmatch(heading)
    if found is None:
        return None
    name = ((found[1] or "") + "v" * bool(found[3]) + found[2].replace("_", "")).lower()
    if name not in _KINDS:
        return None
    unit = re.sub("_per_|_", "/", found[4] or "", flags=re.I)
    unit = _SPEEDS.get(unit.lower(), unit) if _KINDS[name] == "speed" else unit
    try:
        if unit and not re.fullmatch(r"[LT]U|LU/TU", unit, re.I):
            unit_size(unit, _KINDS[name], name)
    except InputError as error:
        if "ambiguous" not in error.advice:
            return None  # As in x_sigma: what follows the name makes it another column.
    return name, unit


def _table(text: str, field: str, namer: Namer, needed: list[str], quiet: bool) -> NumberTable:
    table = parse_table(text, field, namer, needed)
    if table.ignored and not quiet:
        listed = ", ".join(table.ignored)[:200]
        warnings.warn(f"{field}: these columns are not used: {listed}", InputWarning, stacklevel=2)
    return table


def _factor(name: str, table: NumberTable, reader: Reader, dynamics: Dynamics | None) -> float:
    kind, unit, field = _KINDS[name], table.units[name], f"states, {name}"
    own = dict(reader.units).get(kind, 1.0)
    if unit.upper().replace("DU", "LU") == {"length": "LU", "time": "TU", "speed": "LU/TU"}.get(
        kind
    ):
        if not (isinstance(dynamics, CR3BP) or kind in reader.refused):
            raise InputError(field, f"is in {unit}; give a three-body or canonical problem")
        return own
    if unit:
        if kind in reader.refused:
            raise InputError(field, f"has the unit {unit!r}; canonical units take bare numbers")
        return unit_size(_SPEEDS.get(unit.lower(), unit) if kind == "speed" else unit, kind, field)
    if kind != "number" and any(table.units.values()):
        raise InputError(field, "has no unit, though other columns do; give units for all or none")
    return 1.0 if "units: SI" in table.preamble else own


def _epochs(table: NumberTable, plain: Plain) -> np.ndarray | None:
    """From the first column of dates. A column of bare times counts from the problem's epoch."""
    for heading, cells in table.others.items():
        found = _DATE_HEADING.fullmatch(heading.lower())
        count = found and (found["count"] or found["own"])
        counted = count in ("modjulian", "jd", "mjd")
        if not found or not (counted or re.search(r"\d[-/ ]\w", cells[0])):
            continue
        dates = [f"{count} {cell}" if counted else cell for cell in cells]
        scale = found["scale"] or found["suffix"] or plain.time_scale
        if not re.search(rf"(?:z|\b(?:{TIME_SCALES})g?)$", dates[0], re.I):
            dates = [f"{date} {scale}" for date in dates]
        later = [read_number(cell, "states") for cell in table.others.get("seconds_since", ["0"])]
        return parse_epochs(dates, f"states, {heading}") + later
    return None


def _require_center(stated: str | None, dynamics: Dynamics | None) -> None:
    name = " ".join((stated or "").lower().split())
    body = _CENTERS.get(name, name)
    if isinstance(dynamics, CR3BP) and name not in ("", "barycenter"):
        advice = "give states in the rotating frame, as CR3BP.to_rotating makes them"
        raise InputError("states", f"are about {stated!r:.60}; {advice}")
    own = dynamics.known_body if isinstance(dynamics, TwoBody) else None
    # From Mars outwards the built-in body is the barycentre of the planet and its moons.
    alike = (own, f"{own} barycenter" if own != "earth" else own)
    if body and own and body not in alike:
        advice = f"and the problem is about {own}; give states about that body"
        raise InputError("states", f"are about {stated!r:.60}, {advice}")


def _on_problem_axes(states: np.ndarray, stated: str | None, dynamics: Dynamics | None) -> States:
    if stated is None or dynamics is None or (stated == ROTATING and isinstance(dynamics, CR3BP)):
        return States(states)
    frame = known_frame(stated)
    refusal = InputError(
        "states", f"are in the frame {stated!r:.80}; give them in the problem's, or in the ICRF"
    )
    if not isinstance(dynamics, TwoBody) or _BODY_FIXED.search(stated):
        raise refusal
    body = dynamics.known_body
    if not dynamics.axes_are_fixed and not (dynamics.is_oblate and frame and body):
        return States(states, frame=frame or stated.lower())
    if frame is None:
        raise refusal
    own = dynamics.frame if dynamics.axes_are_fixed else "equator"
    if "equator" in (frame, own) and frame != own and body is None:
        raise refusal
    moved = turned(states, frame, own, body)
    if not np.array_equal(moved, states):
        message = f"states: they are turned from {frame} to {own}, the frame of the results"
        warnings.warn(message, InputWarning, stacklevel=3)
    return States(moved)


def _require_mass_ratio(table: NumberTable, dynamics: Dynamics | None) -> None:
    for heading, cells in table.others.items():
        if isinstance(dynamics, CR3BP) and re.fullmatch("mass[ _]ratio", heading, re.I):
            ratio = read_number(cells[0].replace(",", "."), f"states, {heading}")
            if not math.isclose(ratio, dynamics.mass_ratio, rel_tol=1e-3):
                advice = f"and the problem {dynamics.mass_ratio:.8g}; use the file's system"
                raise InputError("states", f"have the mass ratio {ratio:.8g}, {advice}")


def read_states(path: str, reader: Reader, dynamics: Dynamics | None = None) -> States:
    """A column without a unit is SI, or in the units of a bare number in the problem's file."""
    plain = as_plain_table(read_file(Path(path), "states", MOST_BYTES))
    table = _table(plain.text, "states", _state_column, STATE, plain.whole)
    for heading, unit in (plain.units or {}).items():
        if (column := _state_column(heading)) and column[0] in table.units:
            table.units[column[0]] = table.units[column[0]] or unit
    _require_center(plain.center, dynamics)
    _require_mass_ratio(table, dynamics)
    columns = {
        name: x * _factor(name, table, reader, dynamics) for name, x in table.columns.items()
    }
    missing = [name for name in COSTATES if name not in columns]
    if 0 < len(missing) < len(COSTATES):
        raise InputError("states", f"has no column {missing[0]}; give all seven costates, or none")
    # Costates turn as states do.
    vectors = np.stack([columns[name] for name in STATE + COSTATES[:6] * (not missing)], axis=1)
    moved = _on_problem_axes(vectors, plain.frame, dynamics)
    return States(
        moved.states[:, :6],
        None if missing else np.column_stack([moved.states[:, 6:], columns[COSTATES[6]]]),
        columns.get("mass"),
        columns.get("duration"),
        _epochs(table, plain) if dynamics is not None and dynamics.needs_epoch else None,
        moved.frame,
    )


def _guess_column(heading: str) -> tuple[str, str] | None:
    found = re.fullmatch(r"unknown_?([0-9]{1,5})", heading.lower())
    return found and (f"unknown_{int(found[1])}", "")


def read_guesses(path: str) -> np.ndarray:
    """Rows of scaled unknowns, from the columns unknown_0, unknown_1 and so on."""
    table = _table(
        read_file(Path(path), "guesses", MOST_BYTES), "guesses", _guess_column, ["unknown_0"], False
    )
    names = [f"unknown_{index}" for index in range(len(table.columns))]
    for name in names:
        if name not in table.columns:
            raise InputError("guesses", f"has no column {name}; number the columns from 0")
        if table.units[name]:
            raise InputError(f"guesses, {name}", "has a unit; unknowns are scaled, so omit it")
    return np.column_stack([table.columns[name] for name in names])
