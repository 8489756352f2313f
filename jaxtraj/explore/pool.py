"""The distinct loose roots of one attempt, and what became of each."""

import math

import numpy as np

from ..solvers import efforts
from ..solvers.least_squares import Roots
from ..solvers.scheduled_shooting import Scheduled, cost_of, segment_starts
from ..solvers.sharpening import sharpen, with_smoothing
from ..solvers.solution import Solution, certify
from ..status import Status
from .merging import first_of_each, group
from .trials import Attempt, Trials

_TOO_SENSITIVE = (Status.NOT_SHARPENED, Status.NOT_VERIFIED)
_MOST_RESCUES, _MOST_SEGMENTS = 3, 32


class Pool:
    """A root keeps its index as the pool grows."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.x = np.zeros((0, attempt.shooter.unknown_count))
        self.signatures = np.zeros((0, 0))
        self.hits = np.zeros(0, int)
        self.fates: dict[int, Solution | Status] = {}

    def __len__(self) -> int:
        return len(self.x)

    @property
    def ranked(self) -> np.ndarray:
        return np.argsort(self.signatures[:, 0], kind="stable") if len(self) else np.zeros(0, int)

    def add(self, trials: Trials) -> np.ndarray:
        """The index of the root that each trial reached, or -1."""
        good, known = np.flatnonzero(trials.status == Status.SUCCESS), len(self)
        signatures = trials.signature[good]
        signatures = np.concatenate(
            [self.signatures.reshape(known, signatures.shape[1]), signatures]
        )
        labels = group(signatures)
        firsts = first_of_each(labels)
        fresh = firsts[firsts >= known]
        self.x = np.concatenate([self.x, trials.x[good[fresh - known]]])
        self.signatures = np.concatenate([signatures[:known], signatures[fresh]])
        firsts[firsts >= known] = known + np.arange(fresh.size)
        reached = np.full(len(trials.status), -1, np.int32)
        reached[good] = firsts[labels[known:]]
        self.hits = np.pad(self.hits, (0, fresh.size)) + np.bincount(
            reached[good], minlength=len(self)
        )
        return reached

    def refine(self, count: int, goal: float, deadline: float) -> list[Solution]:
        """Sharpen and verify the best `count` roots not yet tried."""
        chosen = [int(index) for index in self.ranked if index not in self.fates][:count]
        if not chosen:
            return []
        attempt, shooter = self.attempt, self.attempt.shooter
        goal = goal if attempt.reduction.smoothing > 0 else 0.0
        roots, scheduled = sharpen(
            shooter,
            self.x[chosen],
            attempt.parameters,
            attempt.cycles,
            goal=goal,
            deadline=deadline,
        )
        return self._verified(chosen, roots, scheduled, goal)

    @classmethod
    def solutions_from(cls, attempt: Attempt, found: list[Scheduled]) -> list[Solution]:
        """Polish and verify roots of the exact problem that came with their schedules."""
        if not found:
            return []
        exact = attempt.smoothed(0.0)
        x, effort = np.array([root.x for root in found]), efforts.polish(attempt.cycles)
        roots = exact.shooter.solve(x, exact.parameters, effort)
        roots.status[~roots.converged] = Status.NOT_SHARPENED
        return cls(attempt)._verified(list(range(len(x))), roots, dict(enumerate(found)), 0.0)

    def _verified(
        self, chosen: list[int], roots: Roots, scheduled: dict[int, Scheduled], goal: float
    ) -> list[Solution]:
        """`roots` has a row for each index in `chosen`, and `scheduled` is by row."""
        attempt, shooter = self.attempt, self.attempt.shooter
        self.fates |= {
            index: Status(code) for index, code in zip(chosen, roots.status, strict=True)
        }
        good = np.flatnonzero(roots.converged)
        final = with_smoothing(shooter, attempt.parameters, np.asarray(goal))
        signatures = shooter.assess(roots.x[good], final, efforts.polish(attempt.cycles)).signature
        labels = group(signatures, 1e-6)
        distinct = Roots(*(field[good[first_of_each(labels)]] for field in roots))
        problems = [attempt.formulation] * len(distinct.x)
        solutions = certify(problems, shooter, distinct, final, attempt.cycles)
        self.fates |= {
            chosen[row]: solutions[label] for row, label in zip(good, labels, strict=True)
        }
        return self._rescued(solutions, {chosen[row]: x for row, x in scheduled.items()}, final)

    def _rescued(
        self, solutions: list[Solution], scheduled: dict[int, Scheduled], parameters: np.ndarray
    ) -> list[Solution]:
        """Each short burn magnifies the errors of the last. Segments between them break that chain.

        That costs a compilation, so it is done only for roots better than any verified.
        """
        attempt = self.attempt
        best = min((float(each.cost) for each in solutions if each.converged), default=np.inf)
        costs = {
            index: cost_of(attempt.shooter, root, parameters, attempt.cycles)
            for index, root in scheduled.items()
            if getattr(self.fates[index], "status", self.fates[index]) in _TOO_SENSITIVE
        }
        for index in sorted(costs, key=costs.__getitem__)[:_MOST_RESCUES]:
            root = scheduled[index]
            count = 2 ** math.ceil(math.log2(2 * len(root.burns)))
            if costs[index] >= best - 1e-7 * abs(costs[index]) or count > _MOST_SEGMENTS:
                continue
            guess = segment_starts(attempt.shooter, root, parameters, attempt.cycles, count)
            shooter = attempt.cut(count).shooter
            effort = efforts.polish(attempt.cycles)._replace(acceptable=2e-7, tolerance=1e-14)
            roots = shooter.solve(guess[None], parameters, effort)
            (solution,) = certify([attempt.formulation], shooter, roots, parameters, attempt.cycles)
            if solution.converged:
                failed, best = self.fates[index], float(solution.cost)
                solutions = [*(each for each in solutions if each is not failed), solution]
                self.fates[index] = solution
        return solutions
