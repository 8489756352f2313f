"""Compiles a kernel for this computer's processor (the *host*), and calls it from Python.

The source of a kernel is text that `emit` wrote in LLVM IR, the portable assembly language of the
compiler library LLVM. The llvmlite package turns that into machine code, and loads the code into
this process, so no C compiler is needed. `cache` keeps the code between runs.

A kernel works on several problems (*members* of a batch) at once, one in each *lane* of the
processor's vector instructions. The number of lanes is the kernel's *width*.
"""

import collections
import contextlib
import ctypes
import functools
import gc
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import ArrayLike

from . import cache

# The C type of each kind of argument: an address, a NumPy array object, and a 64-bit integer.
_ARGUMENT_TYPES: dict[str, type] = {
    "ptr": ctypes.c_void_p,
    "array": ctypes.py_object,
    "i64": ctypes.c_int64,
}
_MOST_LANES = 64  # The widest vector possible, since `emit` packs a flag for each lane in 64 bits.
_LOCK = threading.Lock()  # Only one thread at a time may use LLVM.
# The machine code, the kinds of its arguments by name, and its table of constants.
_Compiled = tuple[bytes, dict[str, str], np.ndarray]

# The intervals of `time.time` in which this process was building kernels, tracing included.
compile_spans: collections.deque[tuple[float, float]] = collections.deque(maxlen=100_000)


@contextlib.contextmanager
def record_compilation() -> Iterator[None]:
    """Add the time spent in a block, or in a decorated function, to `compile_spans`.

    The garbage collector rests meanwhile, since scanning a growing trace takes a tenth of the time.
    """
    started, collecting = time.time(), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
    compile_spans.append((started, time.time()))


@functools.cache
def _host() -> tuple[str, str]:
    """Start LLVM, and return the processor's name and its list of instruction-set features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Not every system reports them; the processor's name then decides.
        features = ""
    return llvm.get_host_cpu_name(), features


def describe_host() -> str:
    """Return text that names all that machine code depends on, apart from its source."""
    return "\n".join([llvmlite.__version__, *_host()])


def host_width() -> int:
    """Return how many doubles the host's widest vector instructions take at once."""
    features = _host()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _target_machine() -> llvm.TargetMachine:
    """Return LLVM's code generator for the host."""
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _object_code(source: str) -> bytes:
    """Return the machine code for IR text, from the cache if it is there."""
    key = f"{describe_host()}\n{source}"
    code = cache.read(key)
    if code is None:
        module = llvm.parse_assembly(source)
        module.triple = llvm.get_process_triple()
        module.verify()
        code = _target_machine().emit_object(module)
        cache.write(key, code)
    return code


class Prepared(NamedTuple):
    """A call that compiled code can make."""

    numbers: np.ndarray  # The function's address, and then each argument as a 64-bit integer.
    memory: object  # What those numbers point to, which must be kept while they are in use.


def _workspace(slots: int, width: int) -> tuple[np.ndarray, int]:
    """Return zeroed working memory for `slots` vectors of `width` doubles, and its address."""
    # Vector loads need an address that is a multiple of the vector's size in bytes.
    alignment = 8 * max(width, 8)
    workspace = np.zeros(slots * width + alignment // 8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(workspace.data))
    return workspace, -(-address // alignment) * alignment


class Routine:
    """A compiled function named `run`. Other Python threads can run during a call.

    `source` is its IR. Its first two arguments are its working memory and `table`, its constant
    data. `arguments` names the others, each with a kind from `_ARGUMENT_TYPES`. A routine is
    pickled as machine code, so unpickling one compiles nothing.
    """

    def __init__(self, source: str, arguments: Mapping[str, str], table: np.ndarray) -> None:
        with _LOCK:
            code = _object_code(source)
        self.__setstate__((code, dict(arguments), table))

    def __getstate__(self) -> _Compiled:
        return self._compiled

    def __setstate__(self, compiled: _Compiled) -> None:
        """Load machine code into this process, with LLVM's just-in-time loader, MCJIT."""
        code, arguments, table = self._compiled = compiled
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._address = self._engine.get_function_address("run")
        kinds = [_ARGUMENT_TYPES[kind] for kind in ("ptr", "ptr", *arguments.values())]
        self._function = ctypes.CFUNCTYPE(None, *kinds)(self._address)
        # The table is read a whole vector at a time, so a read may run past its last number.
        self._table = np.append(table, np.zeros(_MOST_LANES))
        self._table_address = self._table.ctypes.data

    def __call__(self, slots: int, width: int, arguments: Sequence[np.ndarray | int]) -> None:
        """Run the code, with a zeroed working memory of `slots` vectors of `width` doubles.

        `arguments` are in the order of their declaration, and arrays must be contiguous.
        """
        _memory, address = _workspace(slots, width)
        self._function(address, self._table_address, *arguments)

    def prepared(self, slots: int, width: int, arguments: Sequence[np.ndarray | int]) -> Prepared:
        """Return the same call, for compiled code to make. An array's `id` is its address."""
        memory, address = _workspace(slots, width)
        numbers = [id(x) if isinstance(x, np.ndarray) else x for x in arguments]
        head = [self._address, address, self._table_address]
        return Prepared(np.array(head + numbers, np.int64), (memory, arguments))


def rows(
    values: ArrayLike, count: int, shape: tuple[int, ...], name: str
) -> tuple[np.ndarray, int]:
    """Return an argument as contiguous doubles, and the count of doubles between its members.

    `values` has the shape `(count, *shape)`, or just `shape` if all members share one row, in which
    case the stride is 0. `name` is for the error message.
    """
    array = np.asarray(values, np.float64, "C")
    if array.shape == shape:
        return array, 0
    if array.shape != (count, *shape):
        raise ValueError(f"{name} has shape {array.shape}; give {shape} or {(count, *shape)}")
    return array, math.prod(shape)
