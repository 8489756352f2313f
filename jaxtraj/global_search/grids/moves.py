"""The *moves*: ways to reach roots of the shooting function at the points of a grid.

Most moves continue a root from one point to its neighbour. `GridRoots` chooses the moves and runs
each as a chunk of work, perhaps on another host, so they take and return only arrays. A move's name
is part of the file names in a checkpoint.

Every move takes `family`, the batch that fixes the problems' structure and the solvers' limits. `x`
has a row of scaled unknowns for each input. `leaves`, `first` and `last` have a row of problem
numbers for each: those of its point, or of the points that it moves from and to. A move returns the
columns `row` (the input that each root came from), `x`, `cost` and `status`. Inputs that fail are
left out, and the status is SUCCESS unless the problem excludes the root.

A smoothed throttle widens the basin of a root, and *sharpening* is the continuation from there to
the smoothing that the user asked for, which is usually none.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...results.solution_table import Columns, columns_of
from ...solvers import presets
from ...solvers.continuation import StepControl, Track, arclength, natural
from ...solvers.newton import NewtonSettings
from ...solvers.sharpening import sharpen
from ..batch import ProblemBatch
from ..case import Case, Group
from ..options import Options
from ..search import Hopping, Search


class _MoveSettings(NamedTuple):
    """The effort of each move. Smaller and more steps cross more edges, but fail more slowly."""

    # The share of the usual smoothing that `leap` uses. More draws in guesses from farther away,
    # and leaves more to sharpen.
    leap_smoothing: float = 0.1
    most_carry_steps: int = 40
    smoothed_steps: StepControl = StepControl(least=0.05)
    # The lowest fraction is just under 0, so that a branch which turns back is stopped once it has
    # passed its starting point.
    fold_steps: StepControl = StepControl(first=0.1, least=1e-4, most=30, lowest_fraction=-1e-9)
    # A round of hops is the point's guesses over the divisor, and at least `least_hops`.
    hop_divisor: int = 8
    least_hops: int = 4
    # Hopping is brief. With no `lone_hits`, it is only for points that have several roots, since
    # only those are likely to have more. The count of guesses is set for each call.
    hopping: Hopping = Hopping(0, parents=4, rounds=3, idle_rounds=3, lone_hits=0)


_SETTINGS = _MoveSettings()


def _settled(family: ProblemBatch, x: np.ndarray, leaves: np.ndarray, rows: np.ndarray) -> Columns:
    """Converges `x` until the costs tell roots apart, and returns the columns of a move.

    `rows` has the input that each row of `x` came from, and so its row of `leaves`. The further
    column `start` has the row of `x` itself.
    """
    shooter, parameters = family.shooter, family.at(leaves[rows]).final_rows
    settings = presets.grid_point(family.cycles)
    roots = shooter.solve(x, parameters, settings)
    good = roots.converged
    flown = shooter.assess(roots.x[good], parameters[good], settings)
    return {
        "start": np.flatnonzero(good),
        "row": rows[good],
        "x": roots.x[good],
        "cost": flown.summary.cost,
        "status": flown.status,
    }


def _sharpened(batch: ProblemBatch, x: np.ndarray, rows: np.ndarray) -> Columns:
    """Sharpens and settles `x`, which are roots of the members `rows` at the batch's smoothing."""
    roots = sharpen(
        batch.shooter, x, batch.rows[rows], batch.cycles, goal=batch.goal, owners=rows, prune=True
    ).roots
    sharp = np.flatnonzero(roots.converged)
    found = _settled(batch, roots.x[sharp], batch.leaves, rows[sharp])
    return found | {"start": sharp[found["start"]]}


def _from_guesses(batch: ProblemBatch, x: np.ndarray, settings: NewtonSettings) -> Columns:
    """Solves from one guess for each member at the batch's smoothing, and sharpens the roots."""
    roots = batch.shooter.solve(x, batch.rows, settings)
    return _sharpened(batch, roots.x[roots.converged], np.flatnonzero(roots.converged))


def search_members(
    family: ProblemBatch,
    leaves: np.ndarray,
    firsts: np.ndarray,
    count: int,
    keep: int,
    options: Options,
) -> Columns:
    """Searches each point by multistart and basin hopping, and sharpens its best 2 `keep` roots.

    Each point gets `count` guesses, which start at its index in `firsts` of the quasi-random
    sequence. The further column `hits` counts the guesses that reached each root.
    """
    batch = family.at(leaves)
    cases = [Case(batch.problem(member), first, stream=-1) for member, first in enumerate(firsts)]
    group = Group(batch, cases)
    search, everyone = Search(group, options), group.everyone
    search.multistart(group, everyone, count)
    hops = max(count // _SETTINGS.hop_divisor, _SETTINGS.least_hops)
    search.hop(group, everyone, _SETTINGS.hopping._replace(guesses=hops))
    best = group.best(everyone, 2 * keep)
    found = _sharpened(batch, group.x[best], group.members[best])
    return found | {"hits": group.fresh_hits[best[found["start"]]]}


def descend(family: ProblemBatch, x: np.ndarray, leaves: np.ndarray) -> Columns:
    """Solves from rough guesses, through the smoothed problem."""
    return _from_guesses(family.at(leaves), x, presets.wide(family.cycles))


def carry(
    family: ProblemBatch,
    x: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    steps: tuple[float, float],
    slopes: np.ndarray | float = 0.0,
) -> Columns:
    """Follows each root's branch from `first` to `last`, by natural-parameter continuation.

    `steps` are the first step and the least, as fractions of the way. `slopes` predicts the change
    of `x` over the whole way.
    """
    settings, path = presets.sharpening(family.cycles), family.path(first, last)
    control = StepControl(*steps, most=_SETTINGS.most_carry_steps)
    track = natural(family.shooter, x, path, settings, control, slopes=slopes)
    return _settled(family, track.x[track.arrived], last, np.flatnonzero(track.arrived))


def leap(family: ProblemBatch, x: np.ndarray, first: np.ndarray, last: np.ndarray) -> Columns:
    """Solves directly at `last` from the roots at `first`, with slight smoothing, and sharpens.

    The smoothing is needed where the switching function is nearly flat, since Newton's method then
    converges to an exact root only from very near it.
    """
    slight = family.at(last).times_smoothing(_SETTINGS.leap_smoothing)
    return _from_guesses(slight, x, presets.from_neighbour(family.cycles))


def carry_smoothly(
    family: ProblemBatch, x: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Columns:
    """Smooths each root fully, continues it from `first` to `last`, and sharpens it there."""
    shooter, path = family.shooter, family.path(first, last, smoothing_share=1.0)
    roots = shooter.solve(x, family.at(first).rows, presets.wide(family.cycles))
    track = natural(
        shooter, roots.x, path, presets.corrector(family.cycles), _SETTINGS.smoothed_steps
    )
    return descend(family, track.x, last)


def _at_return(track: Track, row: int) -> np.ndarray:
    """Returns the unknowns at which a branch that turned back crossed the fraction 0.

    They are interpolated linearly between its last two steps.
    """
    visits = np.flatnonzero(track.visited_members == row)[-2:]
    (before, after), (above, below) = track.visited_x[visits], track.visited_fractions[visits]
    return before + (after - before) * above / (above - below)


def round_folds(
    family: ProblemBatch, x: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Columns:
    """Follows each branch by pseudo-arclength continuation, which can pass a fold (turning point).

    A branch either arrives at `last`, or turns back and gives another root at `first`. The `row` of
    such a root is its input plus len(x).
    """
    track = arclength(
        family.shooter,
        x,
        family.path(first, last),
        presets.corrector(family.cycles),
        _SETTINGS.fold_steps,
    )
    arrived = np.flatnonzero(track.arrived)
    returned = np.flatnonzero(track.fraction <= _SETTINGS.fold_steps.lowest_fraction)
    ends = np.vstack([track.x[arrived], *(_at_return(track, int(row)) for row in returned)])
    return _settled(family, ends, np.vstack([last, first]), np.append(arrived, returned + len(x)))


def verify(family: ProblemBatch, x: np.ndarray, leaves: np.ndarray) -> Columns:
    """Polishes the roots, and verifies them by a second integration in the native kernel.

    Unlike the other moves, it returns the columns of a table of solutions, with a row for each
    input.
    """
    batch = dataclasses.replace(family.at(leaves), in_lanes=True)
    members = np.arange(len(x))
    return columns_of(batch.certify(batch.polish(x, members), members, batch.final_rows))
