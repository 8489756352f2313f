"""NVIDIA's and XLA's compilers, as `make cuda-tools` installs them. They need no card."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(os.environ.get("JAXTRAJ_CUDA_TOOLS") or Path(sys.prefix, "cuda-tools"))
TARGETS = ("sm_75", "sm_80", "sm_90", "sm_120")
_NVCC = FOLDER / "nvidia" / "cuda_nvcc"


class Resources(NamedTuple):
    registers: int
    local_bytes: int
    spilled_bytes: int  # Stores and loads.


def _run(command, **environment):
    ran = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert ran.returncode == 0, ran.stderr[-4000:]
    return ran


def assemble(ptx, target, *options):
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        command = [_NVCC / "bin" / "ptxas", "-v", "-arch", target, *options, source, "-o", binary]
        said = _run(command).stderr
    patterns = (r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill")
    found = [re.findall(pattern, said) for pattern in patterns]
    assert all(found), said
    return Resources(*(sum(map(int, numbers)) for numbers in found))


def compile_for_an_a100(*arguments):
    """Counts for the gradients of solves, traced solves from no guess, a batch and its check."""
    # Optimising each kernel's code would take time, and change no count.
    flags = "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations"
    tests = Path(__file__).parent
    paths = [str(FOLDER), str(tests), os.environ.get("PYTHONPATH")]
    ran = _run(
        [sys.executable, tests / "cuda" / "for_an_a100.py", *arguments],
        PYTHONPATH=os.pathsep.join(filter(None, paths)),
        JAX_PLATFORMS="cpu",
        XLA_FLAGS=f"--xla_gpu_cuda_data_dir={_NVCC} {flags}",
    )
    return json.loads(ran.stdout)
