"""Files of states as other tools write them, each turned into one plain table.

A rewritten file keeps its rows on their lines, so that an error can name the line.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError

_FIELD = "states"
_COMPONENTS = ("x", "y", "z", "vx", "vy", "vz")
_HORIZONS_UNITS = {"KM-S": ("km", "km/s"), "KM-D": ("km", "km/day"), "AU-D": ("au", "au/day")}
_OPM_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_STK_UNITS = {"meters": "m", "kilometers": "km", "feet": "ft", "nauticalmiles": "nmi"}


class Plain(NamedTuple):
    """A table with a header, and what its file says of it. None marks what it does not say."""

    text: str
    units: dict[str, str] | None = None  # By heading, in lower case.
    center: str | None = None
    frame: str | None = None
    time_scale: str = ""  # Of dates that do not give their own.
    whole: bool = False  # Its other columns belong to the format, and need no warning.


def _stated(pattern: str, text: str) -> str | None:
    """The one value that a file gives for something, however often it gives it."""
    found = {value.strip() for value in re.findall(pattern, text, re.M | re.I)}
    if len({value.lower() for value in found}) > 1:
        raise InputError(_FIELD, f"mixes {' and '.join(sorted(found))[:120]}; split the file")
    return found.pop() if found else None


def _units(length: str, speed: str) -> dict[str, str]:
    return dict(zip(_COMPONENTS, [length] * 3 + [speed] * 3, strict=True))


def _table(rows: dict[int, list[str]], header: str = "epoch,x,y,z,vx,vy,vz") -> str:
    """`rows` are by the index of their line, which is never the first."""
    lines = [",".join(rows.get(index, ())) for index in range(1, max(rows, default=0) + 1)]
    return "\n".join([header, *lines])


def _labelled_rows(lines: list[str]) -> dict[int, list[str]]:
    rows: dict[int, dict[str, str]] = {}
    for index, line in enumerate(lines):
        if date := re.match(r"\s*[\d.]+ = ((?:A\.D\.|B\.C\.) \S+ \S+(?: \w+)?)", line):
            row = rows[index or 1] = {"epoch": date[1]}
        elif rows:
            row |= {k.lower(): v for k, v in re.findall(r"(?<![\w])(V?[XYZ]) ?= ?(\S+)", line)}
    for index, row in rows.items():
        if missing := [name for name in _COMPONENTS if name not in row]:
            advice = "ask Horizons for a vector table of positions and velocities"
            raise InputError(_FIELD, f"line {index + 1} has no {missing[0].upper()}; {advice}")
    return {index: [row[name] for name in ("epoch", *_COMPONENTS)] for index, row in rows.items()}


def _horizons(text: str) -> Plain | None:
    if not re.search(r"\$\$SOE|^Output units *:|\bJD(?:TDB|UT|CT)\b| = A\.D\. ", text, re.M):
        return None
    stated = _stated(r"^Output units *: *([A-Z]+-[A-Z])", text)
    if stated is not None and stated.upper() not in _HORIZONS_UNITS:
        raise InputError(_FIELD, f"is in {stated}; ask Horizons for a vector table in KM-S")
    if stated is None and not re.search(r"\bX *[\[(_]", text, re.I):
        advice = "keep the line 'Output units' of its header, or add units as in X [km]"
        raise InputError(_FIELD, f"is from Horizons and does not say its units; {advice}")
    # Older tables give the plane on a line of its own.
    axes = " ".join(re.findall(r"^(?:Reference frame|Coordinate systm) *: *(.*)", text, re.M))
    if axes and not re.search("B1950|FK4|date|body", axes, re.I):
        axes = "ecliptic" if "ecliptic" in axes.lower() else "icrf"
    lines = text.partition("$$EOE")[0].split("\n")
    if re.search(r"^\s*X ?=", text, re.M):
        table = _table(_labelled_rows(lines))
    else:
        if "$$SOE" not in text:  # The rows then end at the rule under them, if there is one.
            last = max(
                (i for i, line in enumerate(lines) if re.match(r"\s*\d+\.\d+ *,", line)),
                default=len(lines),
            )
            lines = lines[: last + 1]
        table = "\n".join(line.replace("$$SOE", "") for line in lines)
    return Plain(
        table,
        _units(*_HORIZONS_UNITS[stated.upper()]) if stated else None,
        _stated(r"^Center body name *: *([^({\n]*)", text),
        axes or None,
        "UTC" if re.search(r"\bJDUT\b", text) else "TDB",
        whole=True,
    )


def _keyword_notation(text: str) -> str:
    """A CCSDS message in XML, with each element that holds a value as a line of its own."""
    elements = re.findall(r"<(?:\w+:)?([A-Z_]+)(?:[^<>]*units=.([^\"']*).)?[^<>]*>([^<>]*)</", text)
    return "\n".join(
        f"{key} = {value.strip()}" + f" [{unit}]" * bool(unit) for key, unit, value in elements
    )


def _ccsds(text: str) -> Plain | None:
    if not re.search(r"^\s*CCSDS_O[EP]M_VERS\s*=|<(?:\w+:)?o[ep]m\b", text, re.M | re.I):
        return None
    text = _keyword_notation(text) if text.lstrip().startswith("<") else text
    rows: dict[int, list[str]] = {}
    units, state = _units("km", "km/s") | {"mass": "kg"}, {}
    # A covariance or a manoeuvre has numbers and an epoch too.
    text = re.sub(
        r"COVARIANCE_START.*?COVARIANCE_STOP", lambda f: "\n" * f[0].count("\n"), text, flags=re.S
    )
    for index, line in enumerate(text.split("\n")):
        if re.match(r"\s*\d{4}-\d", line):
            if len(line.split()) not in (7, 10):
                raise InputError(_FIELD, f"line {index + 1} is not a date and a state; mend it")
            rows[index] = line.split()[:7]
        elif pair := re.match(r"\s*(\w+)\s*=\s*(\S+)\s*(?:\[(.*)\])?", line):
            key = pair[1].upper()
            state[key] = pair[2]
            if key in _OPM_KEYS and pair[3]:
                units[_COMPONENTS[_OPM_KEYS.index(key)]] = pair[3]
            if state.keys() >= {"EPOCH", *_OPM_KEYS}:
                rows[index] = [state.pop(key) for key in ("EPOCH", *_OPM_KEYS)]
    header = "epoch,x,y,z,vx,vy,vz"
    if "MASS" in state and len(rows) == 1:
        header += ",mass"
        next(iter(rows.values())).append(state["MASS"])
    center, frame, scale = (
        _stated(rf"^\s*{key}\s*=(.*)", text) for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
    )
    return Plain(_table(rows, header), units, center, frame, scale or "", whole=True)


def _stk_ephemeris(text: str) -> Plain | None:
    if not re.match(r"\s*stk\.v\.\d", text, re.I):
        return None
    start = re.search(r"^\s*EphemerisTimePosVel(?:Acc)?\s*$", text, re.M | re.I)
    unit = (_stated(r"^\s*DistanceUnit\s+(\S+)", text) or "meters").lower()
    if start is None or unit not in _STK_UNITS:
        raise InputError(_FIELD, "save it from STK as EphemerisTimePosVel, in meters or kilometers")
    origin, rows = _stated(r"^\s*ScenarioEpoch\s+(.*)", text), {}
    for index, line in enumerate(text.split("\n")):
        if index >= text.count("\n", 0, start.end()) and re.match(r"\s*[-+.\d]", line):
            rows[index] = [origin or "", *line.split()[:7]]
        elif rows and line.strip() and not line.lstrip().startswith("#"):
            break
    return Plain(
        _table(rows, "epoch,seconds_since,x,y,z,vx,vy,vz"),
        _units(_STK_UNITS[unit], f"{_STK_UNITS[unit]}/s"),
        _stated(r"^\s*CentralBody\s+(\S+)", text) or "earth",
        _stated(r"^\s*CoordinateSystem\s+(\S+)", text) or "Fixed",
        "UTC",
        whole=True,
    )


def _ecsv(text: str) -> Plain | None:
    if not re.match(r"\s*# %ECSV", text):
        return None
    header = "\n".join(line[2:] for line in text.split("\n") if line.startswith("#"))
    units = {}
    for entry in re.split(
        r"^- ", re.split(r"^(?:meta|schema):", header, flags=re.M)[0], flags=re.M
    ):
        name, unit = (
            re.search(rf"\b{key}: *['\"]?([^,}}\n'\"]+)", entry) for key in ("name", "unit")
        )
        if name and unit:
            units[name[1].strip().lower()] = unit[1].strip()
    return Plain(re.sub(r"^#.*", "", text, flags=re.M), units)


def _gmat(text: str) -> Plain | None:
    """Its headings name the spacecraft and the axes, as in Sat.EarthMJ2000Eq.VX."""
    heading = re.compile(r"\b([A-Za-z]\w*)\.(?:(\w+)\.)?(V?[XYZ])\b")
    found = heading.findall(text[:100_000])
    if not {name.lower() for *_, name in found} >= set(_COMPONENTS):
        return None
    if len({(craft, system) for craft, system, _ in found}) > 1:
        raise InputError(_FIELD, "has several spacecraft or coordinate systems; report just one")
    system = found[0][1] or "EarthMJ2000Eq"
    parts = re.fullmatch(r"(\w+?)(MJ2000E[qc]|ICRF|Fixed|Inertial)", system)
    center, frame = parts.groups() if parts else (None, "Fixed" if "Rot" in system else None)
    frame = None if frame == "Inertial" else frame
    return Plain(heading.sub(r"\3", text), _units("km", "km/s"), center, frame, whole=True)


def _stk_report(text: str) -> Plain | None:
    """Its title names the axes, as in "Satellite-Sat1:  J2000 Position & Velocity"."""
    found = re.search(r":\s+(\w+) Position (?:&|and) Velocity", text[:100_000])
    if found is None:
        return None
    return Plain(text, frame=None if found[1] == "Inertial" else found[1], whole=True)


_FORMATS: tuple[Callable[[str], Plain | None], ...] = (
    _ccsds,
    _stk_ephemeris,
    _ecsv,
    _horizons,
    _gmat,
    _stk_report,
)


def as_plain_table(text: str) -> Plain:
    for rewrite in _FORMATS:
        if plain := rewrite(text):
            return plain
    # jaxtraj's own exports say what they refer to.
    center, frame = (
        _stated(rf"^# {key}: (?!that of)(.*)", text[:10_000]) for key in ("center", "frame")
    )
    return Plain(text, center=center, frame=frame)
