"""How often one default search gives the best answer that far more effort can find.

    python experiments/best_known.py [FIRST LAST] [--no-collocation]

Each of `hard_transfers` is also searched with 20 times the guesses, with two other seeds and with
a smoothed control, and is collocated. Rows are added to output/best-known.jsonl as they finish, so
a run can be resumed or shared among processes. Draws under 1300 were used in development.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxtraj as jt
from hard_transfers import draw
from jaxtraj.methods import Collocation

ROWS = Path(__file__).parent / "output" / "best-known.jsonl"
EFFORT, SMOOTHING = 20, 1e-4
EFFORT_SECONDS, COLLOCATION_SECONDS = 120.0, 45.0


def least(found: jt.SearchResult) -> float:
    """A smoothed control can be flown too."""
    flights = [*found.solutions, *filter(None, [found.unsharpened])]
    return min((float(one.cost) for one in flights), default=np.inf)


def collocated(problem: jt.Transfer) -> float:
    """Its cost counts once shooting has verified it, or else with a margin for the mesh."""
    direct = Collocation(tolerance=1e-4, iterations=100).solve(
        problem, starts=1, time_budget=COLLOCATION_SECONDS
    )
    if not direct.converged:
        return np.inf
    shot = jt.solve(direct.problem, direct.unknowns)
    return min(float(shot.cost) if shot.converged else np.inf, float(direct.cost) * (1 + 1e-3))


def measured(index: int, collocate: bool) -> dict[str, Any]:
    problem, started = draw(index), time.process_time()
    found = jt.search(problem)
    seconds = time.process_time() - started
    more = jt.search(problem, guesses=EFFORT * found.guesses, seed=1, time_budget=EFFORT_SECONDS)
    rivals = {
        "effort": least(more),
        "seeds": min(least(jt.search(problem, seed=seed)) for seed in (2, 3)),
        "smoothed": least(jt.search(problem, smoothing=SMOOTHING, seed=4, time_budget=20)),
        "collocation": collocated(problem) if collocate else np.inf,
    }
    cost = float(found.best.cost) if found else np.inf
    facts = {"index": index, "name": problem.name, "seconds": seconds, "advice": found.advice}
    return facts | {"cost": cost, "rivals": rivals, "cut": jt.Status.OUT_OF_TIME in more.failures}


def excess(row: dict[str, Any]) -> float:
    return row["cost"] / min(row["cost"], *row["rivals"].values()) - 1


def report(rows: list[dict[str, Any]]) -> None:
    solved = [row for row in rows if np.isfinite(row["cost"])]
    print(f"{len(solved)} of {len(rows)} solved")
    print(f"{sum(excess(row) <= 1e-6 for row in solved)} within 1e-6 of the best known")
    print(f"{sum(excess(row) > 1e-2 and not row['advice'] for row in solved)} unflagged over 1 %")
    print(f"median {np.median([row['seconds'] for row in rows]):.2f} CPU s")
    print(f"{sum(row['cut'] for row in rows)} of the larger searches ran out of time")
    for name in rows[0]["rivals"]:
        print(f"{name}: an answer for {sum(np.isfinite(row['rivals'][name]) for row in rows)}")
    for row in rows:
        if not np.isfinite(row["cost"]) or excess(row) > 1e-6:
            gap = f"{excess(row):.1e} over" if np.isfinite(row["cost"]) else "unsolved"
            rival = min(row["rivals"], key=row["rivals"].get)
            print(f"{row['index']} {row['name']}: {gap}; best by {rival}. {row['advice']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=1300)
    parser.add_argument("last", type=int, nargs="?", default=1600)
    parser.add_argument("--no-collocation", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jt.SearchWarning)  # The advice has the same words.
    ROWS.parent.mkdir(exist_ok=True)
    ROWS.touch()

    def finished() -> dict[int, dict[str, Any]]:
        return {row["index"]: row for row in map(json.loads, ROWS.read_text().splitlines())}

    for index in range(options.first, options.last):
        if index not in finished():
            row = measured(index, not options.no_collocation)
            with ROWS.open("a") as file:
                print(json.dumps(row), file=file)
    report([finished()[index] for index in range(options.first, options.last)])


if __name__ == "__main__":
    main()
