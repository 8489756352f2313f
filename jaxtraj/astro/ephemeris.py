"""Positions of the planets as smooth JAX functions of time.

ERFA's series or a JPL SPK file are sampled once, and fitted by Chebyshev pieces that join.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError, choice
from .bodies import BODIES
from .epochs import J2000_JULIAN_DATE, format_epoch, parse_epoch
from .units import ASTRONOMICAL_UNIT, DAY

FRAMES = ("icrf", "ecliptic")
_OBLIQUITY = math.radians(84381.448 / 3600)
_DEGREE = 13
_ERFA_SPAN = (-36525 * DAY, 36525 * DAY)  # 1900 to 2100, where epv00 holds.


def _erfa_position(body: str, days: np.ndarray) -> np.ndarray:
    """Heliocentric and equatorial."""
    import erfa

    if body == "sun":
        return np.zeros((*days.shape, 3))
    if body not in ("earth", "moon"):
        return ASTRONOMICAL_UNIT * erfa.plan94(J2000_JULIAN_DATE, days, BODIES[body].naif_id)["p"]
    earth = erfa.epv00(J2000_JULIAN_DATE, days)[0]["p"]
    moon = erfa.moon98(J2000_JULIAN_DATE, days)["p"] if body == "moon" else 0.0
    return ASTRONOMICAL_UNIT * (earth + moon)


@contextlib.contextmanager
def _open_kernel(path: str) -> Iterator[Any]:
    try:
        from jplephem.spk import SPK
    except ImportError:
        raise InputError(
            "ephemeris", 'SPK files need jplephem; pip install "jaxtraj[spk]"'
        ) from None
    try:
        kernel = SPK.open(path)
    except Exception as error:  # jplephem raises many kinds on a damaged file.
        raise InputError(
            "ephemeris", f"cannot read {path} ({error}); name a JPL .bsp file"
        ) from None
    with contextlib.closing(kernel):
        yield kernel


def _chain(kernel: Any, body: str) -> list[Any]:
    """The segments that lead from the solar system's barycentre to the body."""
    by_target = {segment.target: segment for segment in kernel.segments}
    chain: list[Any] = []
    target = BODIES[body].naif_id
    while target != 0:
        if target not in by_target or len(chain) > 8:
            raise InputError("ephemeris", f"the file does not hold {body}; name one that does")
        chain.append(by_target[target])
        target = chain[-1].center
    return chain


@functools.lru_cache(maxsize=64)
def _span(path: str | None, bodies: tuple[str, ...]) -> tuple[float, float]:
    if path is None:
        return _ERFA_SPAN
    with _open_kernel(path) as kernel:
        segments = [segment for body in bodies for segment in _chain(kernel, body)]
    return max(s.start_second for s in segments), min(s.end_second for s in segments)


def _relative_position(body: str, center: str, path: str | None, days: np.ndarray) -> np.ndarray:
    if path is None:
        if (body, center) == ("moon", "earth"):  # Directly, without the rounding of 1 au.
            import erfa

            return ASTRONOMICAL_UNIT * erfa.moon98(J2000_JULIAN_DATE, days)["p"]
        return _erfa_position(body, days) - _erfa_position(center, days)
    with _open_kernel(path) as kernel:
        plus, minus = _chain(kernel, body), _chain(kernel, center)
        total = np.zeros((3, days.size))
        for sign, segments, others in ((1e3, plus, minus), (-1e3, minus, plus)):
            for segment in segments:
                if segment not in others:
                    total += sign * segment.compute(J2000_JULIAN_DATE, days.ravel())[:3]
    return total.T.reshape(*days.shape, 3)


@functools.lru_cache(maxsize=32)
def _fit(ephemeris: "Ephemeris") -> np.ndarray:
    """Chebyshev coefficients, (pieces, degree + 1, 3)."""
    fast = {"moon", "mercury"} & {ephemeris.body, ephemeris.center}
    length = ephemeris.end - ephemeris.start
    pieces = math.ceil(length / ((4 if fast else 12) * DAY))
    nodes = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # With both ends, so pieces join.
    times = ephemeris.start + length / pieces * (np.arange(pieces)[:, None] + (nodes + 1) / 2)
    days = np.clip(times, ephemeris.start, ephemeris.end) / DAY
    positions = _relative_position(ephemeris.body, ephemeris.center, ephemeris.path, days)
    if ephemeris.frame == "ecliptic":
        cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
        positions = positions @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    return np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, _DEGREE), positions)


@functools.lru_cache(maxsize=128)
def _powers(ephemeris: "Ephemeris", order: int) -> np.ndarray:
    """The coefficients of a derivative in time, as a power series. They fall fast enough for it."""
    table, polynomial = _fit(ephemeris), np.polynomial
    rate = 2 * len(table) / (ephemeris.end - ephemeris.start)
    table = polynomial.chebyshev.chebder(table, order, rate, axis=1)
    count = table.shape[1]
    columns = [polynomial.chebyshev.cheb2poly(row) for row in np.eye(count)]
    return np.column_stack([np.pad(c, (0, count - c.size)) for c in columns]) @ table


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(ephemeris: "Ephemeris", order: int, epoch: Array) -> Array:
    table = _powers(ephemeris, order)
    place = (epoch - ephemeris.start) * (len(table) / (ephemeris.end - ephemeris.start))
    piece = jnp.clip(jnp.floor(place), 0, len(table) - 1)
    coefficients = jax.lax.dynamic_index_in_dim(jnp.asarray(table), piece.astype(int), 0, False)
    x, total = 2 * (place - piece) - 1, coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    inside = (place >= -1e-9) & (place <= len(table) + 1e-9)
    return jnp.where(inside, 1.0, jnp.nan) * total


@_derivative.defjvp
def _next_derivative(ephemeris: "Ephemeris", order: int, epochs: Any, changes: Any) -> Any:
    """Autodiff through the series would make programs that take minutes to compile."""
    value, rate = (_derivative(ephemeris, order + more, *epochs) for more in (0, 1))
    return value, rate * changes[0]


def covered_span(path: str | None, *bodies: str) -> tuple[float, float]:
    """The first and last epochs for which the source has all these bodies."""
    return _span(path, bodies)


def require_covered(epoch: float, span: tuple[float, float], field: str) -> None:
    if not span[0] <= epoch <= span[1]:
        first, last = (format_epoch(end)[:10] for end in span)
        raise InputError(
            field,
            f"the date is outside the ephemeris, which covers {first} to {last}; "
            "choose another date, or name an SPK file that covers it",
        )


@dataclass(frozen=True, init=False)
class Ephemeris:
    """Where `body` is, seen from `center`, between two epochs. SI units.

    The source is ERFA unless `path` names an SPK file. A traced epoch outside the window gives NaN.
    """

    body: str
    center: str
    start: float
    end: float
    frame: str
    path: str | None

    def __init__(
        self,
        body: str,
        *,
        start: Any,
        end: Any,
        center: str = "sun",
        frame: str = "ecliptic",
        path: str | None = None,
    ) -> None:
        body, center = choice(body, BODIES, "body"), choice(center, BODIES, "center")
        start, end = float(parse_epoch(start, "start")), float(parse_epoch(end, "end"))
        path = None if path is None else str(path)
        for field, epoch in (("start", start), ("end", end)):
            require_covered(epoch, covered_span(path, body, center), field)
        if end <= start:
            raise InputError("end", "the window is empty; give an end after the start")
        values = (body, center, start, end, choice(frame, FRAMES, "frame"), path)
        for name, value in zip(self.__dataclass_fields__, values, strict=True):
            object.__setattr__(self, name, value)

    def position(self, epoch: Any) -> Array:
        return _derivative(self, 0, self._checked(epoch))

    def state(self, epoch: Any) -> Array:
        """Position and velocity. The velocity is the exact derivative of the position."""
        return jnp.concatenate([_derivative(self, order, self._checked(epoch)) for order in (0, 1)])

    def _checked(self, epoch: Any) -> Array:
        epoch = parse_epoch(epoch)
        if isinstance(epoch, np.ndarray) and not self.start <= epoch <= self.end:
            raise InputError("epoch", "it is outside this ephemeris's window; widen start and end")
        return jnp.asarray(epoch, dtype=float)
