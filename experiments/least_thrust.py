"""Tests the verdict of too little thrust against wide searches, for docs/validation/search.md.

    PYTHONPATH=bench python experiments/least_thrust.py [COUNT] [SEED]

The verdict is normally given only if the engine's whole delta-v is under the orbital speed. Here
that limit is lifted, to show where the verdict starts to fail. The transfers join unrelated states.
"""

import sys
import warnings

import numpy as np

import jaxtraj as jt
from hops import HOP, ISP, MU, THRUST, ends, hops
from jaxtraj.global_search.compiled import least_thrust
from short_flights import wide_transfers

EDGES = np.arange(0.0, 3.1, 0.5)  # The engine's whole delta-v, over the orbital speed.


def main(count: int = 3000, seed: int = 6) -> None:
    warnings.simplefilter("ignore", jt.SearchWarning)
    least_thrust._SETTINGS = least_thrust._SETTINGS._replace(convex_delta_v=100.0)
    random, exhaust_velocity = np.random.default_rng(seed), ISP * 9.80665
    ruled_out, wrongly = [], []
    for draw in (hops, wide_transfers):
        cases = draw(count, seed)
        cases |= {name: x[::-1] for name, x in cases.items() if name.startswith("arrival")}
        speed = np.sqrt(MU / np.linalg.norm(ends(cases)[0][:, :3], axis=1))
        delta_v = random.uniform(0.05, EDGES[-1], count)
        spent = -np.expm1(-delta_v * speed / exhaust_velocity)
        cases["mass"] = THRUST * cases["duration"] / (exhaust_velocity * spent)
        found = jt.search(HOP, cases=cases, escalate=False)
        rows = np.flatnonzero((found.status == "infeasible") & (found.guesses == 1))
        again = {name: x[rows] for name, x in cases.items()}
        wide = jt.search(HOP, cases=again, guesses=48, escalate=False)
        ruled_out.append(delta_v[rows])
        wrongly.append(delta_v[rows][wide.converged | np.isfinite(wide.unsharpened_cost)])
    print("Delta-v up to", EDGES[1:])
    for title, values in (("Ruled out", ruled_out), ("Yet solved by 48 guesses", wrongly)):
        print(title, np.histogram(np.concatenate(values), EDGES)[0])
    print(f"The least delta-v of those: {np.concatenate(wrongly).min(initial=np.inf):.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
