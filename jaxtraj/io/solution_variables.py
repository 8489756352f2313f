"""The table of solutions that every result file holds, along the dimension `solution`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..explore.problem_record import record, restorer
from ..explore.solution_table import columns_of, solution_at
from ..flow.parameters import Layout, flatten
from ..solvers.solution import Solution
from ..status import Status
from ..waist import Problem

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


def solutions_dataset(solutions: Sequence[Solution], problem: Problem) -> xr.Dataset:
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
    return xr.Dataset(variables, attrs={"formulations": json.dumps(records)})


def read_solutions(dataset: xr.Dataset, source: Problem | None, folder: Path) -> list[Solution]:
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
