"""The *pattern* of an extremal: the sequence of arcs that it is asked to have.

An *arc* is a stretch with one control law and one set of active path constraints. It is flown as
one or more *legs*, each integrated from a start of its own, as in multiple shooting.
`collocation.arcs` chooses a pattern, and `ArcConditions` states the necessary conditions for it.

A problem holds its pattern as text, so that the pattern is saved and sent with the problem. Each
word is a leg, except the last, which is the arrival. A word has a letter for each scalar control, a
slash, and a letter for each path constraint:

    controls:     l  low bound    i  interior        h  high bound     s  singular
    constraints:  .  inactive     b  boundary arc    t  touch point at the start of the leg
                  B  boundary arc that opens with a jump of the costate

Goddard's rocket (full thrust, a singular arc, then a coast) is "h/ s/ l/ i/". A leading "~" means
that barriers replace the constraints. A transfer whose periapsis is held by a barrier needs no
legs, and its text has only the barrier's weight, as in "~0.0001". Nor does an approximation by a
piecewise-constant control, whose text is its number of steps, as in "#400".
"""

from typing import NamedTuple, Self, TypeVar

import numpy as np

from ...copies import with_fields
from ...problem import Problem
from ...problems.custom import OptimalControl
from ...problems.transfer import Transfer
from ...tracers import Floats, namespace

# The modes of a scalar control: at its lower bound, between its bounds with dH/du = 0, at its upper
# bound, or singular. LOW and HIGH also serve as signs in the minimum principle.
LOW, INTERIOR, HIGH, SINGULAR = -1, 0, 1, 2
MODE_NAMES = {LOW: "low", INTERIOR: "interior", HIGH: "high", SINGULAR: "singular"}
_MODES = "lihs"  # The letter of each mode, indexed by mode - LOW.
_CONSTRAINTS = ".btB"  # The letter of a constraint, indexed by active + 2 * jumps.
_BARRIER = "~"
_STEPS = "#"

Kind = TypeVar("Kind", bound=Problem)


class ArcPattern(NamedTuple):
    """A pattern as arrays, each with a row for every leg and a last row for the arrival."""

    modes: np.ndarray  # (legs + 1, scalar controls): LOW, INTERIOR, HIGH or SINGULAR.
    active: np.ndarray  # (legs + 1, constraints): whether the constraint is zero along the leg.
    # (legs + 1, constraints): whether the costate jumps along the constraint's gradient at the
    # start of the leg.
    jumps: np.ndarray
    barrier: bool = False  # Whether barriers replace the constraints and the bang-bang laws.

    def __str__(self) -> str:
        words = (
            "".join(_MODES[mode - LOW] for mode in modes)
            + "/"
            + "".join(_CONSTRAINTS[code] for code in codes)
            for modes, codes in zip(self.modes, self.active + 2 * self.jumps, strict=True)
        )
        prefix = _BARRIER if self.barrier else ""
        return prefix + " ".join(words)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads the text of a pattern that has legs. This is the inverse of `str`."""
        words = [word.split("/") for word in text.removeprefix(_BARRIER).split()]
        modes = np.array(
            [[_MODES.index(letter) + LOW for letter in word[0]] for word in words], int
        )
        codes = np.array(
            [[_CONSTRAINTS.index(letter) for letter in word[1]] for word in words], int
        )
        return cls(modes, codes % 2 > 0, codes > 1, text.startswith(_BARRIER))

    @property
    def firsts(self) -> np.ndarray:
        """The index of each arc's first leg. Other legs only cut an arc for multiple shooting."""
        return arc_starts(self.modes[:-1], self.active[:-1], self.jumps)


def junctions(modes: Floats, active: Floats, jumps: Floats) -> Floats:
    """Returns, for each leg after the first, whether it starts at a junction of two arcs.

    At a junction a control's mode changes, a constraint is entered or left, or the costate jumps.
    `modes` and `active` have a row for each leg, and `jumps` has the arrival's row too.
    """
    laws = namespace(modes).hstack([modes, active])
    return (laws[1:] != laws[:-1]).any(axis=1) | jumps[1:-1].any(axis=1)


def arc_starts(modes: np.ndarray, active: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Returns the indices of the first leg and of each leg that starts at a junction."""
    return np.flatnonzero(np.append(True, junctions(modes, active, jumps)))


def pattern_of(problem: Problem) -> str:
    """Returns the problem's pattern, which is empty if switching functions choose the arcs."""
    return problem.arc_pattern if isinstance(problem, Transfer | OptimalControl) else ""


def has_legs(problem: Problem) -> bool:
    """Returns whether the problem's pattern lists legs, and so needs `ArcConditions`."""
    return "/" in pattern_of(problem)


def barrier_pattern(weight: float) -> str:
    """Returns the text of a pattern with no legs, and a barrier of this weight."""
    return f"{_BARRIER}{weight:g}"


def barrier_weight(problem: Problem) -> float:
    """Returns the barrier's weight in a pattern that has no legs, and otherwise 0."""
    if has_legs(problem) or step_count(problem):
        return 0.0
    return float(pattern_of(problem).removeprefix(_BARRIER) or 0)


def stepped_pattern(count: int) -> str:
    """Returns the text that stands for a piecewise-constant control of `count` steps."""
    return f"{_STEPS}{count}"


def step_count(problem: Problem) -> int:
    """Returns the number of steps of a piecewise-constant control, and otherwise 0."""
    text = pattern_of(problem)
    return int(text.removeprefix(_STEPS)) if text.startswith(_STEPS) else 0


def with_pattern(problem: Kind, text: str) -> Kind:
    """Returns the problem with this pattern. No other code sets `arc_pattern`."""
    return problem if pattern_of(problem) == text else with_fields(problem, arc_pattern=text)
