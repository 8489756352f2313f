"""The one shooter over legs and links: their conditions and Jacobian, for a batch in NumPy.

A flight in several arcs is a row of parts. A leg carries the state on. A link states conditions and
may replace the state: the departure has none before it, and the arrival leaves none after.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .newton import Evaluation

Rows = Float[np.ndarray, "members size"]
Slopes = Float[np.ndarray, "members size inputs"]


class Passage(NamedTuple):
    """What a part makes of its inputs, each with its Jacobian in them."""

    state: tuple[Rows, Slopes] | None = None  # None leaves the state as it was.
    conditions: tuple[Rows, Slopes] | None = None
    status: np.ndarray | int = 0


class Part(NamedTuple):
    """Its inputs are the state, then the unknowns at `columns`, then any earlier state."""

    apply: Callable[[Rows], Passage]
    columns: Sequence[int] | np.ndarray = ()
    earlier: int | None = None  # The index of a part whose incoming state it reads.
    rank: int = 0  # Conditions are listed by rank, and then in the order of the parts.


class Walk(NamedTuple):
    evaluation: Evaluation
    states: list[Rows]  # That which enters each part.
    tangents: list[Slopes]  # Their derivatives in the unknowns.


def continuity(columns: np.ndarray, rank: int = 0) -> Part:
    """The link of multiple shooting: the next leg starts from unknowns, which must be the state."""
    same = np.eye(len(columns))

    def apply(inputs: Rows) -> Passage:
        state, node = np.split(inputs, 2, axis=1)
        return Passage(
            (node, np.hstack([0 * same, same])[None]),
            (state - node, np.hstack([same, -same])[None]),
        )

    return Part(apply, columns, rank=rank)


@np.errstate(all="ignore")
def shoot(parts: Sequence[Part], unknowns: Rows, start: tuple[Rows, Slopes] | None = None) -> Walk:
    """`start` is a state and its tangents, in place of a departure. It may have further columns."""
    count = len(unknowns)
    state, tangents = start or (np.zeros((count, 0)), np.zeros((count, 0, unknowns.shape[1])))
    states, slopes, status, found = [], [], np.zeros(count, int), []
    for part in parts:
        states.append(state)
        slopes.append(tangents)
        columns, before = np.asarray(part.columns, int), tangents
        more = [] if part.earlier is None else [states[part.earlier]]
        size, passage = state.shape[1], part.apply(np.hstack([state, unknowns[:, columns], *more]))

        def chained(
            jacobian: Slopes, before: Slopes = before, size: int = size, part: Part = part
        ) -> Slopes:
            total, own = jacobian[..., :size] @ before, size + len(part.columns)
            total[..., np.asarray(part.columns, int)] += jacobian[..., size:own]
            return (
                total
                if part.earlier is None
                else total + jacobian[..., own:] @ slopes[part.earlier]
            )

        status = np.where(status, status, passage.status)
        if passage.conditions is not None:
            found.append((part.rank, passage.conditions[0], chained(passage.conditions[1])))
        if passage.state is not None:
            state, tangents = passage.state[0], chained(passage.state[1])
    _, *rows = zip(*sorted(found, key=lambda conditions: conditions[0]), strict=True)
    residual, jacobian = (np.concatenate(part, axis=1) for part in rows)
    return Walk(Evaluation(residual, jacobian, status), states, slopes)
