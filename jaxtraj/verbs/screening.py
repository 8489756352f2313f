"""A sweep whose `arrival` runs over bodies. They are unrelated, so it is a batched search."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..explore.batch_search import batch_search
from ..explore.grid import Grid, member, require_few_points
from ..explore.options import Options
from ..explore.whole_search import Request
from ..problem import Problem
from ..problems.boundaries import Body, Boundary
from ..problems.catalog import Catalog
from ..problems.relative import moved_to
from ..problems.transfer import Transfer
from ..results.grid_results import SweepResult, titled
from ..results.problem_table import ProblemTable


def _named(given: Any, most_each: int) -> list[tuple[str, Boundary]]:
    if not isinstance(given, Catalog | Mapping | Sequence | np.ndarray) or isinstance(given, str):
        advice = "give a catalogue from load_bodies, a list of planets, or a dict of boundaries"
        raise InputError("arrival", f"got {given!r:.60}; {advice}")
    if not len(given):
        raise InputError("arrival", "is empty; give at least one body")
    require_few_points(len(given) * most_each, "arrival")
    pairs = given.items() if isinstance(given, Catalog | Mapping) else enumerate(given)
    targets = []
    for key, place in pairs:
        try:
            body = place if isinstance(place, Boundary) else Body(place)
        except InputError as error:
            raise InputError("arrival", error.advice) from None
        named = isinstance(body, Body) and not isinstance(given, Mapping)
        targets.append((body.name if named else str(key), body))  # type: ignore[attr-defined]
    return targets


def screen(
    problem: Problem,
    bodies: object,
    axes: dict[str, np.ndarray],
    options: Options,
    checkpoint: object,
) -> SweepResult:
    if not isinstance(problem, Transfer):
        raise InputError("arrival", "is an end of a Transfer; give one, or omit the bodies")
    grid = Grid(axes)
    targets = _named(bodies, grid.size)
    members: list[Any] = [member(problem, grid, point) for point in range(grid.size)]

    def place(row: int) -> str:
        return f"arrival {targets[row // grid.size][0]!r:.60}"

    def case(row: int) -> Problem:
        (_, body), own = targets[row // grid.size], members[row % grid.size]
        try:
            return own.replace(arrival=moved_to(own.arrival, body))
        except InputError as error:
            raise InputError(f"{place(row)}, {error.field}", error.advice) from None

    table = ProblemTable.of(map(case, range(len(targets) * grid.size)))
    names = [name for name, _ in targets]
    table = dataclasses.replace(table, names=[titled(problem, n) for n in names for _ in members])
    found = batch_search(problem, table, place, options, Request(checkpoint=checkpoint))
    solutions = np.empty(len(found), object)
    for row, one in enumerate(found.solutions):
        solutions[row] = one
    order = (np.searchsorted(grid.axes[name], values) for name, values in axes.items())
    shape, as_given = (len(targets), *grid.shape), np.ix_(np.arange(len(targets)), *order)
    return SweepResult(
        problem=problem,
        axes={"arrival": np.array(names, object)} | axes,
        status=found.status.reshape(shape)[as_given],
        solutions=solutions.reshape(shape)[as_given],
        minimum_duration=found.minimum_duration.reshape(shape)[as_given],
        seed=found.seed,
        backend=found.backend,
        seconds=found.seconds,
    )
