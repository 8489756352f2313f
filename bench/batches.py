"""A search of many hops in one call, against a loop of searches and against heyoka.

python bench/batches.py [COUNT]
"""

import resource
import sys
from collections.abc import Callable
from unittest import mock

import numpy as np

import jaxtraj as jt
from hops import HOP, hops
from hops_peer import HopSolver
from jaxtraj.backends.parameters import flatten
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.solvers.traced_shooting import start_and_tangents
from jaxtraj_kernels.machine import Routine
from timing import print_header, print_row, threads, timed

LOOPED, PEER_HOPS, MANY = 8, 50, 8000


def peer_rate(found: jt.BatchResult) -> tuple[int, float]:
    """How many of the first hops it solves, and how many a second."""
    problems = [problem.replace(coordinates="cartesian") for problem in found.problems[:PEER_HOPS]]
    batch = ProblemBatch.of(problems[0], "native", 0.0, np.array(list(map(flatten, problems))))
    starts = batch.shooter.apply(start_and_tangents, batch.rows, np.ones((len(batch), 7)))[0][:, :7]
    peer = HopSolver()
    solved, seconds = timed(lambda: sum(peer.solves(batch, *row) for row in enumerate(starts)))
    return solved, solved / seconds


def share_outside_generated_code(job: Callable[[], object]) -> float:
    inside, call = [], Routine.__call__
    with mock.patch.object(
        Routine, "__call__", lambda *a: inside.append(timed(lambda: call(*a))[1])
    ):
        seconds = timed(job)[1]
    return 1 - sum(inside) / seconds


def main(count: int) -> None:
    cases = hops(count)
    with threads(1):
        warm = jt.search(HOP, cases=cases)
        jt.search(warm.problems[0])
        found, one = timed(lambda: jt.search(HOP, cases=cases))
        singly, looped = timed(lambda: [jt.search(p).best for p in found.problems[:LOOPED]])
    with threads(2):
        two = timed(lambda: jt.search(HOP, cases=cases))[1]
    many, large = hops(MANY), []
    for cores in (2, 1, 2):  # The first compiles what only so many hops need.
        with threads(cores):
            large.append(timed(lambda: jt.search(HOP, cases=many))[1])
    with threads(1):
        outside = share_outside_generated_code(lambda: jt.search(HOP, cases=cases))
    gap = np.max([solution.final_mass for solution in singly] - found.final_mass[:LOOPED])
    print_header(f"{count} hops", "Quantity", "Value")
    print_row("Solved and verified", str(found.converged.sum()))
    print_row("Shown to be infeasible", str(np.sum(found.status == "infeasible")))
    print_row("Hops a second in one call, on one thread", f"{count / one:.0f}")
    print_row("Hops a second in a loop", f"{LOOPED / looped:.2f}")
    print_row("Ratio", f"**{count / one * looped / LOOPED:.0f}x**")
    print_row("Most mass by which the loop does better", f"{gap:.0e} kg")
    sys.stdout.flush()
    solved, rate = peer_rate(found)
    print_row("Hops a second with heyoka and MINPACK", f"{rate:.1f} ({solved} of {PEER_HOPS})")
    print_row("Ratio", f"**{count / one / rate:.1f}x**")
    print_row("Share of the time outside generated code", f"**{outside:.0%}**")
    print_row("Two threads against one", f"**{one / two:.2f}x**")
    print_row(f"Hops a second on one thread, of {MANY}", f"{MANY / large[1]:.0f}")
    print_row(f"Two threads against one, on {MANY} hops", f"**{large[1] / large[2]:.2f}x**")
    print_row(
        "Peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
