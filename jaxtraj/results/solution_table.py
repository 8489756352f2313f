"""Solutions as columns of numbers, one row each, which is how they are stored and sent."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..flow.parameters import Layout, flatten
from ..problem import Problem
from ..solvers.solution import Solution
from ..solvers.verification import Verification
from ..status import Status
from .problem_record import record, restorer

if TYPE_CHECKING:
    import xarray as xr

Columns = dict[str, np.ndarray]

# These differ in length between solutions, so each is padded with NaN and has a count.
RAGGED = ("costates", "switch_times", "unknowns", "end")
_WHOLE = {"status": np.int8, "segments": np.int32}
_SCALARS = [
    field.name
    for field in dataclasses.fields(Solution)
    if field.name not in (*RAGGED, "problem", "verification")
]


def columns_of(solutions: Sequence[Solution]) -> Columns:
    columns = {
        name: np.array([getattr(one, name) for one in solutions], _WHOLE.get(name, float))
        for name in _SCALARS
    }
    for name in Verification._fields:
        values = [getattr(one.verification, name) for one in solutions]
        columns[f"verification_{name}"] = np.array(values, float)
    for name in RAGGED:
        rows = [np.ravel(getattr(one, name)) for one in solutions]
        counts = np.array([row.size for row in rows], np.int32)
        padded = np.full((len(rows), counts.max(initial=1)), np.nan)
        padded[np.arange(padded.shape[1]) < counts[:, None]] = np.concatenate([[], *rows])
        columns[name], columns[f"{name}_count"] = padded, counts
    rows_of_end = [len(one.end) if np.ndim(one.end) == 2 else 0 for one in solutions]
    return columns | {"end_rows": np.array(rows_of_end, np.int32)}


def solution_at(columns: Mapping[str, np.ndarray], row: int, problem: Problem) -> Solution:
    fields = {name: columns[name][row] for name in _SCALARS}
    fields |= {name: columns[name][row, : columns[f"{name}_count"][row]] for name in RAGGED}
    fields |= {"status": Status(fields["status"]), "segments": int(fields["segments"])}
    if columns["end_rows"][row]:
        fields["end"] = fields["end"].reshape(columns["end_rows"][row], -1)
    checks = (columns[f"verification_{name}"][row] for name in Verification._fields)
    return Solution(problem=problem, verification=Verification(*checks), **fields)


class Contents(NamedTuple):
    """Of a dataset. A variable is its dimensions, its values and perhaps its attributes."""

    variables: dict[str, Any]
    attrs: dict[str, object]
    solutions: Sequence[Solution] = ()


PREFIX = "solution_"
STATUS_FLAGS = {
    "flag_values": np.array(list(Status), np.int8),
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
_SI_UNITS = {
    "final_mass": "kg",
    "duration": "s",
    "mass_slope": "kg/s",
    "switch_times": "s",
    "verification_position_miss": "m",
    "verification_velocity_miss": "m/s",
}


def unit(si_unit: str | None, problem: Problem) -> dict[str, str]:
    """The attributes of a variable with this unit."""
    return {} if si_unit is None else {"units": "1" if problem.canonical else si_unit}


def solutions_dataset(solutions: Sequence[Solution], problem: Problem) -> Contents:
    """Each solution's problem is one of a few `formulations`, with numbers of its own."""
    layouts: dict[Layout, tuple[int, Any]] = {}
    numbers = [flatten(one.problem) for one in solutions]
    parameters = np.full((len(numbers), max(map(len, numbers), default=1)), np.nan)
    formulation = np.zeros(len(numbers), np.int32)
    for row, one in enumerate(solutions):
        layout = Layout.of(one.problem)
        formulation[row] = layouts.setdefault(layout, (len(layouts), one.problem))[0]
        parameters[row, : len(numbers[row])] = numbers[row]
    columns = columns_of(solutions) | {"formulation": formulation, "parameters": parameters}
    variables = {
        PREFIX + name: (
            ("solution", f"{name}_index")[: values.ndim],
            values,
            STATUS_FLAGS if name == "status" else unit(_SI_UNITS.get(name), problem),
        )
        for name, values in columns.items()
    }
    records = [record(kind.build(flatten(example))) for kind, (_, example) in layouts.items()]
    return Contents(variables, {"formulations": json.dumps(records)})


def read_solutions(dataset: "xr.Dataset", source: Problem | None, folder: Path) -> list[Solution]:
    records = json.loads(dataset.attrs["formulations"])
    makers = [restorer(entry, source, folder) for entry in records]
    columns = {
        str(name).removeprefix(PREFIX): variable.values
        for name, variable in dataset.data_vars.items()
        if variable.dims[:1] == ("solution",) and str(name).startswith(PREFIX)
    }
    solutions = []
    for row, index in enumerate(columns["formulation"]):
        problem = makers[index](columns["parameters"][row])
        solutions.append(solution_at(columns, row, problem))
    return solutions
