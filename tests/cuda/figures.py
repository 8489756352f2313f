"""Counts the registers, memory and instructions of the flight kernel, with no card.

make cuda-tools && PYTHONPATH=tests:bench .venv/bin/python tests/cuda/figures.py
"""

import jax
import numpy as np

import cuda_tools
import jaxtraj as jt
import ptx_machine
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.solvers.traced_shooting import start_and_tangents
from jaxtraj_kernels import CudaKernel
from jaxtraj_kernels.cuda import Rows
from timing import print_header, print_row

WARP, GUESSES, EXECUTED, TOLERANCE = 32, 4096, 64, 1e-8
PERTURBED = jt.TwoBody(body="sun", forces=[jt.ThirdBody("jupiter")])


def useful_share(attempts, threads_each):
    warps = np.repeat(attempts, threads_each).reshape(-1, WARP)
    return warps.mean() / warps.max(axis=1).mean()


def count(name, problem):
    batch = ProblemBatch.of(formulations(problem)[0], "native")
    shooter, parameters = batch.shooter, batch.parameters
    starts, seeds = shooter.apply(start_and_tangents, parameters, batch.first_draws(0, GUESSES))
    kernel = CudaKernel(shooter.system, shooter.size, parameters.size, tangents="carried")
    columns = seeds.shape[1]
    print_header(f"{name}, {columns} columns", "Target", "Registers", "Local, B", "Spills, B")
    for target in cuda_tools.TARGETS:
        print_row(target, *map(str, cuda_tools.assemble(kernel.ptx(columns), target)))

    accuracy = {"tolerance": TOLERANCE, "max_steps": 2000}
    attempts = shooter.flights(starts, parameters, 0, [1], seeds=seeds, **accuracy).attempts
    settings = np.array([[*accuracy.values(), 0]])
    some = (starts[:EXECUTED], parameters[None], np.zeros(1), np.ones((1, 1)), seeds[:EXECUTED])
    title = f"For a member and attempted step; a flight attempts {attempts.mean():.1f}"
    print_header(title, "A thread for each", *ptx_machine.COUNTED, "useful steps in a warp")
    for layout, threads in (("member", 1), ("column", columns)):
        card = ptx_machine.Card()
        jax.ffi.ffi_call = card.ffi_call
        steps = int(kernel(Rows(*some, settings), by_column=threads > 1).ensemble.attempts.sum())
        executed = (f"{total / steps:.0f}" for total in card.executed)
        print_row(layout, *executed, f"{useful_share(attempts, threads):.0%}")


if __name__ == "__main__":
    for example in ("earth-mars", "earth-dionysus", "halo-to-halo"):
        count(example, jt.load(example))
    count(
        "mars-launch-window with Jupiter", jt.load("mars-launch-window").replace(dynamics=PERTURBED)
    )
    print("\nCompiled for an A100:", cuda_tools.compile_for_an_a100("earth-mars"))
