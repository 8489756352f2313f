"""Electric orbit raising: known cases, a front of mass against duration, and a year of launches.

python experiments/orbit_raising.py [cases] [fuel] [low_orbit] [front] [launch_dates]
"""

import sys
import time
from pathlib import Path

import numpy as np

import jaxtraj as jt
from jaxtraj.problem import Problem

OUTPUT = Path(__file__).parent / "output"
DAY = 86400.0
# From a direct method on averaged dynamics, in a separate code.
DAYS = {"gto-geo-electric-ideal": 137.43, "gto-geo-electric": 143.50, "gto-geo-inclined": 66.88}


def solved(label: str, problem: Problem) -> jt.Solution:
    started = time.process_time()
    found = jt.search(problem)
    best, lengths = found.best, found.best.eclipses @ [-1, 1]
    print(
        f"{label:36} {best.duration / DAY:9.4f} d {best.final_mass:10.4f} kg "
        f"{best.revolutions:8.2f} turns {lengths.size:5} eclipses {lengths.sum() / 3600:7.1f} h "
        f"{time.process_time() - started:5.0f} CPU s with compilation"
    )
    return best


def cases() -> None:
    for name, days in DAYS.items():
        print(f"{name}: reference {days} d")
        solved("  averaged", jt.load(name).replace(averaged=True))
        best = solved("  exact", jt.load(name))
        assert abs(best.duration / DAY / days - 1) < 0.01
        jt.plot.save(best, OUTPUT / f"{name}.png")


def fuel() -> None:
    problem = jt.load("gto-geo-electric").replace(minimize="fuel", duration="180 day")
    solved("least fuel in 180 days, averaged", problem.replace(averaged=True))
    jt.plot.save(solved("least fuel in 180 days", problem), OUTPUT / "gto-geo-fuel.png")


def low_orbit() -> None:
    problem = jt.load("gto-geo-electric").replace(
        departure=jt.Orbit(altitude="500 km", inclination="28.5 deg"), mass="1000 kg"
    )
    for thrust in (1.0, 0.35):
        solved(f"from 500 km at {thrust} N", problem.replace(thrust=thrust))


def front() -> None:
    problem = jt.load("gto-geo-electric").replace(minimize="fuel", averaged=True)
    found = jt.pareto(problem, duration=DAY * np.array([150, 160, 180, 210, 250, 300]))
    print(found.to_dataframe().to_string())
    jt.plot.save(found, OUTPUT / "gto-geo-front.png")


def launch_dates() -> None:
    problem = jt.load("gto-geo-electric").replace(averaged=True)
    found = jt.sweep(problem, epoch={"start": "2028-01-01", "stop": "2028-12-31", "count": 25})
    print(found.to_dataframe().to_string())
    jt.plot.save(found, OUTPUT / "gto-geo-launch-dates.png")


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    for study in (cases, fuel, low_orbit, front, launch_dates):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
