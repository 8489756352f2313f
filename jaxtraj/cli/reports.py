"""Solutions and searches, for people and as JSON."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..status import Status
from .itineraries import itinerary_json, print_itinerary, short_date
from .terminal import print_table, printable

if TYPE_CHECKING:
    from ..problem import Problem
    from ..results.netcdf import Saveable
    from ..results.search_result import SearchResult
    from ..solvers.solution import Solution

_MOST_ROWS, _MOST_SWITCHES = 10, 12


def _ends(solution: "Solution") -> dict[str, Any] | None:
    """The phases, coasts and second-order test of a transfer between periodic orbits."""
    from ..cislunar.ends import periodic_ends, transfer_ends

    periodic = any(end is not None for end in periodic_ends(solution.problem))
    return transfer_ends(solution)._asdict() if periodic and solution.converged else None


def _print_ends(solutions: Sequence["Solution"]) -> None:
    found = [ends for ends in map(_ends, solutions) if ends is not None]
    if not found:
        return
    names = [name for name in list(found[0])[:4] if math.isfinite(found[0][name])]
    rows = [
        [
            str(rank),
            *(solutions[0].problem.format_time(ends[name]) for name in names),
            "saddle" if ends["saddle"] else "local optimum",
        ]
        for rank, ends in enumerate(found, start=1)
    ]
    print()
    print_table(["#", *(name.replace("_", " ") for name in names), "kind"], rows)


def _optimality(solution: "Solution") -> Any:
    from ..solvers.optimality import check_optimality

    return check_optimality(solution)


def approximation_json(problem: "Problem") -> dict[str, str]:
    return {"approximation": problem.approximation} if problem.approximation else {}


def ephemeris_json(result: "Saveable | Solution") -> dict[str, str]:
    from ..results.netcdf import ephemeris_behind

    ephemeris = ephemeris_behind(result)
    return {"ephemeris": ephemeris} if ephemeris else {}


def solution_json(solution: "Solution", optimality: bool = False) -> dict[str, Any]:
    names = ["final_mass", "duration", "residual", "switch_times", "cost", "revolutions"]
    names += ["costates", "mass_slope", "smoothing", "verification", "unknowns"]
    ends = _ends(solution)
    checked = {"optimality": _optimality(solution)} if optimality else {}
    own = {name: getattr(solution, name) for name in names} | itinerary_json(solution)
    own |= approximation_json(solution.problem)
    return own | checked | ({} if ends is None else ends)


def solve_json(solution: "Solution", optimality: bool = False) -> dict[str, Any]:
    if solution.converged:
        return {"status": "converged", "solutions": [solution_json(solution, optimality)]}
    return {"status": Status(solution.status).name.lower(), "solutions": []}


def search_json(found: "SearchResult", optimality: bool = False) -> dict[str, Any]:
    pairs = zip(found.solutions, found.hits, strict=True)
    return {
        "guesses": found.guesses,
        "converged": found.converged,
        "seconds": found.seconds,
        "backend": found.backend,
        "seed": found.seed,
        "solutions": [solution_json(one, optimality) | {"guesses": hits} for one, hits in pairs],
        "failures": {status.name.lower(): count for status, count in found.failures.items()},
        "log": found.log,
        "advice": found.advice,
        "infeasible": found.infeasible,
        "unsharpened": found.unsharpened and solution_json(found.unsharpened),
    }


def print_solutions(
    solutions: Sequence["Solution"], optimality: bool, hits: Sequence[int] | None = None
) -> None:
    best, problem = solutions[0], solutions[0].problem
    mass, length, speed = ("", "", "") if problem.canonical else (" kg", " m", " m/s")
    digits = ".10g" if problem.canonical else ".4f"
    has_mass = math.isfinite(best.final_mass)
    shown = solutions[:_MOST_ROWS]
    dates = [short_date(one.departure_epoch) for one in shown]
    routes = [
        printable(", ".join(stop.name for stop in getattr(one.problem, "waypoints", ())))
        or "direct"
        for one in shown
    ]
    varied = {
        name: cells
        for name, cells in (("departure", dates), ("via", routes))
        if len(set(cells)) > 1
    }
    rows = [
        [
            str(rank + 1),
            f"{solution.final_mass:{digits}}{mass}" if has_mass else f"{solution.cost:.10g}",
            *(cells[rank] for cells in varied.values()),
            problem.format_time(solution.duration),
            f"{solution.revolutions:.2f}",
            str(len(solution.switch_times)),
            *([] if hits is None else [str(hits[rank])]),
            *([_optimality(solution).verdict] if optimality else []),
        ]
        for rank, solution in enumerate(shown)
    ]
    header = [
        "#",
        "final mass" if has_mass else "cost",
        *varied,
        "duration",
        "revolutions",
        "switches",
    ]
    print_table(header + ([] if hits is None else ["guesses"]) + ["optimality"] * optimality, rows)
    if len(solutions) > _MOST_ROWS:
        print(f"and {len(solutions) - _MOST_ROWS} more, which --json lists")
    _print_ends(shown)
    print_itinerary(best)
    if 0 < len(best.switch_times) <= _MOST_SWITCHES:
        print("\nThe best switches at", ", ".join(map(problem.format_time, best.switch_times)))
    check = best.verification
    print("\nThe best, flown again with another integrator:")
    if math.isfinite(check.position_miss):
        miss = f"{check.position_miss:.1e}{length}, {check.velocity_miss:.1e}{speed}"
        print(f"  miss                 {miss}")
    print(f"  scaled residual      {check.residual:.1e}")
    print(f"  Hamiltonian drift    {check.hamiltonian_drift:.1e}")
    print(f"  switching-law error  {check.switching_violation:.1e}")


def print_heading(result: Any) -> None:
    """The problem's name, and what limits the accuracy of its answers."""
    problem = result.problem
    if problem.name:
        print(printable(problem.name), end="\n\n")
    if problem.approximation:
        unreal = ", which cannot be flown as it is" * getattr(problem, "averaged", False)
        print(f"An {problem.approximation} approximation{unreal}\n")
    if named := ephemeris_json(result):
        print(f"Ephemeris: {printable(named['ephemeris'])}\n")


def print_solution(solution: "Solution", optimality: bool = False) -> None:
    print_heading(solution)
    if solution.converged:
        print_solutions([solution], optimality)
    else:
        print(f"No solution: the solve {Status(solution.status).explanation}")


def print_seconds(seconds: tuple[float, float], backend: str) -> None:
    compiling, solving = seconds
    print(f"\n{solving:.1f} s solving and {compiling:.1f} s compiling; {backend} backend")


def print_search(found: "SearchResult", optimality: bool = False) -> None:
    from ..results.search_result import share_converged

    print_heading(found)
    if found.solutions:
        print_solutions(found.solutions, optimality, found.hits.tolist())
        if found.advice:
            print(f"\n{found.advice}")
    else:
        print(f"No solution found. {found.advice}")
    share = share_converged(found).capitalize()
    if found.failures:
        share += "; the rest:" if found.converged else "; what became of them:"
    print(f"\n{share}")
    for status, count in found.failures.items():
        print(f"  {count:>7}  {Status(status).explanation}")
    print("\nWhat the search did:", *found.log, sep="\n  ")
    print_seconds(found.seconds, found.backend)
