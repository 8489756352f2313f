"""The back ends, which integrate batches of trajectories, and the choice among them.

A *flight* is one numerical integration of a `System` (an ODE with events), and a *member* is one
flight or problem of a batch. Its numbers are one *row* of each array. A *tangent* is the derivative
of the state in one direction, which is integrated beside the state.

There are three back ends. `NATIVE` runs machine code that `jaxtraj_kernels` compiles for the CPU,
`CUDA` runs the same code compiled for an NVIDIA GPU, and `DIFFRAX` runs under XLA on any device.
Equations that a kernel cannot compile fall back on diffrax. Other code asks a `Backend` what it
does, and never which one it is. Most callers need only `resolve`, `Flights` and `row_functions`.
"""

import abc
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxtraj_kernels import (
    CudaKernel,
    CudaSolver,
    Ensemble,
    Integrator,
    Iteration,
    Map,
    System,
    UnsupportedPrimitiveError,
    default_threads,
    host_width,
)
from jaxtraj_kernels.cuda import FrameTooLargeError
from jaxtraj_kernels.mapping import member_count
from jaxtraj_kernels.tableau import dopri8

from ..effort import spend
from ..errors import FallbackWarning, choice
from ..status import Status
from ..tracers import Floats, namespace
from . import cuda_flight, gpus
from .batch import Tangents, XlaIntegrator, flight_bytes, fly_with_tangents, warn_of_diffrax
from .caches import compiled_once, compiling
from .compiling import hasty_options
from .cuda_batch import CudaIntegrator, launch_bytes
from .cuda_flight import kernel_for
from .cuda_queue import CudaQueue
from .jax_flight import Flight, default_solver, fly
from .parameters import Layout
from .tiles import current_device, device_memory, in_tiles, largest_tile, tile_size
from .trace_cache import trace_cached

if TYPE_CHECKING:
    from diffrax import AbstractERK

Codes = TypeVar("Codes", bound=Floats)
# A function of several arrays, which returns a pytree of arrays.
RowFunction = Callable[..., PyTree]
Shapes = Sequence[tuple[int, ...]]
_STAGES = 12  # Evaluations of the field in one step of DOP853.


class _BackendSettings(NamedTuple):
    # XLA on a CPU takes rows of more numbers than this one at a time, because padding a tile with
    # such rows would cost more than a call for each.
    large_row: int = 10_000
    # The memory allowed for each input number of a row function. More makes the tiles smaller.
    bytes_per_number: int = 256
    # Operations in one evaluation of the field, for the state and for each tangent, where the
    # native kernel has not counted them. Larger values use up an allowance of work sooner.
    usual_operations: tuple[int, int] = (600, 250)
    # The size of batch for which the defaults of a search were chosen.
    cpu_batch: int = 4096
    # The `slowness` of diffrax on a CPU, where XLA's loops are far slower than the native kernel.
    diffrax_cpu_slowness: int = 16


_SETTINGS = _BackendSettings()


@dataclass(frozen=True)
class Backend(abc.ABC):
    """One way to run batches. An instance has no state, so it can be sent to another process."""

    name: ClassVar[str]
    # Whether Newton's loop runs on the host, which traced code then reaches by a callback.
    on_host: ClassVar[bool]
    # Whether a NumPy batch iterates in a loop that XLA compiles, and not in the kernels.
    loops_in_xla: ClassVar[bool] = False
    # The steps that `second_solver` is allowed for each step of this back end's own method.
    second_steps: ClassVar[float] = 1.0

    # These two are JAX functions that fly one member, with no call to the host.
    fly: ClassVar[Callable[..., Flight]] = staticmethod(fly)
    fly_with_tangents: ClassVar[Callable[..., Ensemble]] = staticmethod(fly_with_tangents)
    # A bound on the device memory of one flight, from its state size and number of tangents.
    flight_bytes: ClassVar[Callable[..., int]] = staticmethod(flight_bytes)

    @abc.abstractmethod
    def integrator(
        self, system: System, size: int, parameter_count: int, tangents: Tangents
    ) -> Callable[..., Ensemble]:
        """Compiles `system` into a function that flies a batch, with NumPy arrays in and out.

        The function is called like `jaxtraj_kernels.Integrator`. The state has `size` components,
        and the parameters are one vector of `parameter_count` numbers. A kernel that cannot compile
        the equations raises `UnsupportedPrimitiveError`.
        """

    def rowwise(self, function: RowFunction, shapes: Shapes) -> RowFunction:
        """Compiles a cheap JAX `function` so that it is applied to each row of NumPy arguments.

        `shapes` are those of the arguments for one member. An argument either has a batch axis
        before that shape, or is shared by all members. The CUDA back end also runs this on the CPU:
        the rows begin and end on the host, and are too cheap to be worth sending to a GPU.
        """
        try:
            return trace_cached(lambda: Map(function, shapes))
        except UnsupportedPrimitiveError:
            return DIFFRAX.rowwise(function, shapes)

    def second_solver(self) -> "AbstractERK":
        """Returns the diffrax solver that verifies a solution by flying it a second time.

        Its Runge-Kutta method differs from this back end's own, so that the check is independent.
        """
        return default_solver()

    def second_integrator(
        self, system: System, size: int, parameter_count: int
    ) -> Callable[..., Ensemble] | None:
        """Compiles the method of `second_solver` into this back end's kernel, for whole batches.

        Returns None if the back end has no kernel, or the kernel cannot compile `system`.
        """
        return None

    def second_kernel(self, system: System, size: int, parameter_count: int) -> CudaKernel | None:
        """As `second_integrator`, for a kernel that JAX code launches with no call to the host."""
        return None

    def fly_for_newton(self, *flight: Any, rough: Array | bool, **options: Any) -> Flight:
        """Flies one member as `fly` does, for a caller whose derivatives only steer Newton steps.

        If `rough` is true, the tangents may be integrated by a cheaper method of lower order.
        """
        return self.fly(*flight, **options)

    def here(self) -> "Backend":
        """Returns this back end if the host can run it, or else warns and returns a substitute."""
        return self

    def for_few(self) -> "Backend":
        """Returns the back end for a batch of under `fewest_rows`."""
        return self

    def fewest_rows(self) -> int:
        """Returns the size of the smallest batch that is worth running here."""
        return 0

    def queue(
        self, system: System, iteration: Iteration, counts: tuple[int, int], step_work: int
    ) -> CudaQueue | None:
        """Compiles a whole iteration for the accelerator, or returns None if that cannot be done.

        The arguments are those of `CudaSolver` and `CudaQueue`.
        """
        return None

    @abc.abstractmethod
    def describe(self) -> list[str]:
        """Returns lines of text about the hardware, for `jaxtraj devices`."""

    def threads(self) -> int:
        """Returns the number of CPU threads that share one batch."""
        return 1

    def devices(self) -> list[jax.Device]:
        """Returns the JAX devices among which a search shares its chunks of work."""
        return []

    def full_batch(self, row_bytes: int) -> int | None:
        """Returns how many rows of `row_bytes` each fill the accelerator, or None on a CPU."""
        return None

    def slowness(self) -> int:
        """Returns the factor by which a search draws fewer guesses, because flights are slow."""
        return 1

    def breadth(self) -> int:
        """Returns the factor by which a chunk of cases grows, so as to fill the hardware."""
        return 1


def warn_of_cpu(error: FrameTooLargeError) -> None:
    warnings.warn(f"{error}, so this runs on the CPU", FallbackWarning, stacklevel=3)


class _Diffrax(Backend):
    """Flights under XLA on any JAX device, stepped by Dopri8 and verified by Tsit5."""

    name = "diffrax"
    on_host = False
    loops_in_xla = True
    second_steps = 20.0  # Tsit5 is of the fifth order, so it needs many more steps than Dopri8.

    def integrator(
        self, system: System, size: int, parameter_count: int, tangents: Tangents
    ) -> Callable[..., Ensemble]:
        return XlaIntegrator(system, tangents)

    def rowwise(self, function: RowFunction, shapes: Shapes) -> RowFunction:
        compiled = jax.jit(jax.vmap(function), compiler_options=hasty_options())
        row_size = sum(map(math.prod, shapes))
        row_by_row = row_size > _SETTINGS.large_row and jax.default_backend() == "cpu"

        def apply(*arrays: np.ndarray) -> PyTree:
            count = member_count(arrays, shapes)
            pairs = zip(arrays, shapes, strict=True)
            batch = [np.broadcast_to(array, (count, *shape)) for array, shape in pairs]
            tile = 1 if row_by_row else tile_size(count, _SETTINGS.bytes_per_number * row_size)
            results = in_tiles(compiled, batch, tile)
            return jax.tree.map(lambda x: x.astype(float), results)

        return apply

    def second_solver(self) -> "AbstractERK":
        import diffrax

        return diffrax.Tsit5(scan_kind="lax")

    def describe(self) -> list[str]:
        lines = []
        for index, device in enumerate(self.devices()):
            with jax.default_device(device):
                size = f", {memory / 2**30:.1f} GiB" if (memory := device_memory()) else ""
            lines.append(f"device {index}, {device.device_kind}{size}")
        return lines

    def devices(self) -> list[jax.Device]:
        return jax.local_devices()

    def full_batch(self, row_bytes: int) -> int | None:
        return None if device_memory() is None else largest_tile(row_bytes)

    def slowness(self) -> int:
        return _SETTINGS.diffrax_cpu_slowness if device_memory() is None else 1


class _Native(Backend):
    """Flights in the compiled CPU kernel, in which each lane of a SIMD vector flies one member."""

    name = "native"
    on_host = True

    def integrator(
        self, system: System, size: int, parameter_count: int, tangents: Tangents
    ) -> Callable[..., Ensemble]:
        return trace_cached(lambda: Integrator(system, size, parameter_count, tangents=tangents))

    def second_integrator(
        self, system: System, size: int, parameter_count: int
    ) -> Callable[..., Ensemble] | None:
        try:
            return trace_cached(lambda: Integrator(system, size, parameter_count, tableau=dopri8()))
        except UnsupportedPrimitiveError:
            return None

    def describe(self) -> list[str]:
        return [f"{self.threads()} thread(s) of {host_width()} lanes"]

    def threads(self) -> int:
        return default_threads()


class _Cuda(Backend):
    """Flights in the CUDA kernel, which is used only after it has passed the check in `gpus`."""

    name = "cuda"
    on_host = False
    fly = staticmethod(cuda_flight.fly)
    fly_with_tangents = staticmethod(cuda_flight.fly_with_tangents)
    flight_bytes = staticmethod(launch_bytes)

    def integrator(
        self, system: System, size: int, parameter_count: int, tangents: Tangents
    ) -> Callable[..., Ensemble]:
        return CudaIntegrator(kernel_for(system, size, parameter_count, tangents=tangents))

    def second_integrator(
        self, system: System, size: int, parameter_count: int
    ) -> Callable[..., Ensemble] | None:
        kernel = self.second_kernel(system, size, parameter_count)
        return None if kernel is None else CudaIntegrator(kernel)

    def second_kernel(self, system: System, size: int, parameter_count: int) -> CudaKernel | None:
        try:
            room = gpus.largest_frame()
            return CudaKernel(system, size, parameter_count, tableau=dopri8(), largest_frame=room)
        except UnsupportedPrimitiveError:
            return None

    def fly_for_newton(self, *flight: Any, rough: Array | bool, **options: Any) -> Flight:
        return cuda_flight.fly(*flight, tangents="carried", rough=rough, **options)

    def here(self) -> Backend:
        if current_device() not in self.devices():
            cause = "JAX's default device is not an NVIDIA GPU, so this runs on the native backend"
            cure = 'pip install "jaxtraj[cuda]", and see `jaxtraj devices`'
            warnings.warn(f"backend: {cause}; {cure}", FallbackWarning, stacklevel=2)
            return NATIVE
        for gpu in self.devices():
            if fault := gpus.report(gpu).fault:
                warn_of_diffrax(f"the CUDA kernel failed `jaxtraj devices --check` ({fault})")
                return DIFFRAX
        return self

    def for_few(self) -> Backend:
        """The CPU kernel, since a few flights would leave almost all of a GPU idle."""
        return NATIVE

    def fewest_rows(self) -> int:
        return gpus.report(current_device()).break_even(default_threads())

    def queue(
        self, system: System, iteration: Iteration, counts: tuple[int, int], step_work: int
    ) -> CudaQueue | None:
        room = gpus.largest_frame()
        try:
            solver = trace_cached(lambda: CudaSolver(system, iteration, counts, room))
        except FrameTooLargeError as error:
            warn_of_cpu(error)
            return None
        return CudaQueue(solver, gpus.solver_threads(current_device()), step_work)

    def threads(self) -> int:
        return default_threads()

    def describe(self) -> list[str]:
        lines = [f"{gpu.device_kind}, {gpu.core_count} SMs" for gpu in self.devices()]
        return lines or ["no NVIDIA GPU"]

    def devices(self) -> list[jax.Device]:
        return gpus.nvidia_gpus()

    def full_batch(self, row_bytes: int) -> int | None:
        return largest_tile(row_bytes)

    def breadth(self) -> int:
        ratios = [gpus.full_load(gpu) // _SETTINGS.cpu_batch for gpu in self.devices()]
        return max([1, *ratios])


NATIVE, DIFFRAX, CUDA = _Native(), _Diffrax(), _Cuda()
BACKENDS = {backend.name: backend for backend in (NATIVE, DIFFRAX, CUDA)}
BackendChoice = str | Backend


def _automatic() -> Backend:
    """Chooses the back end that "auto" means on JAX's current device.

    A CPU gets the native kernel, and an accelerator that is not NVIDIA's gets diffrax. NVIDIA GPUs
    get the CUDA kernel if they pass its check and together solve faster than all the host's cores.
    """
    device = current_device()
    devices = CUDA.devices()
    if device not in devices:
        return NATIVE if device.platform == "cpu" else DIFFRAX
    checked = CUDA.here()
    if checked != CUDA:
        return checked
    gpu_rate = sum(gpus.report(gpu).solve_rate for gpu in devices)
    return CUDA if gpu_rate > gpus.report(device).cpu_solve_rate else NATIVE


def requested(backend: BackendChoice) -> Backend:
    """Returns the back end that was asked for, whether or not this host can run it."""
    if isinstance(backend, Backend):
        return backend
    return BACKENDS.get(choice(backend, ("auto", *BACKENDS), "backend")) or _automatic()


def resolve(backend: BackendChoice) -> Backend:
    """Turns a name into a back end that this host can run.

    A `Backend` object is returned as it is, since it may be meant for a worker on another host.
    """
    return backend if isinstance(backend, Backend) else requested(backend).here()


class Flights:
    """Flies batches of one system, and is called like `jaxtraj_kernels.Integrator`.

    The state has `size` components, and there are `count` parameters. If the chosen kernel cannot
    compile the system, diffrax takes over with a warning. The attribute `backend` is the back end
    that really runs. A batch too small for a GPU runs on the CPU kernel, with the same results.
    """

    def __init__(
        self, system: System, size: int, count: int, backend: BackendChoice, tangents: Tangents
    ) -> None:
        self.backend = requested(backend).here()
        self._equations = system, size, count, tangents
        try:
            self._fly_few = self.backend.for_few().integrator(*self._equations)
        except UnsupportedPrimitiveError as error:
            warn_of_diffrax(error)
            self.backend = DIFFRAX
            self._fly_few = XlaIntegrator(system, tangents)
        # The CPU's compiled integrator, or None if these flights run on diffrax.
        self.cpu_kernel = self._fly_few if isinstance(self._fly_few, Integrator) else None

    @functools.cached_property
    def _fly_many(self) -> Callable[..., Ensemble]:
        """The integrator of large batches. A GPU's is compiled only when the first one comes."""
        if self.backend.for_few() == self.backend:
            return self._fly_few
        try:
            return self.backend.integrator(*self._equations)
        except FrameTooLargeError as error:
            warn_of_cpu(error)
            return self._fly_few

    def __call__(self, initial: Floats, *flight: object, **options: object) -> Ensemble:
        fly = self._fly_few if len(initial) < self.backend.fewest_rows() else self._fly_many
        return fly(initial, *flight, **options)


class ChargedFlights(Flights):
    """A solver's `Flights`, whose steps are charged to the search's allowance of work (`effort`).

    Flights whose results are cached use plain `Flights`, since the work charged would otherwise
    depend on what the cache holds.
    """

    def step_work(self, columns: int) -> int:
        """Returns the operations that are charged for one step with `columns` tangents."""
        if self.cpu_kernel:
            of_state, of_column = self.cpu_kernel.operations
        else:
            of_state, of_column = _SETTINGS.usual_operations
        return _STAGES * (of_state + columns * of_column)

    def __call__(self, initial: Floats, *flight: object, **options: object) -> Ensemble:
        flown = super().__call__(initial, *flight, **options)
        spend(int(flown.attempts.sum()) * self.step_work(columns=flown.tangents.shape[-2]))
        return flown


class RowFunctions:
    """Applies JAX functions of a pytree, such as a problem, to each member of a batch.

    All the pytrees have one `Layout` (a structure and shapes, without numbers), and are passed as
    flat vectors. Compiled code is looked up by the function object, so define each function once: a
    new lambda in every call would be compiled every time.
    """

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self._layout = layout
        self._backend = backend
        self._compiled: dict[object, RowFunction] = {}

    def __call__(self, function: RowFunction, parameters: np.ndarray, *rows: ArrayLike) -> PyTree:
        """Returns `function(pytree, *row)` for each member, stacked along a first axis.

        `parameters` holds the numbers of the pytree, as one shared vector or as a row for each
        member. Each of `rows` has a first axis of members.
        """
        shapes = tuple(np.shape(row)[1:] for row in rows)
        build = self._layout.build
        if (function, shapes) not in self._compiled:
            with compiling:
                # Another thread may have compiled the function while this one waited.
                if (function, shapes) not in self._compiled:
                    self._compiled[function, shapes] = self._backend.rowwise(
                        lambda p, *row: function(build(p), *row), [(self._layout.size,), *shapes]
                    )
        return self._compiled[function, shapes](parameters, *rows)


row_functions = compiled_once(RowFunctions)


def flight_status(codes: Codes, stop_statuses: Sequence[Status]) -> Codes:
    """Turns the integrator's status codes into `Status` values, in NumPy or in JAX.

    `stop_statuses` says what each of the system's stops (terminal events) means, in their order.
    """
    table = [Status.SUCCESS, Status.STEP_LIMIT, Status.NOT_FINITE, *stop_statuses]
    return namespace(codes).asarray([int(status) for status in table])[codes]
