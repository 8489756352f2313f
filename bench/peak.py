"""The kernel's floating-point rate, as a share of one core's measured peak.

python bench/peak.py
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxtraj_kernels import host_width
from jaxtraj_kernels.emit import Function
from jaxtraj_kernels.graph import Graph
from jaxtraj_kernels.machine import Routine
from jaxtraj_kernels.model import Model
from jaxtraj_kernels.tableau import dop853
from timing import best_times, print_header, print_row
from workloads import WORKLOADS, Workload

CHAINS, ROUNDS = 12, 5_000_000
ARITHMETIC = {"add", "sub", "mul", "div", "sqrt"}


def bare_arithmetic() -> Callable[[], None]:
    """Independent chains of fused multiply-adds, all in registers."""
    width = host_width()
    code = Function(Graph(), width, {"rounds": "i64"})
    factor, firsts = code.load(CHAINS), [code.load(i) for i in range(CHAINS)]
    code.jump("again")
    code.enter("again")
    count, counted = code.phi("i64")
    chains = [code.phi(code.vector) for _ in firsts]
    lasts = [code.intrinsic("fma", name, factor, factor) for name, _ in chains]
    for (_, incoming), first, last in zip(chains, firsts, lasts, strict=True):
        incoming(first, "entry")
        incoming(last, "again")
    counted("1", "entry")
    counted(code.index(count, 1), "again")
    code.do(f"br i1 {code.let(f'icmp slt i64 {count}, %rounds')}, label %again, label %done")
    code.enter("done")
    for slot, last in enumerate(lasts):
        code.store(last, slot)
    routine = Routine(code.finish(), {"rounds": "i64"}, np.zeros(1))
    return lambda: routine(CHAINS + 1, width, [ROUNDS])


def peak_rate() -> float:
    return 2 * CHAINS * ROUNDS * host_width() / best_times([bare_arithmetic()])[0]


def gain_of_two_threads() -> float:
    """What the machine allows. It is under 2 where two virtual cores share one real one."""
    work = bare_arithmetic()

    def run(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: work(), range(64)))

    one, two = best_times([functools.partial(run, threads) for threads in (1, 2)])
    return one / two


def operations_per_step(work: Workload) -> int:
    """The fields and the sums of the stages. Step control is not counted."""
    model = Model(work.system, work.initial.shape[1], work.parameters.size, True)
    graph, tableau = model.graph, dop853()
    fixed = {*model.hoisted(), *model.parameters.tolist(), *model.on.tolist()}
    weights = model.weights(model.tangent_rate, fixed)

    def one_pass(inputs: np.ndarray, rates: list[int], more: list[int], given: set[int]) -> int:
        nodes = set(graph.needed([*rates, *more], given)) - given
        moving = [int(node) for node, rate in zip(inputs, rates, strict=True) if rate != graph.zero]
        field = len(tableau.nodes) * sum(graph.ops[node] in ARITHMETIC for node in nodes)
        sums = len(nodes.intersection(moving)) * np.count_nonzero(tableau.stages)
        return int(field + 2 * (sums + len(moving) * np.count_nonzero(tableau.weights)))

    # A tangent that merely integrates another takes that one's place in the sums.
    skipped = model.integrals(fixed)
    rates = [graph.zero if i in skipped else rate for i, rate in enumerate(model.tangent_rate)]
    column = one_pass(model.dy, rates, [], fixed | set(weights))
    column += 2 * len(skipped) * int(np.count_nonzero(tableau.stages))
    return one_pass(model.y, model.rate, weights, fixed) + len(work.varied) * column


def main() -> None:
    peak = peak_rate()
    title = f"With sensitivities, against a measured peak of {peak / 1e9:.1f} GFLOP/s"
    print_header(title, "Field", "Operations a step", "GFLOP/s", "Share of peak")
    for work in (make() for make in WORKLOADS.values()):
        options: Any = {"seeds": work.seeds, "tolerance": 1e-12, "max_steps": 9999, "threads": 1}
        fly = functools.partial(
            work.flights(True), work.initial, work.parameters, 0, [1], **options
        )
        operations = operations_per_step(work)
        rate = operations * fly().attempts.sum() / best_times([fly])[0]
        print_row(work.name, str(operations), f"{rate / 1e9:.1f}", f"**{rate / peak:.0%}**")


if __name__ == "__main__":
    main()
