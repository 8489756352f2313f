"""The options that `search`, `pareto` and `sweep` share."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError, number_between, whole_number
from ..flow.backends import resolve
from ..solvers.residuals import require_problem
from ..tracers import is_transformed
from ..waist import Problem, warn_of_slips
from .checkpoint import Checkpoint
from .chunks import Progress
from .runner import Runner, require_client

MOST_GUESSES = 50_000_000


@dataclass(frozen=True)
class Options:
    """Build it with `checked`."""

    guesses: int | None
    seed: int
    smoothing: float
    backend: str
    runner: Runner
    progress: Progress

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        guesses: Any,
        seed: Any,
        smoothing: Any,
        backend: Any,
        client: Any,
        progress: Progress | None,
    ) -> "Options":
        require_problem(problem)
        if is_transformed(problem):
            raise InputError("problem", "is traced; inside JAX transformations use solve")
        warn_of_slips(problem)
        require_client(client)
        backend = resolve(backend)
        return cls(
            None if guesses is None else whole_number(guesses, "guesses", 1, MOST_GUESSES),
            whole_number(seed, "seed", 0, 2**63 - 1),
            number_between(smoothing, "smoothing", 0, 10),
            backend,
            Runner(backend, client=client),
            progress or (lambda stage, done, total: None),
        )

    def keep_chunks_in(self, folder: Any, problem: Problem, task: dict[str, Any]) -> None:
        if folder is not None:
            shared = {
                name: getattr(self, name) for name in ("guesses", "seed", "smoothing", "backend")
            }
            self.runner.checkpoint = Checkpoint(folder, problem, shared | task)
