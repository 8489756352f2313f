"""Positions from JPL's SPK files, through jplephem."""

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning
from ..units import DAY
from .bodies import BODIES
from .epochs import J2000_JULIAN_DATE, format_epoch
from .frames import turned

Span = tuple[float, float]
_FRAMES = {1: "icrf", 17: "ecliptic"}
_TYPES = (2, 3)
_LONGEST_CHAIN = 8
_SAMPLED_BYTES = 1 << 16


@contextlib.contextmanager
def _segments(path: str) -> Iterator[list[Any]]:
    try:
        from jplephem.spk import SPK
    except ImportError:
        advice = 'SPK files need jplephem; pip install "jaxtraj[spk]"'
        raise InputError("ephemeris", advice) from None
    try:
        with contextlib.closing(SPK.open(path)) as kernel:
            if any(8 * segment.end_i > os.path.getsize(path) for segment in kernel.segments):
                raise InputError("ephemeris", f"{path} is truncated; download it again")
            yield kernel.segments
    except (InputError, MemoryError):
        raise
    except Exception as error:  # jplephem raises many kinds on a damaged file.
        reason = getattr(error, "strerror", None) or f"it is truncated or damaged: {error!s:.80}"
        raise InputError(
            "ephemeris", f"cannot read {path} ({reason}); name a JPL .bsp file"
        ) from None


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < span[1]):
        if merged and start <= merged[-1][1]:
            start, end = merged[-1][0], max(merged.pop()[1], end)
        merged.append((start, end))
    return merged


def _common(spans: list[Span], others: list[Span]) -> list[Span]:
    return _merged([(max(a, c), min(b, d)) for a, b in spans for c, d in others])


def _coverage(segments: list[Any], target: int, depth: int = 0) -> list[Span]:
    """When a chain of segments leads from the solar system's barycentre to `target`."""
    if target == 0:
        return [(-np.inf, np.inf)]
    own = [one for one in segments if one.target == target and depth < _LONGEST_CHAIN]
    below = {center: _coverage(segments, center, depth + 1) for center in {s.center for s in own}}
    return _merged(
        [
            span
            for one in own
            for span in _common([(one.start_second, one.end_second)], below[one.center])
        ]
    )


@functools.lru_cache(maxsize=64)
def _spans(path: str, stamp: str | None, bodies: tuple[str, ...]) -> list[Span]:
    spans = [(-np.inf, np.inf)]
    with _segments(path) as segments:
        for body in bodies:
            own = _coverage(segments, BODIES[body].naif_id)
            if not own:
                raise InputError("ephemeris", f"the file does not hold {body}; name one that does")
            spans = _common(spans, own)
    if not spans:
        raise InputError("ephemeris", f"no date has all of {', '.join(bodies)}; name another file")
    return spans


def covered_spans(path: str, bodies: tuple[str, ...]) -> list[Span]:
    """The stretches of time, in order, in which the file has all these bodies."""
    return _spans(path, fingerprint(path), bodies)


def _barycentric(segments: list[Any], target: int, seconds: np.ndarray) -> np.ndarray:
    """In km and the ICRF. Of the segments that cover a date, the last in the file counts."""
    positions, left = np.zeros((seconds.size, 3)), np.full(seconds.size, target != 0)
    for one in reversed([one for one in segments if one.target == target]):
        here = left & (one.start_second <= seconds) & (seconds <= one.end_second)
        if not here.any():
            continue
        if one.data_type not in _TYPES or one.frame not in _FRAMES:
            fault = f"body {target} has SPK type {one.data_type} and frame {one.frame}"
            advice = "give a file of type 2 or 3, in J2000 or ECLIPJ2000, such as JPL's DE440"
            raise InputError("ephemeris", f"{fault}; {advice}")
        days = np.floor(seconds[here] / DAY)
        own = one.compute(J2000_JULIAN_DATE + days, seconds[here] / DAY - days)[:3].T
        positions[here] = turned(own, _FRAMES[one.frame], "icrf", None)
        positions[here] += _barycentric(segments, one.center, seconds[here])
        left &= ~here
    if left.any():
        date = format_epoch(seconds[left][0])[:10]
        raise InputError("ephemeris", f"the file lacks body {target} on {date}; name another")
    return positions


def positions(path: str, body: str, center: str, seconds: np.ndarray) -> np.ndarray:
    """Of `body` from `center`, in metres and the ICRF."""
    targets = [BODIES[name].naif_id for name in (body, center)]
    with _segments(path) as segments:
        centers = [{one.center for one in segments if one.target == own} for own in targets]
        if centers[0] == centers[1] and len(centers[0]) == 1:
            # Their common centre is left out, or its rounding would swamp the Moon's distance.
            (common,) = centers[0]
            segments = [one for one in segments if one.target in targets]
            for one in segments:
                one.center = 0 if one.center == common else one.center
        there, here = (_barycentric(segments, own, seconds.ravel()) for own in targets)
    found = 1e3 * (there - here)
    if not np.all(np.isfinite(found)):
        raise InputError("ephemeris", f"{path} is damaged; download it again")
    return found.reshape(*seconds.shape, 3)


def fingerprint(path: str | Path) -> str | None:
    """Tells one file from another by its size and its two ends. None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            head, size = file.read(_SAMPLED_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(size - _SAMPLED_BYTES, 0))
            return f"{size}-{hashlib.sha256(head + file.read(_SAMPLED_BYTES)).hexdigest()[:24]}"
    except (OSError, ValueError):
        return None


def relocated(path: str, mark: str | None, folder: Path, given: str | None = None) -> str:
    """Where the file with the fingerprint `mark` is now, if it has moved along with `folder`."""
    parts = Path(path).parts
    tails = [Path(*parts[start:]) for start in range(max(len(parts) - 4, 0), len(parts))]
    near = [base / tail for base in (folder, *folder.parents[:2]) for tail in tails]
    for place in filter(None, (given, path, *near)):
        if os.path.isfile(place) and mark in (None, fingerprint(place)):
            return str(place)
    if os.path.isfile(path):
        message = f"ephemeris: {path} has changed since the run, so flights will differ"
        warnings.warn(message, InputWarning, stacklevel=2)
    return path
