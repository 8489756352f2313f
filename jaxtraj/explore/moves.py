"""The ways to reach roots in a family. Each is one chunk of work, with arrays in and out.

A move returns `row`, which of its inputs each root came from, and the root's `x`, `cost` and
`status`. That is SUCCESS unless the problem excludes the root.
"""

from collections.abc import Iterable

import numpy as np
from jax import Array

from ..flow.parameters import Layout
from ..solvers import efforts
from ..solvers.base import Solver
from ..solvers.continuation import Track, arclength, natural
from ..solvers.least_squares import Effort, Roots
from ..solvers.sharpening import PATIENT_SHARES, by_rungs, sharpen
from ..solvers.solution import certify
from ..waist import BoundaryValueProblem
from .checkpoint import Columns
from .merging import first_of_each, group
from .sampling import quasi_random
from .sheet import GridFamily
from .solution_table import columns_of
from .trials import Attempt, neighbour_of

_HOP_ROUNDS, _HOP_PARENTS = 3, 4
_FOLD_STEPS = 30


def _settled(family: GridFamily, rows: np.ndarray, x: np.ndarray, leaves: np.ndarray) -> Columns:
    """Roots exact enough that their costs tell them apart."""
    shooter, parameters = family.shooter, family.parameters(leaves[rows])
    effort = efforts.corrector(family.cycles)._replace(
        target=1e-9, acceptable=2e-7, tolerance=1e-12
    )
    roots = shooter.solve(x, parameters, effort)
    good = roots.converged
    flown = shooter.assess(roots.x[good], parameters[good], effort)
    return {
        "row": rows[good],
        "x": roots.x[good],
        "cost": flown.summary.cost,
        "status": flown.status,
    }


def _sharpened(family: GridFamily, rows: np.ndarray, x: np.ndarray, leaves: np.ndarray) -> Columns:
    parameters = family.parameters(leaves[rows], smoothed=True)
    roots, _ = sharpen(family.shooter, x, parameters, family.cycles, goal=family.goal)
    return _settled(family, rows[roots.converged], roots.x[roots.converged], leaves)


def _widely(
    family: GridFamily, guesses: np.ndarray, parameters: np.ndarray, solver: Solver | None = None
) -> Roots:
    shooter, effort = family.shooter, efforts.wide(family.cycles)
    if solver is None or not len(guesses):
        return shooter.solve(guesses, parameters, effort)
    return solver.roots(shooter, guesses, parameters, effort)


def _draw(problem: BoundaryValueProblem, uniform: Array) -> Array:
    return next(iter(problem.samplers().values()))(uniform)


def _best_distinct(rows: np.ndarray, signatures: np.ndarray, keep: int) -> np.ndarray:
    """The indices of the `keep` best distinct roots of each row, in order."""
    firsts = first_of_each(group(np.column_stack([rows, signatures])))
    rank = np.arange(firsts.size) - np.searchsorted(rows[firsts], rows[firsts])
    return firsts[rank < keep]


def search_members(
    family: GridFamily, leaves: np.ndarray, firsts: np.ndarray, count: int, seed: int, keep: int
) -> Columns:
    """`count` guesses for each member in one batch, numbered from `firsts`, and then hops."""
    attempt, shooter = Attempt.of(family.formulation, family.backend), family.shooter
    parameters, effort = family.parameters(leaves, smoothed=True), efforts.wide(family.cycles)
    dimension = attempt.reduction.guess_dimension
    rows, each = np.repeat(np.arange(len(leaves)), count), np.tile(np.arange(count), len(leaves))
    uniform = quasi_random(seed, 0, firsts[rows] + each, dimension)
    guesses = shooter.apply(_draw, parameters[rows], uniform)
    solver = attempt.blind_solver
    best: list[np.ndarray] = []
    for stream in range(1, _HOP_ROUNDS + 2):
        roots = _widely(family, guesses, parameters[rows], solver)
        rows, x = rows[roots.converged], roots.x[roots.converged]
        flown = shooter.assess(x, parameters[rows], effort)
        found = [column[flown.status == 0] for column in (rows, x, flown.signature)]
        found = [np.concatenate(pair) for pair in zip(best, found, strict=True)] if best else found
        best = [column[_best_distinct(found[0], found[2], 2 * keep)] for column in found]
        # Only a member with several roots is likely to have more.
        members, starts, sizes = np.unique(best[0], return_index=True, return_counts=True)
        members, starts, sizes = (column[sizes > 1] for column in (members, starts, sizes))
        if stream > _HOP_ROUNDS or not members.size:
            break
        each = np.arange(max(count // 8, _HOP_PARENTS))
        parents = (starts[:, None] + each % np.minimum(sizes, _HOP_PARENTS)[:, None]).ravel()
        rows, solver = best[0][parents], None
        uniform = quasi_random(seed, stream, (firsts[members, None] + each).ravel(), dimension)
        guesses = shooter.apply(neighbour_of, parameters[rows], best[1][parents], uniform)
    return _sharpened(family, best[0], best[1], leaves)


def descend(family: GridFamily, x: np.ndarray, leaves: np.ndarray) -> Columns:
    """From rough guesses, through the smoothed problem."""
    parameters = family.parameters(leaves, smoothed=True)
    roots = _widely(family, x, parameters)
    return _sharpened(family, np.flatnonzero(roots.converged), roots.x[roots.converged], leaves)


def carry(
    family: GridFamily,
    x: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    steps: tuple[float, float],
) -> Columns:
    """Along the branch, from the members `first` to `last`. `steps` are the first and the least."""
    effort, path = efforts.corrector(family.cycles), family.path(first, last)
    track = natural(
        family.shooter, x, path, effort, first_step=steps[0], least_step=steps[1], most_steps=40
    )
    return _settled(family, np.flatnonzero(track.arrived), track.x[track.arrived], last)


def _by_rungs(
    family: GridFamily, x: np.ndarray, leaves: np.ndarray, shares: Iterable[float], effort: Effort
) -> Columns:
    exact, usual = family.parameters(leaves), family.parameters(leaves, smoothed=True)
    rows, x = by_rungs(family.shooter, x, usual, exact, shares, effort)
    return _settled(family, rows, x, leaves)


def leap(family: GridFamily, x: np.ndarray, first: np.ndarray, last: np.ndarray) -> Columns:
    """Straight to `last`, with slight smoothing.

    Where the switching function is nearly flat, an exact root draws in only what is very near it.
    """
    effort = efforts.corrector(family.cycles)._replace(
        target=1e-5, iterations=40, damping=1e-2, patience=12, progress=0.9
    )
    return _by_rungs(family, x, last, (1e-2, 2e-3, 3e-4), effort)


def carry_smoothly(
    family: GridFamily, x: np.ndarray, first: np.ndarray, last: np.ndarray
) -> Columns:
    """Fully smoothed, then sharpened with the patience that a nearly singular arc needs."""
    shooter, path = family.shooter, family.path(first, last, smoothed=True)
    roots = _widely(family, x, path(np.arange(len(x)), np.zeros(len(x))))
    track = natural(shooter, roots.x, path, efforts.corrector(family.cycles), least_step=0.05)
    return _by_rungs(family, track.x, last, PATIENT_SHARES, efforts.patient(family.cycles))


def _at_return(track: Track, row: int) -> np.ndarray:
    """Where a member that turned back crossed fraction 0."""
    visits = np.flatnonzero(track.visited_members == row)[-2:]
    (before, after), (above, below) = track.visited_x[visits], track.visited_fractions[visits]
    return before + (after - before) * above / (above - below)


def round_folds(family: GridFamily, x: np.ndarray, first: np.ndarray, last: np.ndarray) -> Columns:
    """By arclength to `last`, or round a fold and back to `first`, which adds len(x) to `row`."""
    track = arclength(
        family.shooter,
        x,
        family.path(first, last),
        efforts.corrector(family.cycles),
        first_step=0.1,
        least_step=1e-4,
        most_steps=_FOLD_STEPS,
        lowest_fraction=-1e-9,
    )
    arrived, returned = np.flatnonzero(track.arrived), np.flatnonzero(track.fraction <= -1e-9)
    ends = np.vstack([track.x[arrived], *(_at_return(track, int(row)) for row in returned)])
    return _settled(family, np.append(arrived, returned + len(x)), ends, np.vstack([last, first]))


def verify(family: GridFamily, x: np.ndarray, leaves: np.ndarray) -> Columns:
    """Polishes and certifies. Unlike the moves, it returns the columns of a solution table."""
    shooter, parameters = family.shooter, family.parameters(leaves)
    roots = shooter.solve(x, parameters, efforts.polish(family.cycles))
    problems = [Layout.of(family.formulation).build(row) for row in leaves]
    return columns_of(certify(problems, shooter, roots, parameters, family.cycles))
