"""Positions of the planets as smooth JAX functions of time.

ERFA's series or a JPL SPK file are sampled once, and fitted by Chebyshev pieces that join.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError, choice
from ..units import ASTRONOMICAL_UNIT, DAY, Quantity
from . import spk
from .bodies import BODIES
from .epochs import J2000_JULIAN_DATE, Parsed, format_epoch, parse_epoch
from .frames import read_frame, turned

_DEGREE = 13
_ERFA_SPAN = (-36525 * DAY, 36525 * DAY)  # To 2100-01-01 12:00, where epv00 ends.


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


def _relative_position(body: str, center: str, path: str | None, times: np.ndarray) -> np.ndarray:
    if path is not None:
        return spk.positions(path, body, center, times)
    if (body, center) == ("moon", "earth"):  # Directly, without the rounding of 1 au.
        import erfa

        return ASTRONOMICAL_UNIT * erfa.moon98(J2000_JULIAN_DATE, times / DAY)["p"]
    return _erfa_position(body, times / DAY) - _erfa_position(center, times / DAY)


@functools.lru_cache(maxsize=32)
def _fit(ephemeris: "Ephemeris") -> np.ndarray:
    """Chebyshev coefficients, (pieces, degree + 1, 3)."""
    fast = {"moon", "mercury"} & {ephemeris.body, ephemeris.center}
    length = ephemeris.end - ephemeris.start
    pieces = math.ceil(length / ((4 if fast else 12) * DAY))
    nodes = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # With both ends, so pieces join.
    times = ephemeris.start + length / pieces * (np.arange(pieces)[:, None] + (nodes + 1) / 2)
    times = np.clip(times, ephemeris.start, ephemeris.end)
    positions = _relative_position(ephemeris.body, ephemeris.center, ephemeris.path, times)
    positions = turned(positions, "icrf", ephemeris.frame, ephemeris.center)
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


def derivatives_at(ephemeris: "Ephemeris", epoch: float) -> np.ndarray:
    """The position, velocity and acceleration, (3, 3), without JAX."""
    tables = [_powers(ephemeris, order) for order in range(3)]
    place = (epoch - ephemeris.start) * (len(tables[0]) / (ephemeris.end - ephemeris.start))
    if not 0 <= place <= len(tables[0]):
        return np.full((3, 3), np.nan)
    piece = min(int(place), len(tables[0]) - 1)
    powers = (2 * (place - piece) - 1) ** np.arange(_DEGREE + 1)
    return np.array([powers[: table.shape[1]] @ table[piece] for table in tables])


def covered_span(path: str | None, bodies: tuple[str, ...], epoch: float, field: str) -> spk.Span:
    """The unbroken stretch of time around `epoch` for which the source has all these bodies."""
    spans = [_ERFA_SPAN] if path is None else spk.covered_spans(path, bodies)
    span = min(spans, key=lambda span: max(span[0] - epoch, epoch - span[1]))
    require_covered(epoch, span, field)
    return span


def require_covered(epoch: float, span: spk.Span, field: str) -> None:
    if not span[0] <= epoch <= span[1]:
        # DE441 reaches beyond the years that a date can show.
        first, last = (format_epoch(np.clip(end, -6e10, 2e11))[:10] for end in span)
        raise InputError(
            field,
            f"the date is outside the ephemeris, which covers {first} to {last}; "
            "choose another date, or name an SPK file that covers it",
        )


@dataclass(frozen=True, init=False)
class Ephemeris:
    """Where a body is, in SI. A traced epoch outside the window gives NaN.

    Args:
        body: Its name.
        start: The first epoch of the window.
        end: The last.
        center: The body that it is seen from.
        frame: The axes.
        path: An SPK file to use in place of ERFA.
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
        start: Quantity,
        end: Quantity,
        center: str = "sun",
        frame: str = "ecliptic",
        path: str | None = None,
    ) -> None:
        body, center = choice(body, BODIES, "body"), choice(center, BODIES, "center")
        start, end = float(parse_epoch(start, "start")), float(parse_epoch(end, "end"))
        path = None if path is None else str(path)
        require_covered(end, covered_span(path, (body, center), start, "start"), "end")
        if end <= start:
            raise InputError("end", "the window is empty; give an end after the start")
        values = (body, center, start, end, read_frame(frame), path)
        for name, value in zip(self.__dataclass_fields__, values, strict=True):
            object.__setattr__(self, name, value)

    def position(self, epoch: Any) -> Array:
        return _derivative(self, 0, self._checked(epoch))

    def state(self, epoch: Any) -> Array:
        """Position and velocity. The velocity is the exact derivative of the position."""
        return jnp.concatenate([_derivative(self, order, self._checked(epoch)) for order in (0, 1)])

    def _checked(self, epoch: Any) -> Array:
        epoch = parse_epoch(Parsed(epoch) if isinstance(epoch, jax.Array) else epoch)
        if isinstance(epoch, np.ndarray) and not self.start <= epoch <= self.end:
            raise InputError("epoch", "it is outside this ephemeris's window; widen start and end")
        return jnp.asarray(epoch, dtype=float)
