"""Runs chunks of a search's work: in the calling thread, on threads or devices, or on a cluster.

A *chunk* is a piece of work, such as a range of guesses or of problems, that gives the same
*columns* (a dictionary of arrays) wherever it runs. The first pass, batches and grids hand their
chunks to `ChunkRunner.map`, which returns the results in order. With a checkpoint, it reads the
chunks that an earlier run finished, and saves new ones.

A cluster is reached through the user's dask client. Its workers have their own installations,
modules and files, so this module also checks that they would compute the same thing as this host.
"""

import collections
import contextlib
import functools
import itertools
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np

from jaxtraj_kernels.threads import become_worker

from ...backends.base import Backend
from ...backends.freshness import Marks, marks_of, outside_of, refresh
from ...errors import InputError, warn, wrong_value
from ...problem import Problem
from ...results.solution_table import Columns
from ...status import Status
from .checkpoint import Checkpoint

if TYPE_CHECKING:
    from distributed import Client

_T = TypeVar("_T")


class _RunnerSettings(NamedTuple):
    # The most threads that run chunks on one host. More would only wait for the interpreter lock.
    most_workers: int = 4
    # The chunks submitted ahead for each worker: enough to keep it busy, and few enough that their
    # results fit in memory.
    chunks_ahead: int = 4


_SETTINGS = _RunnerSettings()


class Chunk(NamedTuple):
    """A piece of work, `run(shared)`. `key` names its result in a checkpoint."""

    key: str
    run: Callable[[Any], Columns]
    shared: Any  # Common to many chunks, and sent to each worker once.


def _pickled(value: object) -> bytes:
    """Returns `value` as bytes, so that only a worker unpickles it, and not the dask scheduler.

    The scheduler may run in this process. Unpickling here would replace the methods of a class in
    the user's script by copies, which never see a later change of the script's globals.
    """
    import cloudpickle  # It comes with dask.

    return cloudpickle.dumps(value)


class _Future(Protocol):
    """Work that has been started, on a thread or on a dask cluster."""

    def result(self) -> Columns: ...

    def cancel(self) -> bool | None: ...


@runtime_checkable
class _Client(Protocol):
    """The methods that tell a dask client from other objects, without importing dask."""

    submit: Callable[..., _Future]
    nthreads: Callable[[], dict[str, int]]
    run: Callable[..., dict[str, str]]


def require_client(client: object) -> None:
    """Raises `InputError` unless `client` is a dask client whose workers have this jaxtraj."""
    if not isinstance(client, _Client):
        raise wrong_value(client, "client", "give a dask.distributed.Client")
    for address, theirs in client.run(_release_reader()).items():
        _require_release(theirs, _release(), f"the worker at {address}")


def _release_reader() -> Callable[[], str]:
    """Returns a function that gives the version and source hash of the jaxtraj where it runs.

    A local function is pickled whole, so it also runs on a worker whose jaxtraj is older or
    missing.
    """

    def read() -> str:
        import hashlib
        import importlib.util
        import pathlib

        hashed = hashlib.sha256()
        for name in ("jaxtraj", "jaxtraj_kernels"):
            spec = importlib.util.find_spec(name)
            if spec is None or spec.origin is None:
                return "no jaxtraj"
            for path in sorted(pathlib.Path(spec.origin).parent.rglob("*.py")):
                hashed.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"jaxtraj {importlib.import_module('jaxtraj').__version__}+{hashed.hexdigest()[:8]}"

    return read


@functools.cache
def _release() -> str:
    """Returns the version with a hash of the source, since installs from git share a version."""
    return _release_reader()()


def _require_release(theirs: str, ours: str, worker: str) -> None:
    if theirs != ours:
        advice = f"has {theirs}, and this is {ours}; install the same on every worker"
        raise InputError("client", f"{worker} {advice}")


def _run_if_same_release(release: str, run: Callable[[_T], Columns], shared: _T) -> Columns:
    """Runs a chunk on a worker. The release is checked again, since a worker may join late."""
    _require_release(_release(), release, "a worker")
    return run(shared)


def _refreshed(problems: list[Problem]) -> tuple[str, Marks]:
    """Drops a worker's stale compiled code for `problems`.

    Returns its JAX version, and its digests of the user's functions and ephemeris files.
    """
    refresh(problems)
    return jax.__version__, marks_of(problems)


class ChunkRunner:
    """Runs chunks on the cluster of `client`, or on this host if there is none."""

    def __init__(self, backend: Backend, client: "Client | None" = None) -> None:
        self.checkpoint: Checkpoint | None = None
        self._client = client
        # By id, each shared value sent to the cluster, and its future. Holding the value keeps its
        # id from being reused.
        self._sent: dict[int, tuple[object, _Future]] = {}
        self._backend = backend

    @property
    def is_plain(self) -> bool:
        """Whether chunks run on this host and are not saved, so that they may have any size."""
        return self.checkpoint is None and self._client is None

    @property
    def width(self) -> int:
        """How many chunks can run at once. A cluster may grow or shrink during a run."""
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)
        return max(len(self._backend.devices()), 1)

    def refresh_workers(self, problems: list[Problem]) -> None:
        """Drops the workers' stale compiled code, and compares their inputs with this host's.

        A worker keeps its compiled code between runs, and has its own modules and files. Another
        ephemeris file there is an error, and a difference in the user's functions is a warning.
        """
        if self._client is None or not any(outside_of(problems)):
            return
        ours = marks_of(problems)
        for address, (release, theirs) in self._client.run(_refreshed, problems).items():
            if theirs.files != ours.files:
                advice = "has another ephemeris file at that path, or none; copy yours there"
                raise InputError("client", f"the worker at {address} {advice}")
            # Only a warning, since another processor may round a computed constant differently.
            if release == jax.__version__ and theirs.code != ours.code:
                advice = (
                    "on a worker your functions compute something else than here. A worker "
                    "imports its own copy of your modules; restart it after you edit them, and "
                    "give values that change at run time as parameters"
                )
                warn("client", advice, stacklevel=2)

    def _on_the_cluster(self, client: "Client", chunk: Chunk) -> _Future:
        # The shared value is sent only once, since a user's function in it becomes a new object
        # each time, and would be compiled anew. It is sent as the result of a task because that,
        # unlike scattered data, survives the loss of the worker that held it.
        if id(chunk.shared) not in self._sent:
            future = client.submit(
                functools.partial(pickle.loads, _pickled(chunk.shared)), pure=False
            )
            self._sent[id(chunk.shared)] = (chunk.shared, future)
        run = functools.partial(_run_if_same_release, _release(), chunk.run)
        return client.submit(run, self._sent[id(chunk.shared)][1], pure=False)

    @contextlib.contextmanager
    def _submitter(self, workers: int) -> Iterator[Callable[[Chunk], _Future] | None]:
        """Gives a function that starts a chunk and returns its future.

        It uses the cluster if there is one, and else `workers` threads, or one for each device if
        that is more. They share the cores and the devices, so that one chunk can use a GPU while
        another uses the CPU. For one thread it is None, and the caller runs the chunks itself.
        """
        if self._client is not None:
            yield functools.partial(self._on_the_cluster, self._client)
            return
        devices = self._backend.devices()
        workers = max(workers, len(devices))
        if workers < 2:
            yield None
            return
        idle: queue.SimpleQueue[jax.Device | None] = queue.SimpleQueue()
        for device in itertools.islice(itertools.cycle(devices or [None]), workers):
            idle.put(device)

        def on_a_device(chunk: Chunk) -> Columns:
            device = idle.get()
            try:
                with jax.default_device(device) if device else contextlib.nullcontext():
                    return chunk.run(chunk.shared)
            finally:
                idle.put(device)

        cancelled = threading.Event()
        share = (max(self._backend.threads() // workers, 1), cancelled)
        with ThreadPoolExecutor(workers, initializer=become_worker, initargs=share) as threads:
            try:
                yield lambda chunk: threads.submit(on_a_device, chunk)
            finally:
                cancelled.set()

    def _saved(self, key: str, columns: Columns) -> Columns:
        """Returns `columns`, after saving them in any checkpoint unless time ran out for them."""
        # The statuses alone may not show that time ran out: a case may have been solved, and yet
        # not searched for a better solution. A chunk of cases says so in "cut_short".
        cut_short = np.any(columns.get("cut_short", columns["status"] == Status.OUT_OF_TIME))
        if self.checkpoint and not cut_short:
            self.checkpoint.write(key, columns)
        return columns

    def map(self, chunks: Iterable[Chunk], at_once: int = 1) -> Iterator[Columns]:
        """Yields the columns of each chunk, in order. Up to `at_once` may share this host's cores.

        Chunks that are still waiting are cancelled if the caller stops early.
        """
        workers = min(at_once, self._backend.threads(), _SETTINGS.most_workers)
        # Each key in order, with its columns if they were in the checkpoint, or else its future.
        waiting: collections.deque[tuple[str, Columns | _Future]] = collections.deque()

        def oldest() -> Columns:
            key, future = waiting.popleft()
            return future if isinstance(future, dict) else self._saved(key, future.result())

        with self._submitter(workers) as submit:
            try:
                for chunk in chunks:
                    key, run, shared = chunk
                    stored = self.checkpoint.read(key) if self.checkpoint else None
                    if submit is None:
                        yield self._saved(key, run(shared)) if stored is None else stored
                        continue
                    waiting.append((key, submit(chunk) if stored is None else stored))
                    while len(waiting) >= _SETTINGS.chunks_ahead * max(self.width, workers):
                        yield oldest()
                while waiting:
                    yield oldest()
            finally:
                for _, future in waiting:
                    if not isinstance(future, dict):
                        future.cancel()
