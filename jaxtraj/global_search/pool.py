"""The distinct roots found for a batch of problems, and the rule for when to stop guessing.

Thousands of guesses reach only a few roots of the shooting function, so a search merges them in a
`Pool` and refines only the best. The roots here are *loose*: they are solved to a coarse tolerance,
usually with a smoothed throttle, and not yet verified.

A *member* is one problem of the batch, named by its index. A root's *signature* is a few numbers
that tell it from other roots; the first rises with the cost, and so ranks them. Its *basin* is the
set of guesses that lead to it, and its *hits* are the guesses that did.
"""

from typing import NamedTuple

import numpy as np

from ..solvers.sharpening import ranks_within
from ..solvers.solution import Solution
from ..status import Status
from .batch import ProblemBatch, Trials


def group(signatures: np.ndarray, gap: float = 1e-4) -> np.ndarray:
    """Labels the rows of `signatures`, of shape (rows, k), so that near-equal rows share a label.

    Each column in turn is sorted within the groups so far, and a group is split wherever two
    consecutive values differ by more than `gap`. Labels count from 0, and rise with the first
    column. The result does not depend on the order of the rows.
    """
    labels = np.zeros(len(signatures), int)
    for column in signatures.T:
        order = np.lexsort((column, labels))
        starts_group = (np.diff(labels[order]) != 0) | (np.diff(column[order]) > gap)
        labels[order] = np.cumsum(np.append(0, starts_group))[: len(labels)]
    return labels


def first_of_each(labels: np.ndarray) -> np.ndarray:
    """Returns the index of the first row that has each label, in the order of the labels."""
    return np.unique(labels, return_index=True)[1]


class StoppingRule(NamedTuple):
    """The evidence needed to believe that the best root has been seen; see `Pool.explored`."""

    best_hits: int  # The guesses that must have reached the best root.
    hits: int  # The guesses that must have reached any root.
    unseen: float  # The limit on the expected share of guesses that lead to undiscovered roots.


# The rule for a search of one problem, measured by experiments/best_known.py.
FOR_ONE = StoppingRule(best_hits=4, hits=32, unseen=0.01)
# The looser rule for each problem of a batch, measured on short transfers between asteroids.
FOR_MANY = StoppingRule(best_hits=3, hits=3, unseen=0.02)


class Pool:
    """The distinct roots of all the members of a batch. A root keeps its index as the pool grows.

    Attributes:
        x: The scaled unknowns of each root, of shape (roots, unknowns).
        members: The member to which each root belongs.
        hits: The number of guesses that reached each root.
        fresh_hits: The same, without the guesses that were made from that very root.
        signatures: The signature of each root, of shape (roots, k).
        outcomes: For each root that has been refined, by index: its `Solution`, which may have
            failed verification, or the `Status` with which it was lost before that.
        lost_costs: The least smoothed cost of each lost root that beat its member's solutions.
    """

    def __init__(self, batch: ProblemBatch) -> None:
        self.batch = batch
        self.x = np.zeros((0, batch.shooter.unknown_count))
        self.members, self.hits, self.fresh_hits = np.zeros((3, 0), int)
        self.signatures = np.zeros((0, 1))
        self.outcomes: dict[int, Solution | Status] = {}
        self.lost_costs: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self.x)

    @property
    def counts(self) -> np.ndarray:
        """The number of distinct roots of each member."""
        return np.bincount(self.members, minlength=len(self.batch))

    def best(self, members: np.ndarray, count: int, *, untried: bool = False) -> np.ndarray:
        """Returns the indices of each member's `count` best roots, by member and then by rank.

        With `untried`, roots that have already been refined are left out.
        """
        order = np.lexsort((self.signatures[:, 0], self.members))
        tried = np.isin(order, list(self.outcomes) if untried else [])
        order = order[np.isin(self.members[order], members) & ~tried]
        return order[ranks_within(self.members[order]) < count]

    def explored(self, members: np.ndarray, rule: StoppingRule) -> np.ndarray:
        """Returns those of `members` for which more guesses are unlikely to find a better root.

        This is a Bayesian stopping rule for multistart (Boender and Rinnooy Kan 1987). If `hits`
        guesses have converged, to `roots` distinct roots, then the expected share of converging
        guesses that lie in basins not yet seen is

            unseen = roots (roots + 1) / (hits (hits - 1))

        A member is explored if unseen < rule.unseen. This project adds three things: the test is
        waived for a sole root, `rule.hits` guesses must have converged, and `rule.best_hits` of
        them must have reached the best root.
        """
        hits = np.bincount(self.members, self.hits, len(self.batch))
        roots = self.counts
        little_unseen = (roots == 1) | (roots * (roots + 1) < rule.unseen * hits * (hits - 1))
        best = self.best(members, 1)
        confirmed = self.members[best[self.hits[best] >= rule.best_hits]]
        return confirmed[(little_unseen & (hits >= rule.hits))[confirmed]]

    def add(
        self, trials: Trials, members: np.ndarray | int = 0, guesses: np.ndarray | int = 1
    ) -> np.ndarray:
        """Merges the successful trials into the pool. `members` gives the member of each trial.

        A trial may stand for several `guesses`, which an earlier step has merged. Returns the index
        of the root that each trial reached, or -1 if it reached none.
        """
        good = np.flatnonzero(trials.status == Status.SUCCESS)
        known = len(self)
        owners = np.append(self.members, np.broadcast_to(members, len(trials.x))[good])
        signatures = (
            np.vstack([self.signatures, trials.signature[good]])
            if known
            else trials.signature[good]
        )
        # The known roots come first, so a group whose first row lies beyond them is a new root.
        labels = group(np.column_stack([owners, signatures]))
        firsts = first_of_each(labels)
        fresh = firsts[firsts >= known]
        kept = np.append(np.arange(known), fresh)
        self.x = np.concatenate([self.x, trials.x[good[fresh - known]]])
        self.members, self.signatures = owners[kept], signatures[kept]
        # From here on, `firsts` maps each label to the index of its root in the pool.
        firsts[firsts >= known] = known + np.arange(fresh.size)
        reached = np.full(len(trials.status), -1, np.int32)
        reached[good] = firsts[labels[known:]]
        weights = np.broadcast_to(guesses, len(reached))[good]
        gained = np.bincount(reached[good], weights, len(self)).astype(int)
        self.hits = np.pad(self.hits, (0, fresh.size)) + gained
        self.fresh_hits = np.pad(self.fresh_hits, (0, fresh.size)) + gained
        return reached
