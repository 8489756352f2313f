"""Compiles the CUDA back end's programs with XLA's CUDA compiler, for an A100 that is not there.

`cuda_tools.compile_for_an_a100` runs it, in a process that sees the CUDA plugin. It prints JSON.
"""

import json
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies

import jaxtraj as jt
from grids import BRATU
from jaxtraj.backends import gpus
from jaxtraj.backends.parameters import flatten
from jaxtraj.backends.solves import device_queue
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.compiled import drivers
from jaxtraj_kernels.cuda import TARGET

# XLA's description of the card.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 85100068864  memory_bandwidth: 2039040000000
}
"""
FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}


def compiled(function, *arguments):
    (card,) = topologies.get_topology_desc("", "cuda", target_config=A100, topology="1x1x1").devices
    place = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), np.asarray(x).dtype, sharding=place), arguments
    )
    return function.lower(*shapes).compile().as_text()


def counts(text):
    """For the innermost loop around a launch: its kernels, and its waits for the host.

    XLA waits to read the condition of each turn of a loop, and of each branch.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def operations(name):
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z][\w-]*)\(", line.split(" = ", 1)[1])[1]
            if operation == "call":
                yield from operations(re.search(r"to_apply=%([\w.-]+)", line)[1])
            elif operation not in FREE:
                yield TARGET if f'"{TARGET}"' in line else operation

    loops = re.findall(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", text)
    turns = [[*operations(condition), *operations(body)] for condition, body in loops]
    (turn,) = (one for one in turns if TARGET in one)
    return {
        "kernels": len(turn),
        "launches": turn.count(TARGET),
        "waits": 1 + turn.count("while") + turn.count("conditional"),
        "loops": len(loops),
        **launches_and_callbacks(text),
    }


def launches_and_callbacks(text):
    return {
        "all_launches": text.count(f'custom_call_target="{TARGET}"'),
        "callbacks": len(re.findall(r'custom_call_target="[^"]*callback', text)),
    }


def main(transfer):
    """The differentiated solve is Earth-Mars if `transfer`, or else one quicker to compile."""
    gpus.nvidia_gpus = jax.local_devices
    type(jax.devices()[0]).core_count = 108
    gpus.device_memory = lambda: 60 * 2**30
    gpus.report = lambda card: gpus.Report(None, 0.0, (gpus.LaunchTiming(1, 1.0, 2.0),))
    problem, count = jt.load("earth-mars").replace(coordinates="cartesian"), 8192
    batch = ProblemBatch.of(formulations(problem)[0], "cuda")
    shooter, rows = batch.shooter, np.tile(batch.parameters, (count, 1))

    def cost(x, guess):
        changed = problem.replace(mass=x) if transfer else BRATU.replace(strength=x)
        return jt.solve(changed, guess, backend="cuda").cost

    gradient = jax.jit(jax.vmap(jax.grad(cost)))
    figures = {
        "solve": counts(compiled(gradient, np.ones(256), np.ones((256, 7 if transfer else 2))))
    }
    unguessed = jax.jit(jax.vmap(drivers.solve_traced, (0, None, None)), static_argnums=2)
    rules = drivers.rules_for(shooter, 0, 5, 3)
    traced = jax.jit(lambda p: unguessed(jax.vmap(shooter.layout.build)(p), rules, shooter.backend))
    figures["traced"] = counts(compiled(traced, rows))

    given = np.tile(flatten(rules), (count, 1))
    queue = device_queue(shooter.solves(drivers._SOLVE, given.shape[1]))
    integers, states = (np.zeros(4, int), np.zeros(1, int)), np.zeros((count, queue._state_size))
    figures["batch"] = launches_and_callbacks(
        compiled(queue.launch, *integers, rows, given, states)
    )
    check = compiled(drivers.device_check(shooter), rows, np.ones((count, 7)), *np.ones((2, count)))
    figures["check"] = launches_and_callbacks(check)
    print(json.dumps(figures))


if __name__ == "__main__":
    main(transfer="earth-mars" in sys.argv)
