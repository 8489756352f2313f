"""Search the three-body problems of ESA's TOPS set for the greatest final mass.

    python experiments/tops_cr3bp.py cr3bp.json [NAME ...] [--guesses N] [--at FRACTION ...]

The file comes with pykep. Each problem is searched at some fractions of its range of durations.
The best solution's duration then moves uphill on its own branch. Flights must clear the
surfaces of the Earth and the Moon, unless `--point-masses` is given.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxtraj as jt
from jaxtraj.cislunar import CR3BP

UPHILL_STEPS = 16


def transfer(entry: dict[str, Any], fraction: float, point_masses: bool) -> jt.Transfer:
    first, last = (
        jt.State(position=s[:3], velocity=s[3:]) for s in (entry["state_s"], entry["state_f"])
    )
    return jt.Transfer(
        dynamics=CR3BP(
            None if point_masses else "earth-moon", mass_ratio=entry["mu_cr3bp"], canonical=True
        ),
        spacecraft=jt.Spacecraft(
            mass=entry["m_s"], thrust=entry["max_thrust"], exhaust_velocity=entry["veff"]
        ),
        departure=first,
        arrival=last,
        duration=np.interp(fraction, [0, 1], entry["tof_bounds"]),
    )


def uphill(best: jt.Solution, bounds: list[float]) -> jt.Solution:
    """Secant steps towards the duration at which the mass has no slope."""
    step = 0.02 * np.sign(best.mass_slope)
    for _ in range(UPHILL_STEPS):
        duration = np.clip(best.duration + step, bounds[0], bounds[1])
        if abs(duration - best.duration) < 1e-4:
            break
        moved = jt.solve(best.problem.replace(duration=duration), best)
        if not moved.converged:
            step /= 4
            continue
        curvature = (moved.mass_slope - best.mass_slope) / (duration - best.duration)
        best = max(best, moved, key=lambda solution: solution.final_mass)
        reach = min(2 * abs(step), 0.2)
        step = np.clip(best.mass_slope / max(-curvature, 1e-9), -reach, reach)
    return best


def row(name: str, solution: jt.Solution | None) -> str:
    if solution is None:
        return f"{name:>4}  not found"
    return (
        f"{name:>4}  duration {solution.duration:9.6f}  mass {solution.final_mass:.8f}  "
        f"slope {solution.mass_slope:8.1e}  switches {len(solution.switch_times):2}  "
        f"segments {solution.segments:2}  reflown {solution.verification.residual:.0e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--guesses", type=int)
    parser.add_argument("--at", type=float, nargs="+", default=[0.2, 0.5, 1.0])
    parser.add_argument("--fixed", action="store_true", help="do not move the durations uphill")
    parser.add_argument("--point-masses", action="store_true")
    parser.add_argument("--time-budget", type=float)
    options = parser.parse_args()
    entries = json.loads(options.file.read_text())
    names = options.names or list(entries)
    solutions: dict[str, list[jt.Solution]] = {name: [] for name in names}
    for fraction in options.at:
        print(f"At {fraction:g} of each range of durations:")
        for name in names:
            if fraction != options.at[0] and not np.ptp(entries[name]["tof_bounds"]):
                continue
            started = time.process_time()
            problem = transfer(entries[name], fraction, options.point_masses)
            found = jt.search(problem, guesses=options.guesses, time_budget=options.time_budget)
            solutions[name] += found.solutions[:1]
            seconds = time.process_time() - started
            print(f"{row(name, found.best if found else None)}  {seconds:.0f} CPU s", flush=True)
            if not found:
                print(*found.log, sep="\n", file=sys.stderr)

    print(f"{sum(map(bool, solutions.values()))} of {len(names)} solved. The best of each:")
    for name in names:
        best = max(solutions[name], key=lambda solution: solution.final_mass, default=None)
        if best is not None and not options.fixed:
            best = uphill(best, entries[name]["tof_bounds"])
        print(row(name, best), flush=True)


if __name__ == "__main__":
    main()
