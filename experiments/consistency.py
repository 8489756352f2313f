"""Checks searches against one another, on problems whose answers nobody knows.

    python experiments/consistency.py missions FIRST LAST
    python experiments/consistency.py fronts FIRST LAST
    python experiments/consistency.py report FIRST

Each mission is searched with two seeds, and half of them again with more power or a wider launch
window, which can never leave less mass. Each point of a front is compared with a search at its
duration. Rows are added to output/consistency.jsonl as they finish, so a run can be resumed or
shared among processes. Draws under 1000 were used in development.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxtraj as jt
from random_missions import random_front, random_mission

ROWS = Path(__file__).parent / "output" / "consistency.jsonl"
CLOSE, FAR = 1e-3, 1e-2  # Shares of the propellant.
Row = dict[str, Any]


def watched(verb: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, Row]:
    """The result of a verb, with its CPU seconds less compilation, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        result = verb(*arguments, **options)
    seconds = max(time.process_time() - started - result.seconds.compile, 0.0)
    warned = any(issubclass(one.category, jt.SearchWarning) for one in caught)
    return result, {"seconds": seconds, "warned": warned}


def searched(problem: jt.Transfer, seed: int) -> Row:
    """`known` also counts a smoothed control, since that can be flown too."""
    found, facts = watched(jt.search, problem, seed=seed)
    flights = [*found.solutions[:1], *filter(None, [found.unsharpened])]
    if not flights:
        return facts | {"mass": 0.0, "known": 0.0, "propellant": np.inf, "warned": True}
    best = max(flights, key=lambda one: float(one.final_mass))
    masses = best.trajectory(np.zeros(1)).mass[0], best.final_mass
    mass = float(found.best.final_mass) if found else 0.0
    known = {"known": float(masses[1]), "propellant": float(masses[0] - masses[1])}
    return facts | known | {"mass": mass, "warned": facts["warned"] or not found}


def mission(number: int) -> Row:
    row: Row = {"runs": [searched(random_mission(number), seed) for seed in (0, 1)]}
    # Routes repeat every ten numbers, so each gets both kinds of easier problem in turn.
    if easier := {0: {"wider": 40.0}, 2: {"power": 1.1}}.get(number // 10 % 4):
        row["easier"] = searched(random_mission(number, **easier), 2)
    return row


def front(number: int) -> Row:
    problem, durations = random_front(number)
    curve, facts = watched(jt.pareto, problem, duration=durations)
    # Another seed, since the front makes some of the default searches itself.
    singles = [searched(problem.replace(duration=duration), 1) for duration in durations]
    return facts | {"masses": np.nan_to_num(curve.final_mass).tolist(), "singles": singles}


def shortfall(mass: float, rivals: list[Row]) -> float:
    """The share of the best rival's propellant by which `mass` is less than its final mass."""
    best = max(rivals, key=lambda run: run["known"])
    return max(best["known"] - mass, 0.0) / max(best["propellant"], 1e-3)


def summary(label: str, checks: list[tuple[int, float, bool]]) -> None:
    """Prints a line for checks that are each a draw's number, a shortfall and whether it warned."""
    if not checks:
        return
    close = sum(short <= CLOSE for _, short, _ in checks)
    far = [(number, warned) for number, short, warned in checks if short > FAR]
    silent = [number for number, warned in far if not warned]
    print(f"{label}: {close} of {len(checks)} within 0.1 %; {len(far)} miss by over 1 %,", end=" ")
    print(f"{len(silent)} of those with no warning {silent or ''}")


def report(rows: list[Row]) -> None:
    missions = [row for row in rows if row["kind"] == "missions"]
    solved = [row for row in missions if any(run["known"] for run in row["runs"])]
    print(f"{len(solved)} of {len(missions)} missions were solved by some seed")
    runs = [(row, run) for row in solved for run in row["runs"]]
    by_seed = [(r["number"], shortfall(run["mass"], r["runs"]), run["warned"]) for r, run in runs]
    summary("Seeds", by_seed)
    easier = [(row["number"], row["easier"], row["runs"]) for row in solved if "easier" in row]
    summary("Easier", [(n, shortfall(run["mass"], base), run["warned"]) for n, run, base in easier])
    if runs:
        seconds = np.percentile([run["seconds"] for _, run in runs], [50, 90, 100])
        print(f"{sum(run['warned'] for _, run in runs)} of {len(runs)} searches warned", end="; ")
        print("CPU s: median {:.1f}, nine tenths under {:.1f}, longest {:.1f}".format(*seconds))
    fronts = [row for row in rows if row["kind"] == "fronts"]
    points = [
        (row["number"], shortfall(mass, [single]), row["warned"])
        for row in fronts
        for mass, single in zip(row["masses"], row["singles"], strict=True)
        if mass or single["known"]
    ]
    summary(f"Points of {len(fronts)} fronts", points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["missions", "fronts", "report"])
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?", default=0)
    options = parser.parse_args()
    ROWS.parent.mkdir(exist_ok=True)
    ROWS.touch()

    def rows() -> list[Row]:
        return list(map(json.loads, ROWS.read_text().splitlines()))

    for number in range(options.first, options.last + 1):
        if not any((row["kind"], row["number"]) == (options.kind, number) for row in rows()):
            row = (mission if options.kind == "missions" else front)(number)
            with ROWS.open("a") as file:
                print(json.dumps({"kind": options.kind, "number": number} | row), file=file)
    report([row for row in rows() if row["number"] >= options.first])


if __name__ == "__main__":
    main()
