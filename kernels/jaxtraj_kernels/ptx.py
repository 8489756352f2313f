"""The emitter's second target: a CUDA kernel, which LLVM compiles to PTX."""

import functools
from collections.abc import Sequence

import llvmlite
import llvmlite.binding as llvm

from . import cache
from .emit import Function
from .graph import Graph

NAME = "fly"
_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_CARD = "sm_60"  # The driver compiles PTX for any later one.


class KernelFunction(Function):
    """A thread is one lane. The arguments are the lookup table and pointers, as XLA requires."""

    def __init__(self, graph: Graph, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        kinds = dict.fromkeys(inputs, "ptr noalias readonly") | dict.fromkeys(
            outputs, "ptr noalias"
        )
        super().__init__(graph, 1, kinds)

    def _signature(self, arguments: str) -> str:
        return f"ptx_kernel void @{NAME}(ptr noalias readonly %table{arguments})"

    def _attributes(self) -> str:
        # LLVM would turn loops into memset and memcpy, which for PTX move a byte at a time.
        return 'nounwind "no-builtins"'

    def thread_index(self) -> str:
        def special(name: str) -> str:
            symbol = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
            self._declarations.add(f"declare {symbol}")
            return self.let(f"zext i32 {self.let(f'call {symbol}')} to i64")

        return self.index(special("tid"), special("ctaid"), special("ntid"))


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(_TRIPLE)


def _compile(source: str) -> str:
    machine = _target().create_target_machine(cpu=_OLDEST_CARD, opt=2)
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    module.verify()
    # Without these passes the workspace is reached by generic loads, and not by local ones.
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_assembly(module)


def to_ptx(source: str) -> str:
    key = "\n".join([llvmlite.__version__, _OLDEST_CARD, source])
    code = cache.read(key)
    if code is None:
        code = _compile(source).encode()
        cache.write(key, code)
    return code.decode()
