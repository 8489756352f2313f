"""Writes a result as a NetCDF file. `io.result_file` reads one."""

import abc
import html
import io
import json
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from .. import __version__
from ..errors import InputError
from ..files import replacing, rescue
from ..problem import Problem
from ..solvers.solution import Solution
from .problem_record import record
from .solution_table import Contents, Table, label_of, table_dataset, table_of

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT = 2


class Saveable(abc.ABC):
    """A result has a `problem`, `seed`, `backend` and `seconds`, beside its own contents."""

    _KIND: ClassVar[str]

    @abc.abstractmethod
    def _contents(self) -> Contents: ...

    @classmethod
    @abc.abstractmethod
    def _from_dataset(
        cls, dataset: "xarray.Dataset", table: Table, **common: object
    ) -> "Saveable": ...

    @abc.abstractmethod
    def _table(self) -> dict[str, Any]: ...

    def _stated_problems(self) -> Iterable[Problem]:
        """One of each kind that it holds."""
        return [cast(Any, self).problem]

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each solution, point or case, in the problem's units."""
        import pandas

        table, mark = pandas.DataFrame(self._table()), cast(Any, self).problem.approximation
        if mark:
            table = table.assign(approximation=mark)
        if "ephemeris" not in table and (ephemeris := ephemeris_behind(self)):
            table = table.assign(ephemeris=ephemeris)
        return table

    def _repr_html_(self) -> str:
        rows = self.to_dataframe().to_html(max_rows=20, na_rep="", notebook=True)
        # MathJax would typeset a name that holds dollar signs.
        title = f"<p>{html.escape(repr(self))}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{rows}</div>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file at `path`, whole or not at all, that `load_result` reads back."""
        save_result(self, path)

    def to_xarray(self) -> "xarray.Dataset":
        """The labelled arrays that `save` writes, with epochs as dates."""
        import xarray

        return xarray.decode_cf(_dataset(self), decode_timedelta=False)


def ephemeris_behind(result: Saveable | Solution) -> str:
    """The names of the ephemerides that its problems use. It is empty if there are none."""
    problems = [result.problem] if isinstance(result, Solution) else result._stated_problems()
    names = (name for problem in problems for name in problem.ephemerides())
    return " and ".join(dict.fromkeys(names))


def tally(status: np.ndarray) -> str:
    names, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))


def _dataset(result: object) -> "xarray.Dataset":
    import xarray

    if not isinstance(result, Saveable | Solution):
        advice = "give what search, pareto, sweep or solve returned"
        raise InputError("result", f"got {type(result).__name__}; {advice}")
    alone, run = isinstance(result, Solution), cast(Any, result)
    if alone and np.ndim(run.cost):
        raise InputError("result", "is a batch of solutions; save one at a time")
    own, problem = Contents({}, {}, table_of([run])) if alone else run._contents(), run.problem
    table = table_dataset(own.table, problem)
    attrs = {
        "jaxtraj_format": FORMAT,
        "jaxtraj_version": __version__,
        "kind": "solution" if alone else run._KIND,
        "title": label_of(problem.name),
        "unit_system": "canonical" if problem.canonical else "SI",
        "problem": json.dumps(record(problem)),
    }
    attrs |= {"approximation": problem.approximation} if problem.approximation else {}
    if ephemeris := ephemeris_behind(result):
        attrs["ephemeris"] = label_of(ephemeris)
    if not alone:
        attrs |= {"seed": np.int64(run.seed), "backend": run.backend}
        attrs |= {"compile_seconds": run.seconds[0], "solve_seconds": run.seconds[1]}
    return xarray.Dataset(own.variables | table.variables, attrs=attrs | own.attrs | table.attrs)


def save_result(
    result: Saveable | Solution, path: str | os.PathLike[str], field: str = "path"
) -> None:
    dataset, content = _dataset(result), io.BytesIO()
    checksums = {
        name: {"fletcher32": True}
        for name, variable in dataset.variables.items()
        if variable.size and variable.dtype.kind not in "UO"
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
