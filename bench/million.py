"""A very large search of hops: its rate, its memory, and its resumption from a checkpoint.

python bench/million.py [COUNT] [BACKEND]
"""

import resource
import sys
import tempfile
import time
import warnings

import numpy as np

import jaxtraj as jt
from hops import HOP, hops
from timing import hardware, print_header, print_row, timed

PIECE = 100_000  # The hops are drawn in pieces, so that drawing them does not set the peak memory.


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(count: int, backend: str) -> None:
    warnings.simplefilter("ignore", jt.SearchWarning)
    pieces = [hops(min(PIECE, count - first), seed=first) for first in range(0, count, PIECE)]
    cases = {
        name: np.concatenate([piece.pop(name) for piece in pieces]) for name in list(pieces[0])
    }
    tenth = {name: column[: count // 10] for name, column in cases.items()}
    jt.search(HOP, cases=tenth, backend=backend)  # This compiles, and fills the working memory.
    before, marks = peak_bytes(), []

    def progress(stage: str, done: int, total: int) -> None:
        marks.append((time.perf_counter(), done))

    with tempfile.TemporaryDirectory() as folder:
        options = {"cases": cases, "backend": backend, "checkpoint": folder}
        started = time.perf_counter()
        found, seconds = timed(lambda: jt.search(HOP, progress=progress, **options))  # type: ignore[call-overload]
        grown = peak_bytes() - before
        again, resuming = timed(lambda: jt.search(HOP, **options))  # type: ignore[call-overload]
    assert np.array_equal(again.final_mass, found.final_mass, equal_nan=True)
    kept = sum(x.nbytes for x in (*found._columns.values(), found._problems.leaves))
    most = next(at for at, done in marks if done >= 0.99 * count) - started
    print(hardware())
    print_header(f"{count} hops on {found.backend}", "Quantity", "Value")
    print_row("Outcomes", repr(found))
    print_row("Seconds, and those spent compiling", f"{seconds:.1f}, {found.seconds.compile:.1f}")
    print_row("Hops a second", f"**{count / seconds:.0f}**")
    print_row("Seconds until 99 % had ended", f"{most:.1f}")
    print_row("Seconds to resume the finished run", f"{resuming:.1f}")
    print_row("Bytes a hop in the result", f"{kept / count:.0f}")
    print_row("Bytes a hop by which the peak grew beyond that", f"{(grown - kept) / count:.0f}")
    print_row("Peak memory", f"{peak_bytes() / 2**30:.2f} GiB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10**6, sys.argv[2] if sys.argv[2:] else "auto")
