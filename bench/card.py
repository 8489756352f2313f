"""The CUDA kernel on this machine's NVIDIA GPU, against the CPU kernel and diffrax on the card.

    python bench/card.py [MEMBERS] [--budget SECONDS] [--backends NAME ...]

Every path takes NumPy in and out, so the times include the transfers. diffrax runs under `vmap`.
A compilation cannot be interrupted, so each back end runs in a process of its own, which is ended
when its share of the budget is spent. Each result is printed as it comes.
"""

import argparse
import contextlib
import functools
import multiprocessing
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

import jaxtraj as jt
from hops import HOP, hops
from jaxtraj.api.many import many_problems
from jaxtraj.backends import gpus
from jaxtraj.backends.tiles import current_device
from jaxtraj.cli.gpu_reports import check_gpus, print_check
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.compiled.passes import settle
from jaxtraj.global_search.options import Options
from jaxtraj.global_search.parallel.runner import ChunkRunner
from jaxtraj.solvers import presets
from jaxtraj.solvers.shooting import shooter_for
from timing import best_times, hardware, print_header, print_row, timed
from workloads import WORKLOADS, attempt_at

# In the order in which they run, each with its weight in the budget. Time left over is passed on.
BACKENDS = {"cuda": 2.0, "native": 2.0, "diffrax": 3.0}
BUDGET_SECONDS = 420.0
MEMBERS_WITHOUT_A_CARD = 1024

# A job returns whether each member succeeded.
Job = Callable[[], np.ndarray]


class Result(NamedTuple):
    title: str
    seconds: float


def flights(name: str, count: int, backend: str) -> Job:
    work = WORKLOADS[name]()
    fly, initial = (
        work.flights(True, backend),
        np.resize(work.initial, (count, work.seeds.shape[1])),
    )
    options: Any = {"seeds": work.seeds, "tolerance": 1e-10, "max_steps": 9999}
    return lambda: fly(initial, work.parameters, 0.0, [work.end], **options).status == 0


def newton(count: int, backend: str) -> Job:
    batch = attempt_at("earth-mars")
    shooter, guesses = shooter_for(batch.reduction, backend), batch.first_draws(0, count)
    return lambda: shooter.solve(guesses, batch.parameters, presets.blind(1)).converged


def whole_search(count: int, backend: str) -> Job:
    problem = jt.load("earth-mars")
    return lambda: jt.search(problem, guesses=count, backend=backend).outcomes.status == 0


def settled_hops(count: int, backend: str) -> Job:
    """The compiled solve and the second flight, without the cases that they defer."""
    many = many_problems(HOP.replace(coordinates="cartesian"), hops(count))
    assert many is not None
    batch = ProblemBatch.of(many.table.examples[0], backend, 0.0, many.table.leaves)
    options = Options((), 0, 0.0, batch.backend, ChunkRunner(batch.backend))
    return lambda: np.isin(np.arange(count), settle(batch, options).members)


def many_hops(count: int, backend: str) -> Job:
    cases = hops(count)
    return lambda: jt.search(HOP, cases=cases, backend=backend).status == "converged"


def works(count: int) -> dict[str, Callable[[str], Job]]:
    """Each makes a job for a back end. Those that matter most come first."""
    first, *others = WORKLOADS
    return {
        f"{first} with sensitivities": functools.partial(flights, first, count),
        "Earth-Mars guesses to roots": functools.partial(newton, count),
        "Hops, solved and verified": functools.partial(settled_hops, count),
        "A whole search of Earth-Mars": functools.partial(whole_search, count),
        **{f"{one} with sensitivities": functools.partial(flights, one, count) for one in others},
        "A whole search of hops": functools.partial(many_hops, count),
    }


def measure(backend: str, count: int | None, results: Connection) -> None:
    """Runs in the back end's own process."""
    if backend == "cuda":
        checked = check_gpus()
        print_check(checked)
        sys.stdout.flush()
        if not checked["passed"]:
            sys.exit(1)
    if count is None:
        on_a_card = bool(gpus.nvidia_gpus())
        count = gpus.full_load(current_device()) if on_a_card else MEMBERS_WITHOUT_A_CARD
    print_header(
        f"{backend}, {count} members", "Work", "Succeeded", "First call, s", "Then, s", "Rate"
    )
    for title, make in works(count).items():
        job, building = timed(functools.partial(make, backend))
        succeeded, first_call = timed(job)
        (seconds,) = best_times([job], 1)
        if seconds < 1:
            seconds = min(seconds, *best_times([job], 2))
        print_row(
            title,
            str(succeeded.sum()),
            f"{building + first_call:.1f}",
            f"{seconds:.4f}",
            f"{count / seconds:.3g}",
        )
        results.send(Result(title, seconds))


def measure_until(deadline: float, backend: str, count: int | None) -> tuple[list[Result], bool]:
    """What the back end finishes by `deadline`, and whether its process failed."""
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(backend, count, sender))
    process.start()
    sender.close()
    process.join(max(deadline - time.monotonic(), 0.0))
    failed = process.exitcode not in (None, 0)
    if process.is_alive():
        process.kill()
        process.join()
        print(f"\n{backend} was stopped, since its share of the budget is spent.", flush=True)
    results = []
    with contextlib.suppress(EOFError):
        while True:
            results.append(receiver.recv())
    return results, failed


def print_comparison(results: dict[str, list[Result]]) -> None:
    """Each other back end's time over that of the first."""
    first, *others = results
    print_header(f"The speed of {first}", "Work", *(f"Against {other}" for other in others))
    for own in results[first]:
        cells = []
        for other in others:
            seconds = {result.title: result.seconds for result in results[other]}.get(own.title)
            cells.append("not reached" if seconds is None else f"**{seconds / own.seconds:.1f}x**")
        print_row(own.title, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description="Times the CUDA kernel against the others.")
    parser.add_argument("members", type=int, nargs="?", help="by default, those that fill the card")
    parser.add_argument("--budget", type=float, default=BUDGET_SECONDS, help="in seconds")
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=list(BACKENDS))
    arguments = parser.parse_args()
    end, count = time.monotonic() + arguments.budget, arguments.members
    print(hardware(), flush=True)
    results, any_failed = {}, False
    for place, backend in enumerate(arguments.backends):
        share = BACKENDS[backend] / sum(BACKENDS[name] for name in arguments.backends[place:])
        now = time.monotonic()
        results[backend], failed = measure_until(now + share * (end - now), backend, count)
        if failed and not results[backend]:
            sys.exit(1)
        any_failed |= failed
    if len(results) > 1:
        print_comparison(results)
    sys.exit(int(any_failed))


if __name__ == "__main__":
    main()
