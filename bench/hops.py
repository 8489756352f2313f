"""Random hops in the main belt, whose Lambert arcs suggest that they are feasible."""

import numpy as np

import jaxtraj as jt
from jaxtraj.astro import classical_to_cartesian, lambert, propagate_kepler

MU, AU, DAY, THRUST, ISP = 1.32712440018e20, 1.495978707e11, 86400.0, 0.6, 4000.0
STATE = ("x", "y", "z", "vx", "vy", "vz")
HOP = jt.Transfer(
    dynamics=jt.TwoBody(mu=MU),
    spacecraft=jt.Spacecraft(mass=2000, thrust=THRUST, isp=ISP),
    departure=jt.State(position=[2.5 * AU, 0, 0], velocity=[0, 19e3, 0]),
    arrival=jt.State(position=[0, 2.5 * AU, 0], velocity=[-19e3, 0, 0]),
    duration=360 * DAY,
)


def ends(cases: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    first, last = ([cases[f"{end}_{key}"] for key in STATE] for end in ("departure", "arrival"))
    return np.transpose(first), np.transpose(last)


def impulses(cases: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Those of the Lambert arc, at departure and at arrival."""
    first, last = ends(cases)
    leaving, arriving = lambert(first[:, :3], last[:, :3], cases["duration"], MU)
    return np.array(leaving) - first[:, 3:], last[:, 3:] - np.array(arriving)


def hops(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Each arc's impulses take 10 to 55 % of what the engine could give in the time."""
    random = np.random.default_rng(seed)
    elements = random.uniform([2.1 * AU, 0, 0, 0, 0, 0], [3.1 * AU, 0.2, 0.15, 7, 7, 7], (count, 6))
    first = np.array(classical_to_cartesian(elements, MU))
    duration, mass = random.uniform([150 * DAY, 700], [600 * DAY, 3000], (count, 2)).T
    kicks = random.normal(size=(2, count, 3))
    budget = random.uniform(0.1, 0.55, count) * np.minimum(THRUST / mass * duration, 12e3)
    kicks *= (budget / np.linalg.norm(kicks, axis=2).sum(axis=0))[:, None]
    last = np.array(propagate_kepler(first + np.pad(kicks[0], ((0, 0), (3, 0))), duration, MU))
    last[:, 3:] += kicks[1]
    states = {"departure": first, "arrival": last}
    columns = {f"{end}_{key}": x[:, i] for end, x in states.items() for i, key in enumerate(STATE)}
    return columns | {"duration": duration, "mass": mass}
