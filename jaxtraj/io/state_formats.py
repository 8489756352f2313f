"""Tells which tool wrote a file of states, and turns the file into one plain table."""

import re
import warnings
from collections.abc import Callable

from ..astro.bodies import BODIES
from ..errors import InputError, InputWarning
from .ccsds import read_ccsds
from .horizons import answer_text, is_from_horizons, read_header, read_tables
from .plain_table import STATE, Plain, only_value, state_units, stated_values, table_text
from .stk import read_stk_ephemeris, read_stk_report

_FIELD = "states"
_GMAT_HEADING = re.compile(r"\b([A-Za-z]\w*)\.(?:(\w+)\.)?(V?[XYZ])\b")
# A GMAT user names a coordinate system freely, but by custom after its centre and then its axes.
_GMAT_SYSTEMS = (
    re.compile(
        r"([a-z]\w+?)_?(M?J2000E[qc]|J2000|ICRF|[MT]O[DE]E[qc]|TEME|Ecliptic|Equator"
        r"|(?:Body)?Inertial|(?:Body)?Fixed)",
        re.IGNORECASE,
    ),
    re.compile(rf"({'|'.join(BODIES)}|luna)_?(\w+)", re.IGNORECASE),
)


def _horizons(text: str) -> Plain | None:
    if not is_from_horizons(text):
        return None
    answer = answer_text(text, _FIELD)
    header = read_header(answer, _FIELD)
    cure = "ask Horizons for a vector table of positions and velocities"
    if header.kind not in (None, "cartesian states"):
        raise InputError(_FIELD, f"is a Horizons table of {header.kind:.60}; {cure}")
    tables = read_tables(answer, [name.upper() for name in STATE], _FIELD, cure)
    if header.units is None and not re.search(r"\bX *[\[(_]", answer, re.IGNORECASE):
        advice = "keep the line 'Output units' of its header, or add units as in X [km]"
        raise InputError(_FIELD, f"is from Horizons and does not say its units; {advice}")
    if len({re.sub(r"\s", "", table.headings) for table in tables}) > 1:
        raise InputError(_FIELD, "has tables with different columns; split the file")
    for line, value in (("Center body name", header.center), ("Reference frame", header.frame)):
        if header.units and not value:
            message = f"{_FIELD}: the line '{line}' is missing, so the problem's is assumed"
            warnings.warn(f"{message}; keep Horizons' whole header", InputWarning, stacklevel=2)
    rows = {number: row for table in tables for number, row in table.rows.items()}
    return Plain(
        table_text(tables[0].headings, rows),
        header.units and state_units(*header.units),
        center=header.center,
        frame=header.frame,
        time_scale=header.time_scale,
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
    """Its headings name the spacecraft and the coordinate system, as in Sat.EarthMJ2000Eq.VX."""
    if not {name.lower() for *_, name in _GMAT_HEADING.findall(text[:100_000])} >= set(STATE):
        return None
    systems = {(craft, system) for craft, system, _ in _GMAT_HEADING.findall(text)}
    if len(systems) > 1:
        raise InputError(_FIELD, "has several spacecraft or coordinate systems; report just one")
    system = systems.pop()[1] or "EarthMJ2000Eq"
    parts = _GMAT_SYSTEMS[0].fullmatch(system) or _GMAT_SYSTEMS[1].fullmatch(system)
    if parts is None:
        fault = (
            f"the name of the coordinate system {system!r:.60} does not tell its centre and axes"
        )
        advice = "report them in one that is named for both, such as EarthMJ2000Eq or SunMJ2000Ec"
        raise InputError(_FIELD, f"{fault}; {advice}")
    center, axes = parts.groups()
    if axes.lower() == "equator":  # GMAT's is the true equator of each date, unlike jaxtraj's.
        axes = "equator of date"
    table = _GMAT_HEADING.sub(r"\3", text)
    return Plain(table, state_units("km", "km/s"), center, axes, system, whole=True)


def _commented(text: str) -> Plain:
    """Any other table. Comments above it may say what it refers to, as in jaxtraj's exports."""
    comments = "\n".join(re.findall(r"^[ \t\"]*#.*", text[:10_000], re.MULTILINE))

    def stated(key: str) -> str | None:
        value = only_value(stated_values(f"{key} *:", comments), _FIELD)
        is_the_problems = re.match("that of the problem|the problem's own|departure", value or "")
        return None if is_the_problems else value

    return Plain(
        text,
        center=stated("cent(?:er|re)"),
        frame=stated("frame"),
        time_scale=stated("time scale") or "",
        time_origin=stated("time 0"),
        own=(stated("written by") or "").startswith("jaxtraj"),
    )


_FORMATS: tuple[Callable[[str], Plain | None], ...] = (
    read_ccsds,
    read_stk_ephemeris,
    _ecsv,
    _horizons,
    _gmat,
    read_stk_report,
)


def as_plain_table(text: str) -> Plain:
    for rewrite in _FORMATS:
        if plain := rewrite(text):
            return plain
    return _commented(text)
