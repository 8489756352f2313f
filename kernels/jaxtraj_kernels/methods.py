"""Packs Runge-Kutta methods as data, so that one compiled kernel runs any of them.

A *program* is a Butcher tableau (a, b, c) as a flat list of doubles, without its zeros. It is kept
in the kernel's table of constants, and the loops that `stages` writes walk through it:

    program = count of stages, offset of the program for carried tangents, rows
    rows    = one for each stage after the first, then the weights b, the error, the rough error
    row     = the four numbers of `Head`, terms
    term    = stage j, its weight w_j, its nested weight sum_i w_i a_ij

The nested weight gives a second integral, such as a position straight from the accelerations. A
*tangent* is a solution of the variational equations. It is *carried* if its error does not affect
the steps, and its program can then omit stages or be of lower order.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from .graph import Graph
from .tableau import SHARED_STAGES, Tableau, dop853, fifth_order, verner9

PROGRAM_HEAD = 2  # The numbers in a program before its first row.
TERM_SIZE = 3  # The numbers in a term.
# Added to a whole number, this leaves that number in the low bits of the double. The kernel can
# then read an index from the table of doubles with no conversion.
WHOLE = 2.0**52

_Tolerance = TypeVar("_Tolerance", float, np.ndarray, Array)


class _MethodSettings(NamedTuple):
    """When Verner's pair takes the place of DOP853."""

    # Verner's pair takes 16 stages to DOP853's 12, and is ahead below this tolerance: see
    # docs/performance.md.
    high_order_tolerance: float = 1e-9
    # The same limit for a system with switches. Above it, a long step can hide a pair of them.
    high_order_tolerance_with_switches: float = 2e-10
    # With more output times than this, they cut the steps short and the stages would be wasted.
    most_outputs: int = 8


_SETTINGS = _MethodSettings()


class Head(enum.IntEnum):
    """The positions of the numbers with which a row begins."""

    LENGTH = 0  # The count of numbers in the whole row.
    STAGE = 1  # The stage of the state's method at which this stage lies.
    NODE = 2  # The fraction c of the step.
    LATEST = 3  # The weight of the stage just before, which is not among the terms.


def _row(
    weights: np.ndarray,
    stages: np.ndarray,
    node: float,
    latest: int | None = None,
    state_stage: int = 0,
) -> list[float]:
    """Pack one row of `weights` of the method whose matrix a is `stages`.

    `latest` is the stage whose weight goes in the head and not among the terms, if there is one.
    """
    nested = np.array([math.fsum(weights * column) for column in stages.T])
    nested[np.abs(nested) < 1e-13] = 0.0  # The order conditions make these exactly zero.
    if node == 1 and latest is None:
        # These must sum to 1/2, and a rounding error in that sum would bias every step alike.
        nested[0] += 0.5 - math.fsum(nested)
    used = [j for j in range(len(weights)) if j != latest and (weights[j] or nested[j])]
    # The kernel always reads one term, so an empty row gets a term of zero weight.
    terms = [x for j in used for x in (WHOLE + j, weights[j], nested[j])] or [WHOLE, 0.0, 0.0]
    last = 0.0 if latest is None else weights[latest]
    return [WHOLE + len(Head) + len(terms), WHOLE + state_stage, node, last, *terms]


def _rows(tableau: Tableau, places: Sequence[int]) -> list[float]:
    """Pack the rows of the first `len(places)` stages, and those of the weights and errors.

    Stage k lies at stage `places[k]` of the method that integrates the state.
    """
    stages, rows = tableau.stages, []
    for k in range(1, len(places)):
        rows += _row(stages[k], stages, tableau.nodes[k], k - 1, places[k])
    for weights, node in ((tableau.weights, 1.0), (tableau.error, 0.0), (tableau.rough_error, 0.0)):
        rows += _row(weights, stages, node)
    return rows


def _program(tableau: Tableau, tangents: tuple[Tableau, Sequence[int]] | None = None) -> np.ndarray:
    """Pack the program for the state, followed by the one for carried tangents.

    `tangents` gives those a method of their own, and the state's stages at which it lies.
    """
    count = len(tableau.nodes)
    state_rows = _rows(tableau, range(count))
    needed = int(np.flatnonzero(tableau.weights)[-1]) + 1  # Later stages serve only the error.
    tangent_tableau, places = tangents or (tableau, range(needed))
    carried = [WHOLE + len(places), WHOLE, *_rows(tangent_tableau, places)]
    return np.array([WHOLE + count, WHOLE + PROGRAM_HEAD + len(state_rows), *state_rows, *carried])


@functools.cache
def _usual_programs() -> list[np.ndarray]:
    """Return the programs of DOP853, DOP853 with fifth-order tangents, and Verner's pair."""
    rough = _program(dop853(), (fifth_order(), SHARED_STAGES))
    return [_program(dop853()), rough, _program(verner9())]


class MethodChoice(NamedTuple):
    """Where a kernel's table of constants has each program, and how to choose among them."""

    usual: int
    rough: int
    high: int
    threshold: float  # The tolerance under which the high order is used.
    most_stages: int

    @classmethod
    def of(cls, graph: Graph, only: Tableau | None, has_switches: bool) -> "MethodChoice":
        """Put the programs in a graph's table. A tableau `only` replaces all the usual methods."""
        threshold = _SETTINGS.high_order_tolerance
        if has_switches:
            threshold = _SETTINGS.high_order_tolerance_with_switches
        programs = _usual_programs() if only is None else [_program(only)] * 3
        usual, rough, high = map(graph.table_offset, programs)
        return cls(usual, rough, high, threshold, max(int(x[0] - WHOLE) for x in programs))

    def choose(
        self, tolerance: _Tolerance, outputs: int, rough: _Tolerance | bool = False
    ) -> _Tolerance:
        """Return the offset in the table of the program for each tolerance.

        `outputs` counts the output times, and `rough` allows fifth-order tangents. The choice must
        not depend on the rest of the batch, or a problem's result would.
        """
        # Products with conditions serve floats, NumPy arrays and traced JAX arrays alike.
        low = self.usual + (self.rough - self.usual) * rough
        gap = (self.high - low) * (outputs <= _SETTINGS.most_outputs)
        return low + gap * (tolerance < self.threshold)
