"""The distinct loose roots of a batch of problems, and what became of each."""

import math

import numpy as np

from ..solvers import presets
from ..solvers.newton import Roots
from ..solvers.sharpening import ranks_within, sharpen
from ..solvers.solution import Solution, certify
from ..solvers.switch_times import Scheduled, cost_of, segment_starts
from ..status import Status
from .batch import ProblemBatch, Trials

_TOO_SENSITIVE = (Status.NOT_SHARPENED, Status.NOT_VERIFIED)
_MOST_RESCUES, _MOST_SEGMENTS = 3, 32
Found = list[tuple[int, Solution]]  # Each with its member.


def group(signatures: np.ndarray, gap: float = 1e-4) -> np.ndarray:
    """A label for each row, lowest first column first. The order of the rows does not matter."""
    labels = np.zeros(len(signatures), int)
    for column in signatures.T:
        order = np.lexsort((column, labels))
        fresh = (np.diff(labels[order]) != 0) | (np.diff(column[order]) > gap)
        labels[order] = np.cumsum(np.append(0, fresh))[: len(labels)]
    return labels


def first_of_each(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_index=True)[1]


class Pool:
    """A root keeps its index as the pool grows."""

    def __init__(self, batch: ProblemBatch) -> None:
        self.batch = batch
        self.x = np.zeros((0, batch.shooter.unknown_count))
        self.members, self.hits = np.zeros((2, 0), int)
        self.signatures = np.zeros((0, 1))
        self.fates: dict[int, Solution | Status] = {}

    def __len__(self) -> int:
        return len(self.x)

    @property
    def counts(self) -> np.ndarray:
        """Of each member's roots."""
        return np.bincount(self.members, minlength=len(self.batch))

    def best(self, members: np.ndarray, count: int, *, untried: bool = False) -> np.ndarray:
        """The `count` best roots of each of `members`, by member and then by rank."""
        order = np.lexsort((self.signatures[:, 0], self.members))
        tried = np.isin(order, list(self.fates) if untried else [])
        order = order[np.isin(self.members[order], members) & ~tried]
        return order[ranks_within(self.members[order]) < count]

    def add(self, trials: Trials, members: np.ndarray | int = 0) -> np.ndarray:
        """The index of the root that each trial reached, or -1."""
        good, known = np.flatnonzero(trials.status == Status.SUCCESS), len(self)
        owners = np.append(self.members, np.broadcast_to(members, len(trials.x))[good])
        signatures = (
            np.vstack([self.signatures, trials.signature[good]])
            if known
            else trials.signature[good]
        )
        labels = group(np.column_stack([owners, signatures]))
        firsts = first_of_each(labels)
        fresh = firsts[firsts >= known]
        kept = np.append(np.arange(known), fresh)
        self.x = np.concatenate([self.x, trials.x[good[fresh - known]]])
        self.members, self.signatures = owners[kept], signatures[kept]
        firsts[firsts >= known] = known + np.arange(fresh.size)
        reached = np.full(len(trials.status), -1, np.int32)
        reached[good] = firsts[labels[known:]]
        self.hits = np.pad(self.hits, (0, fresh.size)) + np.bincount(
            reached[good], minlength=len(self)
        )
        return reached

    def refine(self, chosen: np.ndarray, deadline: float) -> Found:
        """Sharpen and verify these roots."""
        batch, members = self.batch, self.members[chosen]
        goal = float(np.max(batch.shooter.smoothing_of(batch.final_rows)))
        options = {"goal": goal, "owners": members, "deadline": deadline}
        roots, scheduled = sharpen(
            batch.shooter, self.x[chosen], batch.rows[members], batch.cycles, **options
        )  # type: ignore[arg-type]
        fates, found = verified(batch, members, roots, scheduled)
        self.fates |= zip(chosen.tolist(), fates, strict=True)
        return found


def verified(
    batch: ProblemBatch, members: np.ndarray, roots: Roots, scheduled: dict[int, Scheduled]
) -> tuple[list[Solution | Status], Found]:
    """What becomes of each polished root, and the distinct solutions. `scheduled` is by row."""
    shooter, final = batch.shooter, batch.final_rows[members]
    fates: list[Solution | Status] = [Status(code) for code in roots.status]
    good = np.flatnonzero(roots.converged)
    flown = shooter.assess(roots.x[good], final[good], presets.polish(batch.cycles))
    labels = group(np.column_stack([members[good], flown.signature]), 1e-6)
    distinct = good[first_of_each(labels)]
    problems = [batch.problem(member) for member in members[distinct]]
    solutions = certify(problems, shooter, roots.take(distinct), final[distinct], batch.cycles)
    for row, label in zip(good, labels, strict=True):
        fates[row] = solutions[label]
    found = list(zip(members[distinct].tolist(), solutions, strict=True))

    # Each short burn magnifies the errors of the last, and segments between them break that chain.
    # That costs a compilation, so it is done only for roots better than any verified.
    costs = {
        row: cost_of(shooter, root, final[row], batch.cycles)
        for row, root in scheduled.items()
        if getattr(fates[row], "status", fates[row]) in _TOO_SENSITIVE
    }
    rows = np.array(sorted(costs, key=costs.__getitem__), int)
    for row in rows[ranks_within(members[rows]) < _MOST_RESCUES]:
        rivals = [one.cost for member, one in found if member == members[row] and one.converged]
        if costs[row] < min(rivals, default=np.inf) - 1e-7 * abs(costs[row]):
            rescued = _in_segments(batch, members[row], scheduled[row])
            if rescued is not None:
                found = [pair for pair in found if pair[1] is not fates[row]]
                found.append((int(members[row]), rescued))
                fates[row] = rescued
    return fates, found


def _in_segments(batch: ProblemBatch, member: int, root: Scheduled) -> Solution | None:
    count, parameters = 2 ** math.ceil(math.log2(2 * len(root.burns))), batch.final_rows[member]
    if count > _MOST_SEGMENTS:
        return None
    guess = segment_starts(batch.shooter, root, parameters, batch.cycles, count)
    shooter = batch.cut(count).shooter
    settings = presets.polish(batch.cycles)._replace(acceptable=2e-7, tolerance=1e-14)
    roots = shooter.solve(guess[None], parameters, settings)
    (solution,) = certify([batch.problem(member)], shooter, roots, parameters, batch.cycles)
    return solution if solution.converged else None
