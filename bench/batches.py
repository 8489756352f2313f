"""A search of many hops in one call, against a loop of single searches, and on two threads.

python bench/batches.py [COUNT]
"""

import resource
import sys

import numpy as np

import jaxtraj as jt
from hops import HOP, hops
from timing import print_header, print_row, threads, timed

LOOPED = 12


def main(count: int) -> None:
    cases = hops(count)
    with threads(1):
        warm = jt.search(HOP, cases=hops(1000, seed=1))
        jt.search(warm.problems[0])
        found, one = timed(lambda: jt.search(HOP, cases=cases))
        singly, looped = timed(lambda: [jt.search(p).best for p in found.problems[:LOOPED]])
    with threads(2):
        two = timed(lambda: jt.search(HOP, cases=cases))[1]
    gap = np.max([solution.final_mass for solution in singly] - found.final_mass[:LOOPED])
    print_header(f"{count} hops", "Quantity", "Value")
    print_row("Solved and verified", str(found.converged.sum()))
    print_row("Hops a second in one call, on one thread", f"{count / one:.0f}")
    print_row("Hops a second in a loop", f"{LOOPED / looped:.2f}")
    print_row("Ratio", f"**{count / one * looped / LOOPED:.0f}x**")
    print_row("Most mass by which the loop does better", f"{gap:.0e} kg")
    print_row("Two threads against one", f"**{one / two:.2f}x**")
    print_row(
        "Peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
