"""One wide pass: guesses taken to loose roots. Any chunk of it can run anywhere, in any order."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..errors import InputError
from ..flow.parameters import flatten
from ..flow.tiles import device_memory
from ..solvers import efforts
from ..solvers.base import Solver
from ..solvers.coarse_to_fine import CoarseToFine
from ..solvers.multiple_shooting import in_segments
from ..solvers.reduction import reduced
from ..solvers.shooting import Shooter, shooter_for
from ..status import Status
from ..waist import MOST_CYCLES, BoundaryValueProblem, Problem
from .sampling import quasi_random

# Takes (count, n) quasi-random numbers in (0, 1), and returns a row of unknowns for each.
UserSampler = Callable[[np.ndarray], Any]


class Trials(NamedTuple):
    """One row a guess. `x` is where it ended, and `signature` is NaN unless that is a root."""

    guesses: np.ndarray
    x: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    signature: np.ndarray


def neighbour_of(problem: BoundaryValueProblem, unknowns: Array, uniform: Array) -> Array:
    return problem.neighbour(unknowns, uniform)


@functools.cache
def _drawer(name: str) -> Callable[[BoundaryValueProblem, Array], Array]:
    return lambda problem, uniform: problem.samplers()[name](uniform)


@dataclass(frozen=True, eq=False)
class Attempt:
    """A formulation at one smoothing, ready to shoot. It pickles without its compiled code."""

    formulation: Problem
    reduction: BoundaryValueProblem
    cycles: float
    backend: str
    coarse_cycles: float
    burden: float

    @classmethod
    def of(cls, formulation: Problem, backend: str, least_smoothing: float = 0.0) -> "Attempt":
        reduction, hints = reduced(formulation)
        smoothing = max(hints.smoothing, least_smoothing) if hints.smoothing else 0.0
        if not np.all(np.isfinite(np.append(flatten(reduction), flatten(hints)))):
            advice = "cannot be scaled; check for a position at the centre or an extreme value"
            raise InputError("problem", advice)
        if hints.cycles > MOST_CYCLES:
            needs = f"needs about {hints.cycles:.2g} revolutions, and the limit is {MOST_CYCLES:,}"
            raise InputError("problem", f"{needs}; check the units of duration, thrust and mu")
        return cls(
            formulation,
            reduction.with_smoothing(np.asarray(float(smoothing))),
            float(hints.cycles),
            backend,
            float(hints.coarse_cycles),
            float(hints.burden),
        )

    def smoothed(self, smoothing: float) -> "Attempt":
        return replace(self, reduction=self.reduction.with_smoothing(np.asarray(smoothing)))

    def cut(self, segments: int) -> "Attempt":
        return replace(self, reduction=in_segments(self.reduction, segments), coarse_cycles=0.0)

    @property
    def shooter(self) -> Shooter:
        return shooter_for(self.reduction, self.backend)

    @property
    def parameters(self) -> np.ndarray:
        return flatten(self.reduction)

    @property
    def samplers(self) -> list[str]:
        return list(self.reduction.samplers())

    @property
    def slowness(self) -> int:
        """By this factor a search is smaller, and more patient, when XLA runs it on a CPU."""
        return 16 if self.backend == "diffrax" and device_memory() is None else 1

    @property
    def usual_guesses(self) -> int:
        """Costly flights get fewer."""
        work = max(self.cycles * self.burden, 1e-3)
        count = int(2 ** np.clip(np.round(np.log2(4096 * 4 / work)), 6, 12))
        return max(count // self.slowness, 32)

    @property
    def blind_solver(self) -> Solver | None:
        """The solver for guesses that are drawn, and so may be far from any root."""
        if 0 < 2 * self.coarse_cycles < self.cycles:
            return CoarseToFine(self.coarse_cycles, self.cycles)
        return None

    def uniform(self, seed: int, stream: int, indices: np.ndarray) -> np.ndarray:
        return quasi_random(seed, stream, indices, self.reduction.guess_dimension)

    def draw(self, sampler: str, uniform: np.ndarray) -> np.ndarray:
        return self.shooter.apply(_drawer(sampler), self.parameters, uniform)

    def run(
        self, guesses: np.ndarray, deadline: float = math.inf, solver: Solver | None = None
    ) -> Trials:
        shooter, effort = self.shooter, (efforts.wide if solver else efforts.blind)(self.cycles)
        solve = shooter.solve if solver is None else functools.partial(solver.roots, shooter)
        roots = solve(guesses, self.parameters, effort, deadline)
        status, good = roots.status.astype(np.int8), roots.converged
        found = shooter.assess(roots.x[good], self.parameters, effort)
        status[good] = found.status
        signature = np.full((len(guesses), found.signature.shape[1]), np.nan)
        signature[good] = found.signature
        signature[status != Status.SUCCESS] = np.nan
        iterations = roots.iterations.astype(np.int16)
        return Trials(guesses, roots.x, roots.residual, iterations, status, signature)


@dataclass(frozen=True, eq=False)
class Pass:
    """The guesses that the user asked for. Columns missing from their own are drawn."""

    attempt: Attempt
    count: int
    seed: int
    sampler: str | UserSampler
    given: np.ndarray | None = None
    solver: Solver | None = None

    def guesses(self, start: int, stop: int) -> np.ndarray:
        uniform = self.attempt.uniform(self.seed, 0, np.arange(start, stop))
        name = self.sampler if isinstance(self.sampler, str) else self.attempt.samplers[0]
        guesses = self.attempt.draw(name, uniform)
        own = None if self.given is None else self.given[start:stop]
        if callable(self.sampler):
            own = np.asarray(self.sampler(uniform), dtype=float)
            if own.ndim != 2 or len(own) != len(guesses) or own.shape[1] > guesses.shape[1]:
                raise InputError("sampler", f"returned shape {own.shape}; return {guesses.shape}")
        if own is not None:
            guesses[:, : own.shape[1]] = own
        return guesses

    def run(self, start: int, stop: int, deadline: float = math.inf) -> Trials:
        drawn = self.given is None and isinstance(self.sampler, str)
        solver = self.solver or (self.attempt.blind_solver if drawn else None)
        return self.attempt.run(self.guesses(start, stop), deadline, solver)
