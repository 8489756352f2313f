"""Searches a batch of unrelated problems, and joins what was found into one `BatchResult`.

The `search` and `sweep` verbs call `search_many` with a table of problems, or *cases*. Each case is
first put in its *canonical form*, an equivalent problem in which numbers replace the names of
bodies, so that more cases share a *layout* (a structure without its numbers) and so compiled code.
Cases of one layout and with a like number of revolutions (*cycles*) form a class, and each class is
cut into *chunks*. A chunk can run on any thread or worker, and be saved in a checkpoint. Its short
flights go through the compiled solve (`compiled/passes.py`), and all that is left through one
`Search`. It returns *columns*: a dictionary of arrays with a row for each case.

A problem's *leaves* are its numbers as one vector. A case's result does not depend on its chunk.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtraj_kernels.threads import on_this_thread

from ..backends.base import Backend
from ..backends.freshness import refresh
from ..backends.parameters import Layout
from ..conditions.arcs.pattern import pattern_of, with_pattern
from ..conditions.formulations import description, formulated_like, formulations
from ..effort import out_of_time
from ..errors import InputError, SearchWarning, reported_as
from ..problem import MOST_CYCLES, Problem, warn_of_models
from ..problems.custom import OptimalControl
from ..problems.shared_planets import with_numbered_planets, with_one_window
from ..results.batch_result import BatchResult
from ..results.problem_table import ProblemTable
from ..results.solution_table import (
    Columns,
    certified_columns,
    columns_of,
    joined_columns,
    store_rows,
    unsolved,
)
from ..solvers.rows import chunks, take
from ..solvers.solution import Solution
from ..status import Status
from ..stopwatch import Stopwatch
from .batch import ProblemBatch, cycle_classes
from .case import Case, Group, shortfalls
from .compiled import passes
from .kinds import has_free_dates
from .options import MOST_ROWS, Options
from .parallel.checkpoint import digest
from .parallel.runner import Chunk
from .search import Search, can_share_threads
from .stages.escalation import MinimumTimeCheck
from .stages.first_pass import batch_counts, first_guesses


class _BatchSettings(NamedTuple):
    """The size of a chunk of cases, and the effort spent on each case."""

    # The first-pass guesses in one chunk: enough that Python's share of the time is small, and few
    # enough to show progress.
    guesses_per_chunk: int = 16384
    # With a time budget chunks are smaller by this factor, since the last one is left unfinished.
    budgeted_cut: int = 8
    # About the work, in guesses, of the first pass of a case with free dates, which starts from
    # seeds and not from blind guesses.
    seeded_work: int = 64
    # A later stage draws this many times the guesses of a case's first round, which are counted as
    # at least `least_first`. Larger values solve more hard cases, and spend longer on hopeless
    # ones.
    effort_factor: int = 8
    least_first: int = 8
    rows_at_once: int = 16384  # The cases that are scaled at once, so that memory stays flat.


_SETTINGS = _BatchSettings()


class _CaseClass(NamedTuple):
    """What the cases of one layout and class of cycles share. It is sent to each worker once."""

    canonical_form: Problem  # An example, whose layout rebuilds a case from its numbers.
    formulation: Problem  # The same example with each automatic choice made.
    cycles: float
    stated: list[Problem]  # An example of each layout in the table, as the user stated it.
    options: Options

    def batch(self, leaves: np.ndarray, backend: Backend) -> ProblemBatch:
        smoothing = self.options.smoothing
        return ProblemBatch(
            self.formulation, leaves, backend, smoothing, self.cycles, in_lanes=True
        )

    def chunk_size(self, options: Options) -> int:
        """Returns the number of cases in a chunk. `options` are those of the whole batch."""
        guesses = _SETTINGS.guesses_per_chunk * options.backend.breadth()
        if options.time_budget and not options.checkpoint:  # A resumed run needs the same chunks.
            guesses //= _SETTINGS.budgeted_cut
        problem = self.formulation
        usual = (
            _SETTINGS.seeded_work
            if has_free_dates(problem)
            else first_guesses(problem, self.cycles)
        )
        each = options.guesses or usual
        return max(min(options.chunk_size or guesses // each, MOST_ROWS // each), 1)


def _with_estimated_scales(table: ProblemTable) -> ProblemTable:
    """Returns the table with each `OptimalControl` problem formulated.

    Such a problem gains numbers as it is formulated, namely its estimated scales, and they must be
    in the table before its rows are cut into chunks.
    """
    if not any(isinstance(problem, OptimalControl) for problem in table.examples):
        return table
    problems = table.all_unnamed()
    scaled = (
        formulations(problem)[0] if isinstance(problem, OptimalControl) else problem
        for problem in problems
    )
    return ProblemTable.of(scaled, table.names)


def _canonical_forms(table: ProblemTable) -> ProblemTable:
    """Returns the table with each case in its canonical form, or the same table if that gains
    nothing.
    """
    examples = table.examples
    distinct = len(set(map(Layout.of, with_numbered_planets(examples)))) == len(examples)
    if distinct and all(example.canonical_form() is example for example in examples):
        return table
    canonical = [problem.canonical_form() for problem in table.all_unnamed()]
    return ProblemTable.of(with_numbered_planets(canonical))


def _classes(
    table: ProblemTable, place: Callable[[int], str]
) -> Iterator[tuple[Problem, float, np.ndarray]]:
    """Yields an example, the cycles and the table rows of each class of cases.

    A row that cannot be scaled raises `InputError`, under the name that `place` gives it.
    """
    for kind, (example, layout) in enumerate(zip(table.examples, table.layouts, strict=True)):
        rows = np.flatnonzero(table.kinds == kind)
        with reported_as(place(rows[0]), keep_inner=True):
            formulation = formulations(example)[0]
            blocks = (rows[part] for part in chunks(len(rows), _SETTINGS.rows_at_once))
            classes = np.concatenate(
                [cycle_classes(formulation, table.leaves[block, : layout.size]) for block in blocks]
            )
        unscalable = rows[np.isnan(classes)]
        if unscalable.size:
            fault = f"cannot be scaled, or needs over {MOST_CYCLES - 1:,} revolutions"
            cure = "check for a position at the centre, and the units of each value"
            raise InputError(place(unscalable[0]), f"{fault}; {cure}")
        for cycles in np.unique(classes):
            class_rows = rows[classes == cycles]
            yield table.unnamed(class_rows[0]), float(cycles), class_rows


def _search_chunk(
    leaves: np.ndarray, stated: tuple[np.ndarray, np.ndarray], end: float, alike: _CaseClass
) -> Columns:
    """Searches one chunk of cases, and returns its columns.

    `leaves` has the numbers of each case in canonical form, and `stated` has the kinds and the
    leaves of the same cases as the user stated them. `end` is the deadline as a `time.time`, since
    that is the only clock that hosts share.
    """
    options = dataclasses.replace(alike.options, deadline=end - time.time() + time.monotonic())
    if out_of_time(options.deadline):
        return _failed_rows(leaves, alike, Status.OUT_OF_TIME)
    originals = ProblemTable(alike.stated, *stated, ())
    batch = alike.batch(leaves, options.backend)
    everyone = np.arange(len(leaves))
    if not passes.suits(batch, options):
        return _through_stages(batch, _cases(leaves, originals, everyone, alike), options)

    settled = passes.settle(batch, options)
    parts = [_settled_columns(settled, alike.formulation)]
    if settled.ruled_out.size:
        failed = _failed_rows(leaves[settled.ruled_out], alike, Status.TOO_LITTLE_THRUST)
        failed["infeasible"][:], failed["guesses"][:] = True, 1
        parts.append(failed)
    ended = np.append(settled.members, settled.ruled_out)
    deferred = np.delete(everyone, ended)
    if deferred.size:
        cases = _cases(leaves, originals, deferred, alike)
        passes.hand_over(take(settled.reached, deferred), cases)
        options = dataclasses.replace(options, backend=options.backend.for_few())
        few = alike.batch(leaves[deferred], options.backend)
        parts.append(_through_stages(few, cases, options))
    return take(joined_columns(parts), np.append(ended, deferred).argsort())


class _RuledOut(NamedTuple):
    """The cases of a chunk that have too little thrust. `rows` are their places in the table."""

    rows: np.ndarray
    leaves: np.ndarray
    originals: ProblemTable
    alike: _CaseClass


def _least_durations(parts: list[_RuledOut], deadline: float) -> Iterator[tuple[int, float]]:
    """Yields the row of each case, and the duration of its fastest transfer or NaN."""
    for rows, leaves, originals, alike in parts:
        backend, stages = alike.options.backend.for_few(), (MinimumTimeCheck(),)
        options = dataclasses.replace(
            alike.options, backend=backend, stages=stages, deadline=deadline
        )
        cases = _cases(leaves, originals, np.arange(rows.size), alike)
        columns = _through_stages(alike.batch(leaves, backend), cases, options)
        yield from zip(rows.tolist(), columns["least_duration"].tolist(), strict=True)


def _cases(
    leaves: np.ndarray, originals: ProblemTable, rows: np.ndarray, alike: _CaseClass
) -> list[Case]:
    """Builds a `Case` for each of these rows of a chunk."""
    layout = Layout.of(alike.canonical_form)
    cases = []
    for row in rows:
        is_restated = originals.layouts[originals.kinds[row]] != layout
        stated = originals.unnamed(row) if is_restated else None
        cases.append(Case(layout.build(leaves[row]), stated=stated))
    return cases


def _through_stages(batch: ProblemBatch, cases: list[Case], options: Options) -> Columns:
    """Takes the cases, which are the members of `batch`, through the stages of a search."""
    first = batch_counts(batch, options.guesses).first
    effort = min(
        _SETTINGS.effort_factor * max(first, _SETTINGS.least_first), batch.usual_guesses // 2
    )
    with on_this_thread() if options.in_callback else contextlib.nullcontext():
        Search(Group(batch, cases), options, effort).drive()
    late = out_of_time(options.deadline)
    best = [
        case.solutions[0] if case.solutions else unsolved(batch.problem(row), _cause(case, late))
        for row, case in enumerate(cases)
    ]
    return _columns(cases, best, late)


def _settled_columns(settled: passes.Settled, formulation: Problem) -> Columns:
    """Returns the columns of the cases that the compiled solve settled."""
    # The notes of a case with nothing to report, which the solutions then overwrite in part.
    blank = _columns([Case(formulation)], [unsolved(formulation, Status.SUCCESS)], late=False)
    columns = take(blank, np.zeros(len(settled.members), int))
    guesses = np.asarray(settled.reached.guesses[settled.members], int)
    return columns | certified_columns(settled.solutions) | {"guesses": guesses}


def _blank_rows(example: Problem, count: int, cause: Status) -> Columns:
    """Returns the columns of `count` cases that failed by this `cause`, each with no duration."""
    row = _columns([Case(example)], [unsolved(example, cause)], cause == Status.OUT_OF_TIME)
    row["duration"] = np.full(1, np.nan)
    return {name: np.repeat(values, count, axis=0) for name, values in row.items()}


def _failed_rows(leaves: np.ndarray, alike: _CaseClass, cause: Status) -> Columns:
    """Returns the columns of cases that went through no stage."""
    columns = _blank_rows(alike.formulation, len(leaves), cause)
    durations = Layout.of(alike.formulation).build(leaves).fixed_duration()
    return columns if durations is None else columns | {"duration": np.array(durations, float)}


def _columns(cases: list[Case], best: list[Solution], late: bool) -> Columns:
    """Returns the columns that report `cases`. `best` has a solution or a placeholder for each.

    Two columns are internal. "formulated" names the coordinates and the pattern of arcs of each
    solution, and "cut_short" keeps an unfinished chunk out of a checkpoint.
    """
    durations = [one.duration if one.converged else one.problem.fixed_duration() for one in best]
    return columns_of(best) | {
        "duration": np.array(durations, float),
        "formulated": np.array(
            [f"{description(one.problem)}|{pattern_of(one.problem)}" for one in best]
        ),
        "guesses": np.array([case.guesses for case in cases]),
        **shortfalls(cases),
        "unsharpened_cost": np.array([case.lost and case.lost.cost for case in cases], float),
        "infeasible": np.array([case.infeasible for case in cases]),
        "cut_short": np.full(len(cases), late),
    }


def _cause(case: Case, late: bool) -> Status:
    """Returns the status that best explains why `case` has no solution."""
    if late and not (case.hopeless or case.out_of_reach):
        return Status.OUT_OF_TIME
    if case.rejected and not (case.caveat and case.smoothed):
        return Status((case.overdrawn or case.rejected[0]).status)
    if case.unsharpened or case.smoothed:
        return Status.NOT_SHARPENED
    if case.least_thrust is not None:
        return Status.TOO_LITTLE_THRUST
    return Status.STALLED


def _formulated(table: ProblemTable, words: list[str], which: np.ndarray) -> ProblemTable:
    """Returns the table with each case restated in the formulation that solved it.

    `words` are the distinct texts of the column "formulated", and `which` has an index into them
    for each case.
    """
    # Each distinct pair of a stated layout and a description becomes one kind of the new table.
    pairs, kinds = np.unique(table.kinds * len(words) + which, return_inverse=True)
    examples = []
    for kind, word in zip(*np.divmod(pairs, len(words)), strict=True):
        example = table.examples[kind]
        choices = {description(one): one for one in formulations(example.canonical_form())}
        chosen, _, pattern = words[word].partition("|")
        examples.append(with_pattern(formulated_like(example, choices[chosen]), pattern))
    return dataclasses.replace(table, examples=examples, kinds=kinds)


def _warn_of_lost(columns: Columns, table: ProblemTable) -> None:
    """Warns of solved cases in which a better root could not be continued to the exact control."""
    lost = np.isfinite(columns["unsharpened_cost"]) & (columns["status"] == Status.SUCCESS)
    if lost.any():
        which = f"In {lost.sum()} case(s), such as {table.names[lost.argmax()]!r:.60}"
        cure = "See `unsharpened_cost`, and search them with a smoothing such as 1e-4."
        message = (
            f"{which}, a smoothed control beats the solution but could not be sharpened. {cure}"
        )
        warnings.warn(message, SearchWarning, stacklevel=4)


def search_many(
    problem: Problem, table: ProblemTable, place: Callable[[int], str], options: Options
) -> BatchResult:
    """Searches every row of `table`, and returns the results in the order of the rows.

    `problem` stands for the batch in saved files, and `place` names a row in an error message.
    """
    stopwatch = Stopwatch()
    refresh(list(table.examples))
    options.runner.refresh_workers(list(table.examples))
    warn_of_models(table.extremes())
    table = _with_estimated_scales(table)
    table = dataclasses.replace(table, examples=with_one_window(table.examples))
    flown = table.as_flown()
    canonical = _canonical_forms(flown).as_flown()
    # Every row must be checked, however long that takes, and the search then needs some time.
    seconds_left = max(options.deadline - time.monotonic(), (options.time_budget or 0.0) / 2)
    end = time.time() + seconds_left
    nested = options.nested(
        guesses=options.guesses,
        escalate=options.escalate,
        time_budget=options.time_budget,
        in_callback=options.in_callback,
    )
    parts: list[tuple[_CaseClass, np.ndarray]] = []  # The class and the table rows of each chunk.
    for example, cycles, rows in _classes(canonical, place):
        alike = _CaseClass(example, formulations(example)[0], cycles, list(table.examples), nested)
        parts += [(alike, rows[part]) for part in chunks(len(rows), alike.chunk_size(options))]

    def chunk_of(alike: _CaseClass, rows: np.ndarray) -> Chunk:
        leaves = canonical.leaves[rows, : Layout.of(alike.canonical_form).size]
        run = functools.partial(_search_chunk, leaves, (table.kinds[rows], table.leaves[rows]), end)
        return Chunk(f"cases-{rows[0]}-{rows[-1]}-{rows.size}", run, alike)

    if options.checkpoint is not None:
        content = digest((list(flown.examples), flown.kinds, flown.leaves))
        task = {"verb": "batch", "cases": content, "escalate": options.escalate}
        options.open_checkpoint(problem, task, table.examples)
    side_by_side = all(can_share_threads(alike.canonical_form) for alike, _ in parts)
    side_by_side &= not options.in_callback
    # A chunk is made only when its turn comes, and is stored at once, so that memory stays flat.
    finished = options.runner.map(
        itertools.starmap(chunk_of, parts), len(parts) if side_by_side else 1
    )
    columns: Columns = {}
    descriptions: dict[str, int] = {}  # Each distinct text of the column "formulated", numbered.
    done = 0
    options.progress("cases", 0, len(table))
    for (_, rows), part in zip(parts, finished, strict=True):
        part.pop("cut_short", None)
        # A chunk that an earlier release left in a checkpoint lacks this column.
        part.setdefault("overdrawn_mass", np.full(rows.size, np.nan))
        texts, which = np.unique(part["formulated"], return_inverse=True)
        numbers = [descriptions.setdefault(str(text), len(descriptions)) for text in texts]
        store_rows(columns, len(table), rows, part | {"formulated": np.array(numbers)[which]})
        done += rows.size
        options.progress("cases", done, len(table))
    _warn_of_lost(columns, table)

    # A least duration takes a hundred times the work of the verdict, so it waits until it is read.
    ruled_out = []
    is_wanted = (columns["status"] == Status.TOO_LITTLE_THRUST) & np.isnan(
        columns["least_duration"]
    )
    for alike, rows in parts:
        if options.escalate and (rows := rows[is_wanted[rows]]).size:
            leaves = canonical.leaves[rows, : Layout.of(alike.canonical_form).size]
            originals = ProblemTable(alike.stated, table.kinds[rows], table.leaves[rows], ())
            ruled_out.append(_RuledOut(rows, leaves, originals, alike))
    if options.time_budget:  # No work may be left for after the budget.
        for row, duration in _least_durations(ruled_out, time.monotonic() + end - time.time()):
            columns["least_duration"][row] = duration
        ruled_out = []
    return BatchResult(
        problem=problem,
        seed=options.seed,
        backend=options.backend.name,
        seconds=stopwatch.read(),
        _problems=_formulated(table, list(descriptions), columns.pop("formulated")),
        _columns=columns,
        _more_durations=functools.partial(_least_durations, ruled_out, math.inf),
    )


def with_unread(found: BatchResult, names: Sequence[str]) -> BatchResult:
    """Returns `found` with more cases, `names`, which there was no time even to build.

    They are reported as out of time, and their problems' numbers are NaN.
    """
    table, count = found._problems, len(names)
    longer = ProblemTable(
        table.examples,
        np.append(table.kinds, np.zeros(count, int)),
        np.vstack([table.leaves, np.full((count, table.leaves.shape[1]), np.nan)]),
        [*table.names, *names],
    )
    late = _blank_rows(table.examples[0], count, Status.OUT_OF_TIME)
    columns = joined_columns([found._columns, late])
    return dataclasses.replace(found, _problems=longer, _columns=columns)
