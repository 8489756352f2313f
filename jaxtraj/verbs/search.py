"""The `search` verb."""

import os
from typing import Any

import numpy as np

from ..errors import whole_number
from ..explore.first_pass import UserSampler
from ..explore.options import MOST_GUESSES, Options, Progress
from ..explore.whole_search import Request, whole_search
from ..flow.backends import BackendChoice
from ..problem import Problem
from ..results.search_result import SearchResult
from ..solvers.shooting import Solver, require_solver
from ..strategies import strategy_for
from ..units import quantity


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
    backend: BackendChoice = "auto",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> SearchResult:
    """Find the extremals of a problem from no guess.

    Args:
        problem: A `Transfer`, or another problem.
        guesses: A count (4096, or fewer if each is costly), or an array (..., n) of scaled unknowns
            whose missing last columns are drawn.
        seed: The same seed gives the same result, unless time runs out.
        sampler: The name of a built-in one, or a function from an array of uniform numbers to one
            row of unknowns for each of its rows.
        solver: One of `jt.methods`, for the wide pass.
        smoothing: Of the answers' throttle; 0 is exact.
        time_budget: Seconds for the whole search.
        escalate: Whether to go on if the guesses give no solution. With no `time_budget` that takes
            120 s at most, or 16 times that with diffrax on a CPU.
        backend: "native", "diffrax" or "auto".
        chunk_size: The guesses that are solved at once.
        checkpoint: A folder that keeps finished chunks, from which the same call resumes.
        client: A `dask.distributed.Client` whose workers run the chunks.
        progress: Called with the stage's name, the work done and the total.
    """
    options = Options.checked(
        problem,
        strategy_for,
        guesses=guesses if np.isscalar(guesses) else None,
        seed=seed,
        smoothing=smoothing,
        backend=backend,
        client=client,
        progress=progress,
    )
    if time_budget is not None:
        time_budget = float(quantity(time_budget, "time", "time_budget", positive=True))
    if solver is not None:
        require_solver(solver, "solver")
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, MOST_GUESSES)
    request = Request(guesses, sampler, solver, time_budget, escalate, chunk_size, checkpoint)
    return whole_search(problem, options, request)
