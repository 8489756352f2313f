"""Compiles a kernel for an NVIDIA GPU, as `machine` does for the CPU.

`emit` writes a kernel as LLVM IR, the portable assembly language of the compiler library LLVM. Here
LLVM translates that to PTX, which is NVIDIA's own portable assembly language. The GPU's driver
compiles PTX for the actual device when `cuda` launches the kernel, so this module needs neither a
GPU nor the CUDA toolkit.

A GPU runs one copy of the kernel in each of many *threads*, which are grouped in *blocks*.
"""

import functools
from collections.abc import Sequence

import llvmlite
import llvmlite.binding as llvm

from . import cache
from .emit import Function
from .graph import Graph

NAME = "fly"  # The name by which the kernel is launched.
# The threads in a block. A block holds its share of the GPU until its slowest thread ends, so it is
# just one *warp*, the group of threads that share their instructions.
BLOCK_SIZE = 32
_MOST_SHARED_BYTES = 48 * 1024  # What CUDA lets a block declare.
_TRIPLE = "nvptx64-nvidia-cuda"  # LLVM's name for the target: a 64-bit NVIDIA GPU.
_OLDEST_GPU = "sm_60"  # Compute capability 6.0. The driver compiles this PTX for any later GPU.


class KernelFunction(Function):
    """A function under construction that a GPU will run, with one problem in each thread.

    Its vectors therefore have one element. Its arguments are the table of constants and then the
    arrays `inputs` and `outputs`, all as pointers, which JAX's compiler XLA requires.
    """

    def __init__(self, graph: Graph, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        # "noalias" promises LLVM that no two of the arrays overlap.
        kinds = dict.fromkeys(inputs, "ptr noalias readonly")
        kinds |= dict.fromkeys(outputs, "ptr noalias")
        super().__init__(graph, 1, kinds)

    def _signature(self, arguments: str) -> str:
        return f"ptx_kernel void @{NAME}(ptr noalias readonly %table{arguments})"

    def _attributes(self) -> str:
        # Without "no-builtins", LLVM would turn loops into its routines for filling and copying
        # memory, which in PTX move a byte at a time.
        return 'nounwind "no-builtins"'

    def begin_thread(self, frame: int, sizes: Sequence[str]) -> None:
        """Reserve a workspace of `frame` doubles, and name the integers in the argument `sizes`."""
        self.do(f"%work = alloca [{frame} x double], align 8")  # It is private to the thread.
        for i, name in enumerate(sizes):
            self.do(f"%{name} = load i64, ptr {self.element('%sizes', i)}, align 8")

    def _special(self, name: str) -> str:
        """Read one of the numbers by which a thread knows its place in the launch."""
        symbol = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
        self._declarations.add(f"declare {symbol}")
        return self.let(f"zext i32 {self.let(f'call {symbol}')} to i64")

    def thread_index(self) -> str:
        """Write the code for the thread's number in the whole launch.

        index within the block (tid) + index of the block (ctaid) * threads in a block (ntid)
        """
        return self.index(*map(self._special, ("tid", "ctaid", "ntid")))

    def fast_slots(self, slots: range) -> str:
        """Put these slots in the block's *shared memory*, which is on the chip, if they fit."""
        stride = len(slots) | 1  # With an odd stride, the threads read from different banks.
        if 8 * BLOCK_SIZE * stride > _MOST_SHARED_BYTES:
            return super().fast_slots(slots)
        array = f"[{BLOCK_SIZE * stride} x double]"
        self._declarations.add(f"@on_chip = internal addrspace(3) global {array} undef, align 8")
        memory = self.let("addrspacecast ptr addrspace(3) @on_chip to ptr")
        return self.row(memory, self._special("tid"), stride)


@functools.cache
def _target() -> llvm.Target:
    """Start LLVM's code generators, and return the one for NVIDIA's GPUs."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(_TRIPLE)


def _compile(source: str) -> str:
    """Optimise IR text and translate it to PTX."""
    machine = _target().create_target_machine(cpu=_OLDEST_GPU, opt=2)
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    module.verify()
    # These optimisation passes let LLVM see that the workspace is in the thread's local memory.
    # Without them it is reached by generic loads, which must work out the kind of memory.
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_assembly(module)


def to_ptx(source: str) -> str:
    """Return the PTX for IR text, from the cache on disk if it is there."""
    key = "\n".join([llvmlite.__version__, _OLDEST_GPU, source])
    code = cache.read(key)
    if code is None:
        code = _compile(source).encode()
        cache.write(key, code)
    return code.decode()
