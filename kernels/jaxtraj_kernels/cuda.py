"""The batch integrator for an NVIDIA GPU, which is launched from within a JAX program.

`CudaKernel` compiles a `System` as `Integrator` does for the CPU, but to PTX, NVIDIA's portable
assembly language. JAX's compiler, XLA, has a call that launches PTX on arrays that are already on
the GPU, so jaxtraj needs no CUDA library of its own.

The GPU runs the kernel in many *threads*, grouped in *blocks*. Each thread integrates one problem
(a *member* of the batch) in its own working memory, its *frame*. A *column*, or *tangent*, is one
solution of the variational equations. `cuda_threads` writes what a thread does.
"""

import json
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import ptx
from .cuda_threads import INPUTS, OUTPUTS, ThreadEmitter
from .integrator import Ensemble
from .lanes import SUMMARY
from .machine import record_compilation
from .model import Model
from .runge_kutta import StepEmitter
from .system import System
from .tableau import Tableau
from .tracing import UnsupportedPrimitiveError

TARGET = "__gpu$xla.gpu.ptx"  # XLA's name for the call that launches PTX.
LARGEST_FRAME = 500_000  # In bytes. CUDA allows a thread 512 KiB, its spilled registers included.


class _LaunchSettings(NamedTuple):
    # Frames grow by this many columns at a time, since the driver compiles each size anew.
    column_step: int = 8


_SETTINGS = _LaunchSettings()


class FrameTooLargeError(UnsupportedPrimitiveError):
    """The system needs more memory than a thread has.

    This is a kind of `UnsupportedPrimitiveError`, so that callers treat it like any other system
    that cannot be compiled. The message of that class is replaced.
    """

    def __init__(self, size: int) -> None:
        super().__init__("while")
        self.args = (f"a system of {size} components does not fit in a CUDA thread's memory",)


class Rows(NamedTuple):
    """The inputs of a batch. Each has a first axis of members, of length 1 if they share a row.

    The fields are in the order of the kernel's arguments, `lanes.ROWS`. Callers also use this
    tuple to hold something else for each argument, such as a flag.
    """

    initial: Any  # (members, size)
    parameters: Any  # (members, parameter_count)
    start: Any  # The initial times: (members,)
    times: Any  # The output times: (members, outputs)
    seeds: Any  # The initial tangents: (members, columns, size)
    # The tolerance, the most steps, and 1 if the tangents may be of fifth order, else 0.
    settings: Any

    @property
    def members(self) -> int:
        return np.broadcast_shapes(*(x.shape[:1] for x in self))[0]


class Launched(NamedTuple):
    """The results of a launch: those of the CPU's integrator, and two that derivatives need."""

    ensemble: Ensemble
    last_tangents: Array  # (members, columns, size)
    # The derivatives of the switch times: (members, columns, most_switches), padded with 0.
    delays: Array


class CudaKernel:
    """Like `Integrator`, but a call is a JAX function, which can be used under `jit`.

    The call has no derivative and no rule for `vmap`. jaxtraj's CUDA back end adds those.
    """

    @record_compilation()
    def __init__(
        self,
        system: System,
        size: int,
        parameter_count: int,
        *,
        tangents: Literal["none", "carried", "controlled"] = "none",
        tableau: Tableau | None = None,
        largest_frame: int = LARGEST_FRAME,
    ) -> None:
        self._size, self._parameter_count = size, parameter_count
        self._tangents = tangents
        model = Model(system, size, parameter_count, tangents != "none")
        code = ptx.KernelFunction(model.graph, INPUTS, OUTPUTS)
        step = StepEmitter(code, model, tableau, tangents == "controlled")
        thread = ThreadEmitter(code, step)
        self._methods = step.methods
        self._frames = [8 * frame for frame in thread.frames]  # In bytes, by count of columns.
        if self._frames[-1] > largest_frame:
            raise FrameTooLargeError(size)
        thread.emit()
        self._ptx = ptx.to_ptx(code.finish())
        self._table = model.graph.table

    def ptx(self, columns: int) -> str:
        """Return the kernel's PTX, with its frame cut to what this many columns need.

        The driver reserves a frame for every thread, so a needlessly large one wastes memory.
        """
        room = _SETTINGS.column_step * math.ceil(max(columns, 1) / _SETTINGS.column_step)
        whole, needed = self._frames[-1], self._frames[: room + 1][-1]
        # "__local_depot0" is the name that LLVM gives the frame in PTX.
        return self._ptx.replace(f"__local_depot0[{whole}]", f"__local_depot0[{needed}]")

    def __call__(self, rows: Rows, most_switches: int = 0, by_column: bool = False) -> Launched:
        """Integrate a batch, and record the times of each member's first `most_switches` switches.

        `by_column` gives each column its own thread. It is ignored if the columns' errors are
        controlled, since they then set the steps together.
        """
        self._check(rows)
        size, seeds = self._size, rows.seeds
        if seeds.shape[1] <= size:
            return self._fly(rows, most_switches, by_column)
        # With more columns than components, it is cheaper to integrate the transition matrix, and
        # to multiply the seeds by that.
        flown = self._fly(rows._replace(seeds=np.eye(size)[None]), most_switches, by_column)
        ensemble = flown.ensemble._replace(tangents=seeds[:, None] @ flown.ensemble.tangents)
        return Launched(ensemble, seeds @ flown.last_tangents, seeds @ flown.delays)

    def _check(self, rows: Rows) -> None:
        """Check the shapes, since neither XLA nor the GPU would notice a read beyond an array."""
        outputs = rows.times.shape[-1]
        columns = 0 if self._tangents == "none" else rows.seeds.shape[1]
        if outputs == 0:
            raise ValueError("times is empty; give at least the end time")
        size, count = self._size, self._parameter_count
        shapes = ((size,), (count,), (), (outputs,), (columns, size), (3,))
        for name, array, shape in zip(Rows._fields, rows, shapes, strict=True):
            if array.shape[1:] != shape:
                raise ValueError(f"{name} has rows of shape {array.shape[1:]}; give {shape}")

    def _fly(self, rows: Rows, most_switches: int, by_column: bool) -> Launched:
        """Choose each member's Runge-Kutta method, and launch the kernel."""
        count = rows.members
        outputs = rows.times.shape[1]
        columns, size = rows.seeds.shape[1:]
        # The threads for each member.
        team = max(columns, 1) if by_column and self._tangents == "carried" else 1
        tolerance, max_steps, rough = rows.settings.T
        method = self._methods.choose(tolerance, outputs, rough != 0)
        rows = rows._replace(settings=jnp.stack([tolerance, max_steps, method], axis=1))
        strides = [math.prod(array.shape[1:]) if len(array) > 1 else 0 for array in rows]
        # These are in the order of `cuda_threads.SIZES`.
        sizes = np.array([count, team, columns // team, outputs, most_switches, *strides], np.int64)
        # These are in the order of `cuda_threads.OUTPUTS`.
        shapes = [
            (count, outputs, size),
            (count, outputs, columns, size),
            (count, most_switches),
            (count, columns, most_switches),
            (count, len(SUMMARY)),
        ]
        inputs: list[np.ndarray | Array] = [self._table, sizes]
        inputs += [jnp.asarray(array, dtype=np.float64) for array in rows]
        return _masked(*launch(self.ptx(columns), count * team, inputs, shapes))


def launch(
    source: str, threads: int, inputs: list[np.ndarray | Array], shapes: list[tuple[int, ...]]
) -> list[Array]:
    """Run the PTX `source` in at least `threads` threads, and return outputs of these shapes.

    An empty array is passed as one number, so that every argument has an address.
    """
    if threads == 0:
        return [jnp.zeros(shape) for shape in shapes]
    buffers = [jax.ShapeDtypeStruct(s if math.prod(s) else (1,), np.float64) for s in shapes]
    settings = {
        "name": ptx.NAME,
        "kernel_type": "ptx",
        "kernel_data": source,
        "grid_x": math.ceil(threads / ptx.BLOCK_SIZE),
        "grid_y": 1,
        "grid_z": 1,
        "block_x": ptx.BLOCK_SIZE,
        "block_y": 1,
        "block_z": 1,
        "shared_mem_bytes": 0,
    }
    # XLA reads this text as a dictionary in MLIR, the language in which JAX hands it programs.
    # Given as keywords, the settings are lost in some large programs, on the way to XLA's own form,
    # HLO. MLIR and JSON escape the characters of PTX alike.
    text = ", ".join(f"{key} = {json.dumps(x)}" for key, x in settings.items())
    call = jax.ffi.ffi_call(
        TARGET, buffers, custom_call_api_version=2, legacy_backend_config=f"{{{text}}}"
    )
    results = call(*(x if x.size else np.zeros(1) for x in inputs))
    return [x if math.prod(s) else jnp.zeros(s) for x, s in zip(results, shapes, strict=True)]


def _masked(
    states: Array, tangents: Array, events: Array, delays: Array, summary: Array
) -> Launched:
    """Gather the kernel's outputs, and blank the output times and switches that were not reached.

    The kernel does not write those entries, so they hold whatever was in the memory.
    """
    count, outputs, _ = states.shape
    status, attempts, reached, switches = summary.T[1:]
    last = jnp.arange(count), jnp.minimum(reached, outputs - 1).astype(int)
    missed = (jnp.arange(outputs) >= reached[:, None])[..., None]
    met = jnp.arange(events.shape[1]) < switches[:, None]
    ensemble = Ensemble(
        jnp.where(missed, jnp.nan, states),
        jnp.where(missed[..., None], jnp.nan, tangents),
        summary[:, 0],
        states[last],
        status.astype(int),
        attempts.astype(int),
        switches.astype(int),
        jnp.where(met, events, jnp.nan),
    )
    return Launched(ensemble, tangents[last], jnp.where(met[:, None], delays, 0.0))
