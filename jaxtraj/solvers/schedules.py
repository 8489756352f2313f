"""Schedules of burns: how to guess one from a smooth throttle, and how to repair it.

A *schedule* is an array (burns, 2) of the values of s at which each burn starts and ends, where the
independent variable s runs from 0 to 1 over one leg's flight. A start at exactly 0, or an end at
exactly 1, is not a switch, and stays where it is.

`switch_times` solves for the times of a given schedule, which cannot change the number of burns.
The functions here do that, until the schedule obeys the *switching law* of the minimum principle:
the engine is on where the switching function S is negative, and off where S is positive. These
rules for editing a schedule are this project's own.
"""

from typing import NamedTuple

import numpy as np


class _ScheduleSettings(NamedTuple):
    # A local minimum of the throttle separates two burns only if it is below this.
    highest_dip: float = 0.5
    # A violation of the switching law is put down to rounding if it is within this multiple of
    # the largest |S| at a switch. That threshold is kept within `noise_range`.
    noise_factor: float = 4.0
    noise_range: tuple[float, float] = (1e-9, 2e-7)
    # Only violations over this share of the worst are repaired at once. A smaller share adds more
    # arcs in each round, some of which the next solve may have to remove.
    share_of_worst: float = 0.5
    # The greatest half-length of a new arc, as shares of the arc that it splits and of the total
    # length of the burns. The second is needed since burns may be far shorter than a coast.
    new_arc_of_arc: float = 1e-3
    new_arc_of_burns: float = 1e-2


_SETTINGS = _ScheduleSettings()


class Reading(NamedTuple):
    """The thresholds by which burns are read from a smooth throttle.

    A *rise* is the stretch of the throttle between two of its dips.
    """

    least_peak: float = 0.2  # A rise is a burn if its peak is this share of the highest peak.
    # A burn touches an end of the flight if the throttle there is above this.
    on_at_an_end: float = 0.5
    of_its_peak: bool = False  # Whether `on_at_an_end` is a share of the rise's own peak.


USUAL = Reading()
# The readings to try if the usual one fails. While it is smoothed, a strong engine's throttle is
# low everywhere, and even a slight rise may be a burn that is needed.
OTHER_READINGS = tuple(Reading(least, 0.99, of_its_peak=True) for least in (0.2, 0.03, 0.003))
# With almost no smoothing, the least burns may be far shorter than a sample, and barely show.
_FAINT_READINGS = tuple(Reading(least, 0.99, of_its_peak=True) for least in (1e-4, 1e-6))
ALL_READINGS = (USUAL, *OTHER_READINGS, *_FAINT_READINGS)


def tidied(schedule: np.ndarray) -> np.ndarray:
    """The schedule sorted, clipped to the flight, and with no burn or coast of negative length.

    Such a burn is dropped, and the burns around such a coast are merged. A burn that has wholly
    left the flight is put back at that end, since its impulse may be needed.
    """
    starts, ends = schedule.T
    lengths = ends - starts
    late = (starts >= 1) & (lengths > 0)
    early = (ends <= 0) & (lengths > 0)
    inside = np.column_stack([np.where(late, 1 - lengths, starts), np.where(early, lengths, ends)])
    burns: list[list[float]] = []
    for start, end in sorted(np.clip(inside, 0, 1).tolist()):
        if burns and start <= burns[-1][1]:
            burns[-1][1] = max(burns[-1][1], end)
        elif end > start:
            burns.append([start, end])
    return np.reshape(burns, (-1, 2))


def scaled(schedule: np.ndarray, factor: float) -> np.ndarray:
    """Scales each burn about its middle or about the end of the flight that it touches."""
    starts, ends = schedule.T
    anchors = np.select([starts == 0, ends == 1], [0.0, 1.0], (starts + ends) / 2)
    return anchors[:, None] + factor * (schedule - anchors[:, None])


def from_throttle(
    throttle: np.ndarray, reading: Reading = USUAL, highest: float = 0.0
) -> np.ndarray:
    """A schedule with a burn for each rise of a smooth throttle u, sampled evenly in s.

    Each burn has the impulse of its rise, and is centred where the rise is strongest:

        length = integral(u ds),    centre = sum(s u^2) / sum(u^2)

    A throttle that is not finite gives no burns. `highest` is the highest peak on any other leg.
    """
    if not np.all(np.isfinite(throttle)):
        return np.zeros((0, 2))
    s = np.linspace(0, 1, throttle.size)
    inner = throttle[1:-1]
    is_minimum = (inner < throttle[:-2]) & (inner <= throttle[2:])
    dips = 1 + np.flatnonzero(is_minimum & (inner < _SETTINGS.highest_dip))
    burns = []
    for first, last in zip([0, *dips], [*dips, s.size - 1], strict=True):
        rise, places = throttle[first : last + 1], s[first : last + 1]
        if rise.max() >= reading.least_peak * max(throttle.max(), highest) > 0:
            length = np.trapezoid(rise, places)
            centre = np.average(places, weights=rise**2)
            start = np.clip(centre - length / 2, 0, 1 - length)
            threshold = reading.on_at_an_end * (rise.max() if reading.of_its_peak else 1.0)
            starts_on = first == 0 and rise[0] > threshold
            ends_on = places[-1] == 1 and rise[-1] > threshold
            if starts_on and ends_on and length < 1:
                # The engine is on nearly all the way. The one coast lies where it is weakest.
                coast = np.clip(s[throttle.argmin()] - (1 - length) / 2, 0, length)
                return tidied(np.array([[0.0, coast], [coast + 1 - length, 1.0]]))
            if reading.of_its_peak and starts_on != ends_on:
                # Slide the burn to the end that it touches, instead of stretching it there.
                start = 0.0 if starts_on else 1 - length
            burns.append([0.0 if starts_on else start, 1.0 if ends_on else start + length])
    return tidied(np.reshape(burns, (-1, 2)))


def amended(schedule: np.ndarray, s: np.ndarray, switching: np.ndarray) -> np.ndarray | None:
    """The schedule changed where it breaks the switching law, or None if it nowhere does.

    `s` and `switching` have a row of samples for each arc: a coast first, which may be empty, and
    then burns and coasts in turn. A very short burn is put where S is most negative on a coast, and
    a very short coast where S is most positive on a burn. The next solve finds their lengths.
    """
    arcs = np.arange(len(s))
    is_burn = arcs[:, None] % 2
    violation = np.where(is_burn, switching, -switching)
    violation[s[:, -1] <= s[:, 0]] = 0.0  # An empty arc breaks no law.
    worst = violation.max(axis=1)
    places = s[arcs, violation.argmax(axis=1)]
    # At a switch S should be zero, so its values there show how noisy it is.
    at_switches = np.abs(switching[:, 0][(s[:, 0] > 0) & (s[:, 0] < 1)])
    noise = np.clip(_SETTINGS.noise_factor * at_switches.max(initial=0.0), *_SETTINGS.noise_range)
    faulty = worst > max(noise, _SETTINGS.share_of_worst * worst.max())
    # A violation at an end of the flight often explains the others, so it is repaired first.
    at_an_end = (worst > noise) & ((places == 0) | (places == 1))
    edges = schedule.ravel().tolist()
    burn_length = np.diff(schedule).sum() or _SETTINGS.new_arc_of_arc  # A leg may have no burn.
    for arc in np.flatnonzero(at_an_end if at_an_end.any() else faulty):
        first, last = s[arc, [0, -1]]
        half = min(
            _SETTINGS.new_arc_of_arc * (last - first), _SETTINGS.new_arc_of_burns * burn_length
        )
        edges += list(np.clip(places[arc] + np.array([-half, half]), first, last))
    return tidied(np.reshape(sorted(edges), (-1, 2))) if len(edges) > schedule.size else None
