"""What a search does after its first pass: hop between roots, refine them, and escalate."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..flow.parameters import flatten
from ..solvers import efforts
from ..solvers.continuation import arclength, natural
from ..solvers.multiple_shooting import split
from ..solvers.reduction import reducer_for
from ..solvers.scheduled_shooting import applies_to, with_shorter_burns
from ..solvers.sharpening import with_smoothing
from ..solvers.solution import Solution
from ..status import Status
from ..waist import Problem
from .chunks import Progress
from .pool import Pool
from .trials import Attempt, Trials, neighbour_of

_REFINED = 24
_HOP_PARENTS, _MOST_HOP_ROUNDS, _IDLE_HOP_ROUNDS = 8, 16, 2
_SEGMENTS, _SEGMENTED_GUESSES = 6, 64
_DUTIES, _SHORTENED = (0.08, 0.2), 8
_LADDER_ROUNDS, _FEW_CYCLES = 2, 3.0


def _same(one: Solution, other: Solution) -> bool:
    pairs = ((one.cost, other.cost), (one.duration, other.duration))
    return all(math.isclose(a, b, rel_tol=1e-7, abs_tol=1e-13) for a, b in pairs)


def _rank(solution: Solution) -> tuple[float, float]:
    """Of two that cost the same but for rounding, the quicker is better."""
    return float(f"{float(solution.cost):.9e}"), float(solution.duration)


@dataclass
class Hunt:
    """`deadline` is on the clock of `time.monotonic`, and `goal` is the final smoothing."""

    problem: Problem
    seed: int
    backend: str
    goal: float
    deadline: float
    progress: Progress
    solutions: list[Solution] = field(default_factory=list)
    rejected: list[Solution] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    least_duration: float | None = None
    _stream: int = 0
    _pools: dict[Attempt, Pool] = field(default_factory=dict)

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def unsharpened(self) -> bool:
        """Whether some root was lost on its way to the exact control."""
        fates = (fate for pool in self._pools.values() for fate in pool.fates.values())
        return any(fate is Status.NOT_SHARPENED for fate in fates)

    def index_of(self, solution: Solution) -> int:
        return next(i for i, kept in enumerate(self.solutions) if _same(kept, solution))

    def _uniform(self, attempt: Attempt, count: int) -> np.ndarray:
        self._stream += 1
        return attempt.uniform(self.seed, self._stream, np.arange(count))

    def _try(self, attempt: Attempt, sampler: str) -> Trials:
        uniform = self._uniform(attempt, max(attempt.usual_guesses // 2, 64))
        return attempt.run(attempt.draw(sampler, uniform), self.deadline, attempt.blind_solver)

    def hop(self, pool: Pool) -> None:
        """Where there are many extremals, guesses near the best ones find better ones."""
        attempt, idle, rounds, before = pool.attempt, 0, 0, len(pool)
        if not before or not attempt.samplers or (before == 1 and pool.hits[0] >= 32):
            return
        count = max(attempt.usual_guesses // 8, 32)
        while idle < _IDLE_HOP_ROUNDS and rounds < _MOST_HOP_ROUNDS and not self.late:
            self.progress("hops from the best roots", rounds, _MOST_HOP_ROUNDS)
            ranked = pool.ranked[:_HOP_PARENTS]
            best = pool.signatures[ranked[0], 0]
            parents = pool.x[
                ranked[(np.linspace(0, 1, count, endpoint=False) ** 2 * len(ranked)).astype(int)]
            ]
            uniform = self._uniform(attempt, count)
            guesses = attempt.shooter.apply(neighbour_of, attempt.parameters, parents, uniform)
            pool.add(attempt.run(guesses, self.deadline))
            idle = 0 if pool.signatures[:, 0].min() < best - 1e-6 else idle + 1
            rounds += 1
        self.log.append(
            f"{rounds * count} hops from the best roots found {len(pool) - before} more"
        )

    def refine(self, pool: Pool) -> None:
        """Roots in hand are worth a little more than the budget."""
        deadline = max(self.deadline, time.monotonic() + 20.0)
        self._pools[pool.attempt] = pool
        while len(pool.fates) < min(len(pool), 3 * _REFINED):
            self.progress("sharpening and verifying", len(pool.fates), min(len(pool), _REFINED))
            self._keep(pool.refine(_REFINED, self.goal, deadline))
            if self.solutions or self.late:
                break

    def _keep(self, found: list[Solution]) -> None:
        for solution in found:
            if not solution.converged:
                self.rejected.append(solution)
            elif not any(_same(kept, solution) for kept in self.solutions):
                self.solutions.append(solution)
        self.solutions.sort(key=_rank)

    def harvest(self, attempt: Attempt, trials: Trials, what: str) -> Pool:
        pool = self._pools.get(attempt) or Pool(attempt)
        known, reached = len(pool), pool.add(trials)
        roots = reached[reached >= 0]
        self.log.append(
            f"{what}: {roots.size} of {reached.size} reached {np.unique(roots).size} root(s)"
        )
        if np.any(pool.ranked[:1] >= known):
            self.hop(pool)
        if not self.solutions or np.any(pool.ranked[:_REFINED] >= known):
            self.refine(pool)
        return pool

    def _is_infeasible(self) -> bool:
        fastest, duration = self.problem.fastest(), self.problem.fixed_duration()
        if fastest is None or duration is None:
            return False
        quick = Hunt(fastest, self.seed, self.backend, 0.0, self.deadline, self.progress)
        for formulation in fastest.formulations():
            if not quick.solutions and not self.late:
                attempt = Attempt.of(formulation, self.backend)
                quick.harvest(attempt, quick._try(attempt, attempt.samplers[0]), "minimum time")
        if not quick.solutions:
            self.log.append("a search for the minimum time found nothing")
            return False
        self.least_duration = float(quick.solutions[0].duration)
        self.log.append("a search for the minimum time bounded the duration")
        return bool(duration < self.least_duration)

    def _from_easier(self, attempt: Attempt, amount: float) -> tuple[Attempt, Trials]:
        """Roots of an easier relative, carried back by continuation."""
        easier = attempt.formulation.eased(amount)
        assert easier is not None
        start = Attempt.of(easier, self.backend).smoothed(float(attempt.reduction.smoothing))
        pool = Pool(start)
        pool.add(self._try(start, start.samplers[0]))
        x, reducer = pool.x[pool.ranked[:16]], reducer_for(easier)
        first, last = flatten(easier), flatten(attempt.formulation)

        def path(members: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            parameters, _ = reducer(first + fractions[:, None] * (last - first))
            return with_smoothing(
                attempt.shooter, parameters, np.asarray(attempt.reduction.smoothing)
            )

        effort = efforts.corrector(attempt.cycles)
        track = natural(attempt.shooter, x, path, effort, first_step=0.1, deadline=self.deadline)
        ends = [track.x]
        if not track.arrived.any():
            ends.append(
                arclength(
                    attempt.shooter, x, path, effort, most_steps=150, deadline=self.deadline
                ).x
            )
        return attempt, attempt.run(np.concatenate(ends), self.deadline)

    def _from_longer_burns(self, formulation: Problem, duty: float) -> None:
        """Nearly impulsive burns are hard to find and to sharpen, but easy to shorten."""
        steps = formulation.with_longer_burns(duty)
        if not steps or self.goal > 0:
            return
        attempt = Attempt.of(formulation, self.backend)
        if not (attempt.reduction.smoothing > 0 and applies_to(attempt.shooter, attempt.cycles)):
            return
        problems, lengths = zip(*steps, (formulation, 1.0), strict=True)
        what = f"continuation from 1/{lengths[0]:.0f} of the mass flow in {formulation.describe()}"
        self.progress(what, 0, 1)
        gentle = Hunt(problems[0], self.seed, self.backend, 0.0, self.deadline, self.progress)
        start = Attempt.of(problems[0], self.backend)
        gentle.harvest(start, gentle._try(start, start.samplers[0]), what)
        whole = [each.unknowns for each in gentle.solutions if each.segments == 1][:_SHORTENED]
        x = np.reshape(whole, (-1, attempt.shooter.unknown_count))
        rungs, _ = reducer_for(formulation)(np.array(list(map(flatten, problems))))
        found = with_shorter_burns(
            attempt.shooter, x, rungs, np.array(lengths), attempt.cycles, self.deadline
        )
        self.log.append(f"{what}: {len(found)} of {len(x)} root(s) arrived")
        self._keep(Pool.solutions_from(attempt, found))

    def _in_segments(self, attempt: Attempt, nearest: Trials) -> tuple[Attempt, Trials]:
        """Multiple shooting, from the guesses that came nearest."""
        x = nearest.x[np.argsort(nearest.residual)[:_SEGMENTED_GUESSES]]
        guesses = split(
            attempt.shooter, x, attempt.parameters, _SEGMENTS, efforts.wide(attempt.cycles)
        )
        cut = attempt.cut(_SEGMENTS)
        return cut, cut.run(guesses, self.deadline)

    def _ladder(
        self, first: Attempt, trials: Trials
    ) -> Iterator[tuple[str, Callable[[], tuple[Attempt, Trials]]]]:
        def drawn(
            attempt: Attempt, sampler: str
        ) -> tuple[str, Callable[[], tuple[Attempt, Trials]]]:
            return describe(attempt, sampler), lambda: (attempt, self._try(attempt, sampler))

        smoothing = float(first.reduction.smoothing)
        yield drawn(first, first.samplers[0])
        for factor in (0.1, 5.0) if smoothing else ():
            yield drawn(first.smoothed(max(factor * smoothing, self.goal)), first.samplers[0])
        for sampler in first.samplers[1:]:
            yield drawn(first, sampler)
        for formulation in self.problem.formulations()[1:]:
            other = Attempt.of(formulation, self.backend, self.goal)
            yield drawn(other, other.samplers[0])
        if first.formulation.eased(1.0) is not None:
            yield "continuation from an easier problem", lambda: self._from_easier(first, 0.5)
            yield "continuation from a much easier problem", lambda: self._from_easier(first, 1.5)
        if first.reduction.segments == 1:
            yield (
                f"multiple shooting in {_SEGMENTS} segments",
                lambda: self._in_segments(first, trials),
            )

    def _second_opinion(self, first: Attempt) -> None:
        """A best root that few guesses reach hints that these coordinates hide others."""
        for formulation in self.problem.formulations()[1:] if first.cycles <= _FEW_CYCLES else ():
            other = Attempt.of(formulation, self.backend, self.goal)
            what = describe(other, other.samplers[0])
            self.progress(what, 0, 1)
            self.harvest(other, self._try(other, other.samplers[0]), what)

    def escalate(self, first: Attempt, trials: Trials, *, doubtful: bool = False) -> None:
        """Try harder and harder ways until one gives a solution."""
        if not self.late:
            own = first.formulation.own_solutions(self.seed, self.backend, self.goal, self.deadline)
            for what, found in own:
                self.log.append(what)
                self._keep(found)
            for what, guesses in first.formulation.starters(self.seed, self.backend, self.deadline):
                self.harvest(first, first.run(np.asarray(guesses), self.deadline), what)
                if self.late:
                    break
        if self.solutions and doubtful and not self.late:
            self._second_opinion(first)
        for duty, formulation in itertools.product(_DUTIES, self.problem.formulations()):
            if not (self.solutions or self.late):
                self._from_longer_burns(formulation, duty)
        if self.solutions or self.late:
            return
        rungs = (rung for _ in range(_LADDER_ROUNDS) for rung in self._ladder(first, trials))
        for tried, (what, run) in enumerate(rungs):
            self.progress(what, 0, 1)
            pool = self.harvest(*run(), what)
            if self.solutions or self.late:
                return
            if not (tried or len(pool) or np.any(trials.status == Status.SUCCESS)):
                self.progress("checking the minimum time", 0, 1)
                if self._is_infeasible():
                    return


def describe(attempt: Attempt, sampler: str) -> str:
    smoothing = float(attempt.reduction.smoothing)
    at = f" at smoothing {smoothing:.2g}" if smoothing else ""
    return f"{sampler} guesses in {attempt.formulation.describe()}{at}"
