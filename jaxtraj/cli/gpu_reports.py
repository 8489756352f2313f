"""The report of `jaxtraj devices --check`, which tests the CUDA kernel on each NVIDIA GPU.

`backends/gpus.py` does the work: it integrates trial flights on the GPU and on the CPU, compares
them, and times both. This module gathers the outcomes with the software versions, and prints them.
It imports JAX, so the command imports it only when it runs.
"""

import platform
from importlib.metadata import version
from typing import TypedDict

import jax

from .. import __version__
from ..backends import gpus
from .terminal import print_table, printable


class _GpuCheck(TypedDict):
    """One GPU's description, followed by the fields and the rate of its `gpus.Report`."""

    kind: str
    compute_capability: str
    multiprocessors: int
    runtime: str
    fault: str | None
    difference: float
    timings: tuple[gpus.LaunchTiming, ...]
    cpu_rate: float
    rate: float
    solve_rate: float
    cpu_solve_rate: float


class HostCheck(TypedDict):
    """The check of all the GPUs of this computer. The keys are those of the JSON report."""

    passed: bool
    versions: dict[str, str]
    system: str
    cards: list[_GpuCheck]


def _check_gpu(gpu: jax.Device) -> _GpuCheck:
    """Checks and times the kernel on one GPU, without using any timings stored on disk."""
    report = gpus.report(gpu, afresh=True)
    return {
        "kind": gpu.device_kind,
        "compute_capability": gpu.compute_capability,
        "multiprocessors": gpu.core_count,
        "runtime": " ".join(gpu.client.platform_version.split()),
        "fault": report.fault,
        "difference": report.difference,
        "timings": report.timings,
        "cpu_rate": report.cpu_rate,
        "rate": report.rate,
        "solve_rate": report.solve_rate,
        "cpu_solve_rate": report.cpu_solve_rate,
    }


def check_gpus() -> HostCheck:
    """Checks every NVIDIA GPU. The check passes if there is at least one, and none has a fault."""
    checks = [_check_gpu(gpu) for gpu in gpus.nvidia_gpus()]
    versions = {name: version(name) for name in ("jax", "jaxlib", "llvmlite")}
    return {
        "passed": bool(checks) and not any(gpu["fault"] for gpu in checks),
        "versions": {"jaxtraj": __version__, "python": platform.python_version(), **versions},
        "system": platform.platform(),
        "cards": checks,
    }


def print_check(checked: HostCheck) -> None:
    """Prints the versions, and for each GPU its verdict and the times of its trial batches.

    A batch is timed in both thread layouts: a thread for each member (flight), and a thread for
    each column (tangent vector) of each member.
    """
    versions = ", ".join(f"{name} {number}" for name, number in checked["versions"].items())
    print(f"\n{versions}\n{checked['system']}")
    if not checked["cards"]:
        print("check: not run, since there is no NVIDIA GPU")
    for gpu in checked["cards"]:
        print(f"\n{gpu['kind']}, capability {gpu['compute_capability']}, {gpu['runtime']}")
        if gpu["fault"]:
            print(f"check: FAILED; {printable(gpu['fault'])}")
            continue
        limit = f"{gpu['difference']:.1e}, and the limit is {gpus.AGREEMENT:.0e}"
        print(f"check: passed; it differs from the CPU kernel by {limit}")
        print_table(
            ("flights", "a thread a member, ms", "a thread a column, ms"),
            [(str(count), *(f"{1e3 * x:.2f}" for x in times)) for count, *times in gpu["timings"]],
        )
        print(f"flights a second: {gpu['rate']:,.0f}; on the CPU kernel {gpu['cpu_rate']:,.0f}")
        on_the_cpu = f"on the CPU kernel {gpu['cpu_solve_rate']:,.0f}"
        print(f"whole solves a second: {gpu['solve_rate']:,.0f}; {on_the_cpu}")
