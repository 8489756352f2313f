"""The `search` verb."""

import math
import os
import time
from typing import Any

import numpy as np

from ..errors import InputError, choice, whole_number
from ..flow.stopwatch import Stopwatch
from ..solvers.base import Solver, require_solver
from ..solvers.solution import Solution
from ..status import Status
from ..units import numbers, quantity
from ..waist import Problem
from .advice import advice_for, is_infeasible
from .chunks import Progress, Tally, default_chunk_size, run_pass
from .options import MOST_GUESSES, Options
from .results import Outcomes, SearchResult
from .strategy import Hunt, describe
from .trials import Attempt, Pass, UserSampler

_ESCALATION_SECONDS = 120.0


def _first_pass(
    attempt: Attempt, guesses: Any, sampler: Any, solver: Solver | None, seed: int
) -> tuple[Pass, tuple[int, ...]]:
    """The pass, and the shape of its guesses."""
    if sampler is None:
        sampler = attempt.samplers[0]
    elif not callable(sampler):
        names = {name.lower(): name for name in attempt.samplers}
        sampler = names[choice(sampler, names, "sampler")]
    if guesses is None or np.isscalar(guesses):
        usual = solver.usual_guesses if solver else None
        usual = usual or attempt.usual_guesses
        count = whole_number(usual if guesses is None else guesses, "guesses", 1, MOST_GUESSES)
        return Pass(attempt, count, seed, sampler, solver=solver), (count,)
    if callable(sampler):
        raise InputError("sampler", "cannot be used with an array of guesses; give a count")
    width = attempt.reduction.unknown_count
    try:
        given = np.atleast_2d(numbers(guesses, "number", "guesses"))
    except (TypeError, ValueError):
        raise InputError("guesses", "give a count, or an array of numbers") from None
    if not given.size or given.shape[-1] > width:
        raise InputError("guesses", f"has shape {given.shape}; give rows of {width} unknowns")
    rows = given.reshape(-1, given.shape[-1])
    return Pass(attempt, len(rows), seed, sampler, rows, solver), given.shape[:-1]


def _outcomes(hunt: Hunt, tally: Tally, shape: tuple[int, ...]) -> Outcomes:
    # The last entry serves guesses that reached no root.
    fates = np.full(len(tally.pool) + 1, Status.OUTRANKED, np.int8)
    solutions = np.full(len(tally.pool) + 1, -1, np.int32)
    for index, fate in tally.pool.fates.items():
        fates[index] = fate.status if isinstance(fate, Solution) else fate
        if isinstance(fate, Solution) and fate.converged:
            solutions[index] = hunt.index_of(fate)
    reached = tally.reached
    status = np.where(reached >= 0, fates[reached], tally.status)
    columns = (tally.guesses, status, tally.iterations, tally.residual, reached, solutions[reached])
    return Outcomes(*(column.reshape(shape + column.shape[1:]) for column in columns))


def _task(work: Pass) -> dict[str, Any]:
    """What a checkpoint must match, beside the shared options."""
    return {
        "verb": "search",
        "guesses": work.count,
        "given": work.guesses(0, min(work.count, 64)) if callable(work.sampler) else work.given,
        "sampler": work.sampler,
        "solver": work.solver,
    }


def search(
    problem: Problem,
    *,
    guesses: Any = None,
    seed: int = 0,
    sampler: str | UserSampler | None = None,
    solver: Solver | None = None,
    smoothing: float = 0.0,
    time_budget: Any = None,
    escalate: bool = True,
    backend: str = "auto",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> SearchResult:
    """Find the extremals of `problem` from no guess.

    `guesses` is a count (4096, or fewer if each is costly), or an array (..., n) of scaled
    unknowns whose missing last columns are drawn. `sampler` is the name of a built-in one, or a
    function from an array of uniform numbers to one row of unknowns for each of its rows.
    `smoothing` is that of the answers; 0 is exact. If the guesses give no solution the search
    escalates, for 120 s at most, or 16 times that with diffrax on a CPU. A `time_budget`, in
    seconds, bounds the whole search instead.
    `checkpoint` is a folder that keeps finished chunks, from which the same call resumes.
    `client` is a `dask.distributed.Client` whose workers run the chunks.
    """
    stopwatch = Stopwatch()
    options = Options.checked(
        problem,
        guesses=guesses if np.isscalar(guesses) else None,
        seed=seed,
        smoothing=smoothing,
        backend=backend,
        client=client,
        progress=progress,
    )
    seed, smoothing, backend = options.seed, options.smoothing, options.backend
    deadline = math.inf
    if time_budget is not None:
        deadline = time.monotonic() + float(
            quantity(time_budget, "time", "time_budget", positive=True)
        )
    if solver is not None:
        require_solver(solver, "solver")
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, MOST_GUESSES)

    attempt = Attempt.of(problem.formulations()[0], backend, smoothing)
    work, shape = _first_pass(attempt, guesses, sampler, solver, seed)
    if checkpoint is not None:
        options.keep_chunks_in(checkpoint, problem, _task(work))
    runner, progress = options.runner, options.progress
    chunk_size = chunk_size or default_chunk_size(work, runner)
    tally = run_pass(work, chunk_size, deadline, runner, progress)

    if time_budget is None:
        deadline = time.monotonic() + _ESCALATION_SECONDS * attempt.slowness
    hunt = Hunt(problem, seed, backend, smoothing, deadline, progress)
    own = callable(work.sampler) or work.given is not None
    what = describe(attempt, "your" if own else str(work.sampler))
    pool = tally.pool
    hunt.log.append(f"{what}: {pool.hits.sum()} of {work.count} reached {len(pool)} root(s)")
    if escalate:
        hunt.hop(pool)
    hunt.refine(pool)
    if escalate:
        to_best = np.count_nonzero(np.isin(tally.reached, pool.ranked[:1]))
        hunt.escalate(
            attempt, tally.nearest, doubtful=bool(not own and to_best < 0.05 * work.count)
        )
    if hunt.late:
        hunt.log.append("the time budget ran out")
    outcomes = _outcomes(hunt, tally, shape)
    return SearchResult(
        problem=problem,
        solutions=tuple(hunt.solutions),
        rejected=tuple(hunt.rejected),
        outcomes=outcomes,
        seed=seed,
        backend=attempt.shooter.backend,
        seconds=stopwatch.read(),
        log=tuple(hunt.log),
        advice=advice_for(hunt, outcomes.status),
        infeasible=is_infeasible(hunt),
    )
