"""The CUDA kernel on this machine's NVIDIA GPU, against diffrax on the card and the CPU kernel.

    python bench/card.py [MEMBERS]

Every path takes NumPy in and out, so the times include the transfers. diffrax runs under `vmap`.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxtraj as jt
from hops import HOP, hops
from jaxtraj.cli.card_reports import checked_cards, print_check
from jaxtraj.flow import cards
from jaxtraj.flow.tiles import current_device
from jaxtraj.solvers import presets
from jaxtraj.solvers.shooting import shooter_for
from timing import best_times, hardware, print_header, print_row
from workloads import WORKLOADS, Workload, attempt_at

BACKENDS = ("cuda", "diffrax", "native")
MEMBERS_FOR_A_HOP = 32

# Takes a back end's name, and returns a job. That returns whether each member succeeded.
Work = Callable[[str], Callable[[], np.ndarray]]


def flights(work: Workload, count: int, backend: str) -> Callable[[], np.ndarray]:
    fly, initial = (
        work.flights(True, backend),
        np.resize(work.initial, (count, work.seeds.shape[1])),
    )
    options: Any = {"seeds": work.seeds, "tolerance": 1e-10, "max_steps": 9999}
    return lambda: fly(initial, work.parameters, 0.0, [work.end], **options).status == 0


def newton(count: int, backend: str) -> Callable[[], np.ndarray]:
    batch = attempt_at("earth-mars")
    shooter, guesses = shooter_for(batch.reduction, backend), batch.first_draws(0, count)
    return lambda: shooter.solve(guesses, batch.parameters, presets.blind(1)).converged


def whole_search(count: int, backend: str) -> Callable[[], np.ndarray]:
    problem = jt.load("earth-mars")
    return lambda: jt.search(problem, guesses=count, backend=backend).outcomes.status == 0


def many_hops(count: int, backend: str) -> Callable[[], np.ndarray]:
    cases = hops(count)
    return lambda: jt.search(HOP, cases=cases, backend=backend).status == "converged"


def compare(title: str, work: Work) -> None:
    jobs = [work(backend) for backend in BACKENDS]
    succeeded = [job().sum() for job in jobs]  # This compiles them too.
    seconds = best_times(jobs, 2)
    ratios = (f"**{other / seconds[0]:.1f}x**" for other in seconds[1:])
    print_row(title, ", ".join(map(str, succeeded)), *(f"{x:.3f}" for x in seconds), *ratios)


def main() -> None:
    print(hardware())
    checked = checked_cards()
    print_check(checked)
    if not checked["passed"]:
        sys.exit(1)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else cards.full_load(current_device())
    times = (f"{backend}, s" for backend in BACKENDS)
    print_header(
        f"{count} members", "Work", "Succeeded", *times, "Against diffrax", "Against the CPU"
    )
    for work in (make() for make in WORKLOADS.values()):
        compare(f"{work.name} with sensitivities", functools.partial(flights, work, count))
    compare("Earth-Mars guesses to roots", functools.partial(newton, count))
    compare("A whole search of Earth-Mars", functools.partial(whole_search, count))
    cases = max(count // MEMBERS_FOR_A_HOP, 1)
    compare(f"A search of {cases} hops", functools.partial(many_hops, cases))


if __name__ == "__main__":
    main()
