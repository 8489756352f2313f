"""Reads the [sweep] table of a problem file."""

import math
from typing import Any

import numpy as np

from ..errors import InputError, whole_number
from ..explore.grid import AXIS_KINDS, MOST_POINTS, require_few_points
from .places import Places
from .schema import Document
from .values import Reader, read_epoch, within


def _values(value: Any, key: str, reader: Reader) -> np.ndarray:
    if key == "epoch":
        items = value if isinstance(value, list) else [value]
        return np.array([read_epoch(item, key).seconds for item in items])
    values = np.ravel(reader(value, AXIS_KINDS[key], key))
    if np.any(values <= 0):
        raise InputError(key, "holds a value of zero or less; give values above zero")
    return values


def _axis(entry: Any, key: str, reader: Reader) -> np.ndarray:
    if not isinstance(entry, dict):
        return _values(entry, key, reader)
    entry = {name.lower(): value for name, value in entry.items()}
    if entry.keys() != {"start", "stop", "count"}:
        raise InputError(key, "give a list, or a table with exactly start, stop and count")
    count = whole_number(entry["count"], f"{key}.count", 1, MOST_POINTS)
    start, stop = (_values(entry[end], key, reader) for end in ("start", "stop"))
    if start.size != 1 or stop.size != 1:
        raise InputError(key, "give one value each for start and stop")
    return np.linspace(start[0], stop[0], count)


def _targets(entry: object, path: str | None, places: Places) -> Any:
    """A catalogue, or the names of planets."""
    everything = isinstance(entry, str) and entry.strip().lower() == "all"
    if not (everything or isinstance(entry, list)):
        raise InputError("arrival", 'give "all", or a list of names')
    if path is None and everything:
        raise InputError("arrival", "needs a catalogue; name one as catalog in [arrival]")
    if path is None:
        return entry
    try:
        return places.catalog(path) if everything else places.catalog(path).select(entry)
    except InputError as error:
        raise InputError("arrival", error.advice) from None


def read_sweep(document: Document, places: Places) -> dict[str, Any]:
    with within("sweep"):
        axes = {
            key: _targets(entry, document.arrival.catalog, places)
            if key == "arrival"
            else _axis(entry, key, places.reader)
            for key, entry in document.sweep.given().items()
        }
        for key in (key for key, axis in axes.items() if not len(axis)):
            raise InputError(key, "is empty; give at least one value")
    require_few_points(math.prod(map(len, axes.values())), "sweep")
    return axes
