"""Ranks made-up near-Earth asteroids by the mass that reaches them, with free launch dates.

python experiments/screening.py [COUNT] [PICTURE]

The last 25 targets are also searched one by one, to see what the batch has missed.
"""

import collections
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

import jaxtraj as jt


def catalogue(count: int) -> jt.Catalog:
    random = np.random.default_rng(0)
    angles = {name: random.uniform(0, 360, count) for name in ("om", "w", "ma")}
    shape = {"a": (0.85, 1.4), "e": (0.02, 0.25), "i": (0.0, 6.0)}
    table = pandas.DataFrame({name: random.uniform(*ends, count) for name, ends in shape.items()})
    names = [f"Target {number}" for number in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "targets.csv"
        table.assign(full_name=names, epoch_mjd=61000, **angles).to_csv(path, index=False)
        return jt.load_bodies(path)


def main() -> None:
    problem = jt.Transfer(
        name="Near-Earth asteroids, leaving in 2030 to 2032",
        dynamics=jt.TwoBody(body="sun"),
        spacecraft=jt.Spacecraft(mass="1000 kg", thrust="0.35 N", isp="3000 s"),
        departure=jt.ExcessSpeed(jt.Body("earth"), speed={"max": "2 km/s"}),
        arrival=jt.Body("mars"),
        epoch={"min": "2030-01-01", "max": "2033-01-01"},
        duration="500 day",
    )
    bodies = catalogue(int(sys.argv[1]) if sys.argv[1:] else 1000)
    started = time.process_time()
    swept = jt.sweep(problem, arrival=bodies)
    print(swept.ranked().head(10).to_string())
    print(dict(collections.Counter(swept.status.tolist())), swept.seconds)
    print(f"{time.process_time() - started:.0f} CPU s in all")
    last = list(filter(None, swept.solutions[-25:]))
    alone = np.array([jt.search(one.problem).best.cost for one in last])
    excess = np.array([one.cost for one in last]) / alone - 1
    print(f"{np.sum(excess > 1e-3)} of {len(last)} need over 0.1 % more propellant than alone")
    for path in sys.argv[2:]:
        jt.plot.save(swept, path)


if __name__ == "__main__":
    main()
