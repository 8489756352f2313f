"""A problem with the changes that one row of a table of cases asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..astro.epochs import Parsed
from ..dynamics.spacecraft import SPACECRAFT_KINDS
from ..errors import InputError
from ..problem import Problem
from . import conics
from .boundaries import Body, Boundary, Escape, State
from .orbit import Orbit
from .partial_orbit import PartialOrbit
from .relative import ExcessSpeed, Flyby, moved_to, place_of
from .transfer import Transfer

ENDS = ("departure", "arrival")
_STATE = ("x", "y", "z", "vx", "vy", "vz")
_ANGLES = ("inclination", "raan", "argument_of_periapsis")
_EXCESS = {"excess_speed": "speed", "c3": "specific energy"}
_OF_AN_END = {
    **dict.fromkeys(_STATE[:3], "length"),
    **dict.fromkeys(_STATE[3:], "speed"),
    **dict.fromkeys(_ANGLES, "angle"),
    **conics.KINDS,
    **_EXCESS,
    **dict.fromkeys(("elements_epoch", "periapsis_time"), "date"),
}


def column_kinds(problem: Problem) -> dict[str, str]:
    """The columns that may change this problem, each with its kind of quantity."""
    if not isinstance(problem, Transfer):
        own = getattr(problem, "parameters", {})
        return dict.fromkeys([*own, "duration", "duration_guess", "initial_state"], "number")
    return {
        **SPACECRAFT_KINDS,
        **{f"{end}_{key}": kind for end in ENDS for key, kind in _OF_AN_END.items()},
        **dict.fromkeys(ENDS, "boundary"),
        **dict.fromkeys(("epoch", "arrival_epoch"), "date"),
        "duration": "time",
        "revolutions": "number",
        **dict.fromkeys(("min_radius", "min_altitude", "min_periapsis"), "length"),
    }


def _state(old: Boundary, given: Mapping[str, Any]) -> State:
    known = np.append(old.position, old.velocity) if isinstance(old, State) else [None] * 6
    values: list[Any] = [given.get(key, own) for key, own in zip(_STATE, known, strict=True)]
    for key in (key for key, value in zip(_STATE, values, strict=True) if value is None):
        raise InputError(key, "is missing, and the problem has no state here; give all six")
    return State(position=values[:3], velocity=values[3:])


def _orbit(old: Boundary, given: Mapping[str, Any]) -> Orbit:
    if isinstance(old, PartialOrbit):
        raise InputError(
            next(iter(given)), "changes an orbit with free elements; give whole orbits"
        )
    if not isinstance(old, Orbit):
        return Orbit(**given)
    kept = {key: getattr(old, key) for key in _ANGLES}
    shape = [key for key in given if key in conics.KINDS and not key.endswith("anomaly")]
    if old.elements_epoch is not None:
        kept["elements_epoch"] = Parsed(old.elements_epoch)
    if "mean_anomaly" not in given and "periapsis_time" not in given:
        kept["true_anomaly"] = old.true_anomaly
    if not shape:
        kept["semilatus_rectum"] = old.semilatus_rectum
    if shape in ([], ["semimajor_axis"], ["semilatus_rectum"], ["period"]):
        kept["eccentricity"] = old.eccentricity
    return Orbit(**kept | dict(given))


def _end(old: Boundary, whole: object, given: dict[str, Any]) -> Boundary:
    """An excess speed, or a flyby, is kept when its place changes."""
    excess = {key: given.pop(key) for key in _EXCESS if key in given}
    if isinstance(whole, Boundary) and not (given or excess):
        return whole
    old = whole if isinstance(whole, Boundary) else old
    if isinstance(old, Escape) and whole is None and not given:
        return Escape(**excess, semilatus_rectum=old.semilatus_rectum)
    end, old = old, place_of(old)
    if isinstance(whole, str):
        old = Body(whole)
    elif whole is not None and not isinstance(whole, Boundary):
        if np.asarray(whole, object).shape != (6,):
            raise InputError(
                "", f"got {whole!r:.60}; give a body's name, six numbers or a boundary"
            )
        old = _state(old, dict(zip(_STATE, np.asarray(whole), strict=True)))
    elements = [key for key in given if key not in _STATE]
    if elements and len(elements) < len(given):
        raise InputError(elements[0], "is an element, beside a state; give one or the other")
    new = (_orbit if elements else _state)(old, given) if given else old
    if not excess:
        return moved_to(end, new)
    new = ExcessSpeed(new, speed=excess.get("excess_speed"), c3=excess.get("c3"))
    return Flyby(new) if isinstance(end, Flyby) else new


def changed(problem: Problem, row: Mapping[str, Any]) -> Problem:
    """The keys of `row` are among the `column_kinds`."""
    changes = dict(row)
    for end in ENDS if isinstance(problem, Transfer) else ():
        own = [key for key in _OF_AN_END if f"{end}_{key}" in changes]
        if own or end in changes:
            given = {key: changes.pop(f"{end}_{key}") for key in own}
            try:
                changes[end] = _end(getattr(problem, end), changes.get(end), given)
            except InputError as error:
                raise InputError(f"{end}_{error.field}".rstrip("_"), error.advice) from None
    count = changes.get("revolutions")
    if isinstance(count, float) and count.is_integer():
        changes["revolutions"] = int(count)
    return problem.replace(**changes) if changes else problem
