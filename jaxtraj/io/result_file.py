"""Results as NetCDF files. They are data: nothing in them is unpickled or evaluated."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..errors import InputError, require_float64
from ..explore.files import as_path, replacing, rescue
from ..explore.grid_results import ParetoFront, SweepResult
from ..explore.problem_record import Absent, record, restore
from ..explore.results import SearchResult
from ..flow.parameters import flatten
from ..flow.stopwatch import Seconds
from ..solvers.solution import Solution
from ..waist import Problem
from .result_kinds import KINDS
from .solution_variables import read_solutions, solutions_dataset

Result = SearchResult | ParetoFront | SweepResult | Solution

FORMAT = 2
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_EXPANSION = 100  # Files are written uncompressed, but a user may compress one.


def _dataset(result: Any) -> xr.Dataset:
    name = next((name for name, kind in KINDS.items() if isinstance(result, kind.result)), None)
    if name is None:
        advice = "give what search, pareto, sweep or solve returned"
        raise InputError("result", f"got {type(result).__name__}; {advice}")
    if name == "solution" and np.ndim(result.cost):
        raise InputError("result", "is a batch of solutions; save one at a time")
    own, solutions = KINDS[name].write(result)
    problem = result.problem
    table = solutions_dataset(solutions, problem)
    attrs = {
        "jaxtraj_format": FORMAT,
        "jaxtraj_version": __version__,
        "kind": name,
        "title": problem.name.replace("\0", " ").encode(errors="replace").decode(),
        "unit_system": "canonical" if problem.canonical else "SI",
        "problem": json.dumps(record(problem)),
    }
    if name != "solution":
        attrs |= {"seed": np.int64(result.seed), "backend": result.backend}
        attrs |= {"compile_seconds": result.seconds[0], "solve_seconds": result.seconds[1]}
    return (
        own.assign(table.data_vars)
        .drop_attrs(deep=False)
        .assign_attrs(attrs | own.attrs | table.attrs)
    )


def decoded_dataset(result: Result) -> xr.Dataset:
    return xr.decode_cf(_dataset(result), decode_timedelta=False)


def save_result(result: Result, path: str | os.PathLike[str], field: str = "path") -> None:
    dataset, content = _dataset(result), io.BytesIO()
    checksums = {
        name: {"fletcher32": True}
        for name, variable in dataset.variables.items()
        if variable.size and variable.dtype.kind != "U"
    }
    # HDF5 copes badly with a full disk, so it writes to memory.
    dataset.to_netcdf(content, engine="h5netcdf", encoding=checksums)  # type: ignore[call-overload]
    try:
        with replacing(path, field) as draft:
            draft.write_bytes(content.getbuffer())
    except InputError as error:
        kept = rescue(content.getvalue(), ".nc")
        if kept is None:
            raise
        fault = error.advice.rpartition("; ")[0]
        raise InputError(field, f"{fault}; the result is saved in {str(kept)!r} instead") from None


def _require_format(dataset: xr.Dataset, path: Path) -> None:
    version = dataset.attrs.get("jaxtraj_format")
    if not isinstance(version, int | np.integer):
        raise InputError("file", f"{str(path)!r} was not written by jaxtraj; name a result file")
    if not 1 <= version <= FORMAT:
        advice = f"is in format {version}, and this jaxtraj reads 1 to {FORMAT}; upgrade jaxtraj"
        raise InputError("file", f"{str(path)!r} {advice}")
    if dataset.nbytes > _MOST_EXPANSION * path.stat().st_size:
        raise ValueError("its arrays are far larger than the file")


def _result(dataset: xr.Dataset, source: Problem | None, folder: Path) -> Result:
    attrs = dataset.attrs
    problem = restore(json.loads(attrs["problem"]), source, folder)
    if not isinstance(problem, Problem | Absent):
        raise ValueError("it holds no problem")
    if source is not None and not np.array_equal(flatten(source), flatten(problem), equal_nan=True):
        raise InputError("problem", "has other numbers than the saved one; give the one solved")
    common: dict[str, Any] = {"problem": problem}
    if attrs["kind"] != "solution":
        common |= {"seed": int(attrs["seed"]), "backend": str(attrs["backend"])}
        common["seconds"] = Seconds(float(attrs["compile_seconds"]), float(attrs["solve_seconds"]))
    return KINDS[attrs["kind"]].read(dataset, read_solutions(dataset, source, folder), **common)


def load_result(path: str | os.PathLike[str], *, problem: Problem | None = None) -> Any:
    """The `SearchResult`, `ParetoFront`, `SweepResult` or `Solution` that was saved at `path`.

    A file holds no code. If the problem had functions or classes of your own, its numbers load
    without them, but to fly a solution again give the same `problem`.
    """
    require_float64()
    path = as_path(path, "file")
    if not isinstance(problem, Problem | None):
        raise InputError("problem", f"got {problem!r:.60}; give the problem that was solved")
    try:
        file = path.open("rb")
    except OSError as error:
        advice = f"cannot read {str(path)!r}: {error.strerror}; name a result file"
        raise InputError("file", advice) from None
    with file:
        if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
            advice = "is not a NetCDF-4 file; name one written by save or --output"
            raise InputError("file", f"{str(path)!r} {advice}")
        try:
            file.seek(0)
            options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
            with xr.open_dataset(file, engine="h5netcdf", **options) as dataset:
                _require_format(dataset, path)
                return _result(dataset.load(), problem, path.absolute().parent)
        except InputError:
            raise
        except Exception as error:  # Damage can surface as almost any error of HDF5 or xarray.
            reason = f"{type(error).__name__}: {error!s:.120}"
            advice = f"is truncated or damaged ({reason}); copy it again, or run again"
            raise InputError("file", f"{str(path)!r} {advice}") from error
