"""Searches of many cases, for people and as JSON."""

import math
from typing import TYPE_CHECKING

from .reports import print_heading, print_seconds
from .terminal import print_table, printable

if TYPE_CHECKING:
    from ..results.batch_result import BatchResult

_MOST_ROWS = 30


def batch_json(found: "BatchResult") -> dict[str, object]:
    columns = found._table()
    cases = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"cases": cases, "seconds": found.seconds, "backend": found.backend, "seed": found.seed}


def print_batch(found: "BatchResult") -> None:
    problem, status, causes, names = found.problem, found.status, found.causes, found.names
    print_heading(found)
    has_mass = not found or math.isfinite(found.best.final_mass)
    values, durations = found.final_mass if has_mass else found.cost, found.duration
    form = "{:.4f} kg" if has_mass and not problem.canonical else "{:.10g}"
    rows = [
        [
            printable(names[row]),
            status[row].replace("_", " ") if causes[row] else form.format(values[row]),
            problem.format_time(durations[row]) if math.isfinite(durations[row]) else "",
        ]
        for row in range(min(len(found), _MOST_ROWS))
    ]
    print_table(["case", "final mass" if has_mass else "cost", "duration"], rows)
    if len(found) > _MOST_ROWS:
        print(f"and {len(found) - _MOST_ROWS} more, which --json and --output give")
    print(f"\n{found.converged.sum()} of {len(found)} cases converged and passed verification")
    for cause in sorted(set(causes) - {""}):
        first = printable(names[causes.index(cause)])
        print(f"{causes.count(cause)} unsolved, such as {first}, which {cause}")
    print_seconds(found.seconds, found.backend)
