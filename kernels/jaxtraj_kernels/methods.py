"""Runge-Kutta methods as data, so that one compiled kernel runs any of them.

A program is its count of stages, the place of the program for carried tangents, and rows: one for
each stage after the first, then for the weights, the error and the rough error. A row is a `Head`
and its terms. A term is a stage, its weight, and its weight in a second integral.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import Graph
from .tableau import SHARED_STAGES, Tableau, dop853, fifth_order, verner9

PROGRAM_HEAD, TERM_SIZE = 2, 3
WHOLE = 2.0**52  # Added to a whole number, it leaves that in the low bits of the double.
# Verner's pair takes 16 stages to DOP853's 12, and is ahead below this: see docs/performance.md.
_HIGH_ORDER = 1e-9
_HIGH_ORDER_WITH_SWITCHES = 2e-10  # Above this its long steps can hide a pair of them.
_FEW_OUTPUTS = 8  # With more, the outputs cut the steps short, and stages would be wasted.


class Head(enum.IntEnum):
    LENGTH = 0  # Of the whole row.
    STAGE = 1  # The stage of the state at which this one lies.
    NODE = 2
    LATEST = 3  # The weight of the stage just before, which is not among the terms.


def _row(
    weights: np.ndarray, stages: np.ndarray, node: float, latest: int | None = None, at: int = 0
) -> list[float]:
    nested = np.array([math.fsum(weights * column) for column in stages.T])
    nested[np.abs(nested) < 1e-13] = 0.0  # The order conditions make these exactly zero.
    if node == 1 and latest is None:  # Rounding here would bias every step alike.
        nested[0] += 0.5 - math.fsum(nested)
    used = [j for j in range(len(weights)) if j != latest and (weights[j] or nested[j])]
    terms = [x for j in used for x in (WHOLE + j, weights[j], nested[j])] or [WHOLE, 0.0, 0.0]
    last = 0.0 if latest is None else weights[latest]
    return [WHOLE + len(Head) + len(terms), WHOLE + at, node, last, *terms]


def _rows(tableau: Tableau, places: Sequence[int]) -> list[float]:
    """For its first stages, which lie at these stages of the state."""
    stages, rows = tableau.stages, []
    for k in range(1, len(places)):
        rows += _row(stages[k], stages, tableau.nodes[k], k - 1, places[k])
    for weights, node in ((tableau.weights, 1.0), (tableau.error, 0.0), (tableau.rough_error, 0.0)):
        rows += _row(weights, stages, node)
    return rows


def _program(tableau: Tableau, tangents: tuple[Tableau, Sequence[int]] | None = None) -> np.ndarray:
    count = len(tableau.nodes)
    own = _rows(tableau, range(count))
    needed = int(np.flatnonzero(tableau.weights)[-1]) + 1  # Later stages serve only the error.
    other, places = tangents or (tableau, range(needed))
    carried = [WHOLE + len(places), WHOLE, *_rows(other, places)]
    return np.array([WHOLE + count, WHOLE + PROGRAM_HEAD + len(own), *own, *carried])


@functools.cache
def _usual_programs() -> list[np.ndarray]:
    rough = _program(dop853(), (fifth_order(), SHARED_STAGES))
    return [_program(dop853()), rough, _program(verner9())]


class Methods:
    """The programs in a graph's table: that of `only`, or else the usual ones."""

    def __init__(self, graph: Graph, only: Tableau | None, has_switches: bool) -> None:
        self._threshold = _HIGH_ORDER_WITH_SWITCHES if has_switches else _HIGH_ORDER
        programs = _usual_programs() if only is None else [_program(only)] * 3
        self._low, self._rough, self._high = map(graph.table_offset, programs)
        self.most_stages = max(int(program[0] - WHOLE) for program in programs)

    def choose(self, tolerance: Any, outputs: int, rough: Any = False) -> Any:
        """The place of the program for each tolerance. It must not depend on the batch."""
        low = self._low + (self._rough - self._low) * rough
        gap = (self._high - low) * (outputs <= _FEW_OUTPUTS)
        return low + gap * (tolerance < self._threshold)
