"""Lists the bang, singular and boundary arcs of a solution, for `Solution.arcs`.

There are two cases. Usually the switching functions choose the control during the flight, and the
arcs are recovered by sampling the control between the switch times. A problem with singular arcs or
path constraints may instead be solved on a prescribed *pattern* of arcs (`ArcPattern`), each flown
as one or more *legs*, and its arcs are then read from that pattern. The *mode* of a scalar control
is LOW, HIGH, SINGULAR or INTERIOR. Times are since departure, in the user's units.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..conditions.arcs.pattern import (
    HIGH,
    INTERIOR,
    LOW,
    MODE_NAMES,
    SINGULAR,
    ArcPattern,
    has_legs,
    pattern_of,
    step_count,
)
from .family import reduced

if TYPE_CHECKING:
    from .solution import Solution


class _ArcSettings(NamedTuple):
    # A control within this fraction of its range from a bound counts as on the bound. A larger
    # value would report the arcs of a slightly smoothed control as bang arcs.
    on_bound: float = 1e-12


_SETTINGS = _ArcSettings()


class Arc(NamedTuple):
    """A stretch of a solution with one control law, or a touch point, which has no length.

    `kind` is "boundary" if a path constraint is active, or else "singular" if a control is, "bang"
    if all scalar controls are on bounds, and otherwise "regular"; or "touch". `controls` has "low",
    "high", "singular" or "interior" for each scalar, and `constraints` the indices of those active.
    """

    kind: str
    start: float
    end: float
    controls: tuple[str, ...]
    constraints: tuple[int, ...]


def _arc(start: float, end: float, modes: np.ndarray, active: np.ndarray) -> Arc:
    """Classifies an arc, from the mode of each control and a flag for each path constraint."""
    if active.any():
        kind = "boundary"
    elif SINGULAR in modes:
        kind = "singular"
    elif modes.size and INTERIOR not in modes:
        kind = "bang"
    else:
        kind = "regular"
    names = tuple(MODE_NAMES[mode] for mode in modes)
    return Arc(kind, start, end, names, tuple(np.flatnonzero(active).tolist()))


def _flown_modes(solution: "Solution", times: np.ndarray) -> np.ndarray:
    """The mode of each scalar control at each time, (times, controls), read from the trajectory."""
    flight = solution.trajectory(times)
    bounds = solution.problem.control_bounds
    if bounds is not None:
        low, high = np.asarray(bounds)
        fractions = (flight.control[:, : low.size] - low) / (high - low)
    elif np.isfinite(flight.throttle).all():
        fractions = flight.throttle[:, None]
    else:  # The problem has no bounded scalar control.
        fractions = np.zeros((len(times), 0))
    on_bounds = [fractions < _SETTINGS.on_bound, fractions > 1 - _SETTINGS.on_bound]
    return np.select(on_bounds, [LOW, HIGH], INTERIOR)


def _arcs_of_pattern(
    solution: "Solution", pattern: ArcPattern, switches: np.ndarray
) -> Iterator[Arc]:
    """The arcs and touch points of a solution that was found on a prescribed pattern.

    A touch point is where the costate jumps for a constraint that is not active on the next arc.
    """
    firsts = pattern.firsts  # The index of the first leg of each arc.
    duration = float(solution.duration)
    if switches.size != firsts.size - 1:
        # The switch times include corners of the dynamics, so read the junctions from the legs.
        clock = reduced(solution.problem)[0].clock
        switches = np.array([clock(z[0], z) for z in solution.end[firsts[1:] - 1]])
    # The pattern's last row, -1, is the arrival. It has no length, but may be a touch point.
    edges = [0.0, *switches.tolist(), duration, duration]
    for leg, (start, end) in zip([*firsts, -1], itertools.pairwise(edges), strict=True):
        if touched := np.flatnonzero(pattern.jumps[leg] & ~pattern.active[leg]).tolist():
            yield Arc("touch", start, start, (), tuple(touched))
        if leg >= 0:
            yield _arc(start, end, pattern.modes[leg], pattern.active[leg])


def arc_edges(switches: np.ndarray, duration: float) -> np.ndarray:
    """The two ends of a flight, with the switch times that lie between them, in order."""
    return np.unique([0.0, *switches[(switches > 0) & (switches < duration)], duration])


def arcs_of(solution: "Solution") -> tuple[Arc, ...]:
    """The arcs and touch points of one converged solution, in order of time."""
    if step_count(solution.problem):  # An approximation obeys no control law.
        return ()
    switches, duration = np.asarray(solution.switch_times), float(solution.duration)
    if has_legs(solution.problem):
        pattern = ArcPattern.parse(pattern_of(solution.problem))
        return tuple(_arcs_of_pattern(solution, pattern, switches[np.isfinite(switches)]))
    arcs: list[Arc] = []
    edges = arc_edges(switches, duration)
    modes = _flown_modes(solution, (edges[1:] + edges[:-1]) / 2)
    for (start, end), arc_modes in zip(itertools.pairwise(edges.tolist()), modes, strict=True):
        arc = _arc(start, end, arc_modes, np.zeros(0))
        # A corner of the dynamics is a switch that changes no control law, so merge across it.
        if arcs and arc_modes.size and arcs[-1].controls == arc.controls:
            arc = arc._replace(start=arcs.pop().start)
        arcs.append(arc)
    return tuple(arcs)
