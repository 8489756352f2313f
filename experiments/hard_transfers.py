"""Random transfers that are hard on purpose. Each is feasible, since SciPy flies one to its end."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxtraj as jt
from jaxtraj.astro import cartesian_to_classical, classical_to_cartesian
from jaxtraj.cislunar import CR3BP
from random_transfers import fly, orbit_through

# In turn, so that three-body flights, which take ten times as long to check, are a tenth.
KINDS = (
    *("eccentric", "inclined", "chemical", "tight", "loose", "eccentric"),
    *("inclined", "chemical", "plain", "three-body"),
)
MASS_RATIO = 0.01215
# The thrust that the search gets, as a multiple of that flown.
MARGINS = {"chemical": (30, 500), "tight": (1.002, 1.05), "loose": (5, 30)}


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def two_body(kind: str, random: np.random.Generator) -> jt.Transfer | None:
    e = random.uniform(0.6, 0.9) if kind == "eccentric" else 0.5 * random.random() ** 2
    inclination = random.uniform(1, 3) if kind == "inclined" else random.random() ** 2
    elements = [1 - e * e, e, inclination, *random.uniform(0, 2 * np.pi, 3)]
    start = np.asarray(classical_to_cartesian(np.array(elements)))
    duration = 2 * np.pi * _between(random, 0.3, 3 if kind == "chemical" else 8)
    exhaust = random.uniform(0.4, 0.8) if kind == "chemical" else random.uniform(0.8, 4)
    delta_v = random.uniform(0.2, 0.6) if kind == "inclined" else random.uniform(0.05, 0.3)
    thrust = -exhaust * np.expm1(-delta_v / exhaust) / duration
    swing = {"inclined": [0.5, 8.0], "tight": [0.1, 0.1]}.get(kind, [1.5, 1.5])
    sense, phase = random.choice([1, 1, -1]), random.uniform(0, 7)
    end = fly(
        start, duration, thrust, exhaust, np.r_[sense, swing * random.uniform(-1, 1, 2), phase]
    )
    if cartesian_to_classical(end)[1] > 0.95:
        return None
    thrust *= _between(random, *MARGINS.get(kind, (1.1, 3)))
    states = [jt.State(position=one[:3], velocity=one[3:]) for one in (start, end)]
    free = random.integers(3)  # How many of the ends may be anywhere on their orbits.
    objective = "fuel" if kind in MARGINS else random.choice(["fuel", "fuel", "time", "energy"])
    return jt.Transfer(
        name=f"{kind}, {('state to state', 'state to orbit', 'orbit to orbit')[free]}, {objective}",
        dynamics=jt.TwoBody(canonical=True),
        spacecraft=jt.Spacecraft(mass=1, thrust=thrust, exhaust_velocity=exhaust),
        departure=orbit_through(start) if free == 2 else states[0],
        arrival=orbit_through(end) if free else states[1],
        duration=None if objective == "time" else duration,
        minimize=str(objective),
    )


def three_body(random: np.random.Generator) -> jt.Transfer | None:
    """From near the Moon, under a thrust that turns steadily."""
    bodies = np.array([[-MASS_RATIO, 0, 0], [1 - MASS_RATIO, 0, 0]])
    masses = np.array([[1 - MASS_RATIO], [MASS_RATIO]])
    start = np.r_[bodies[1], 0, 0, 0] + random.normal(size=6) * [0.1, 0.1, 0.04, 0.2, 0.2, 0.1]
    duration, thrust = _between(random, 0.7, 4), _between(random, 0.02, 0.15)
    exhaust, (first, second) = random.uniform(10, 30), random.normal(size=(2, 3))

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        away = y[:3] - bodies
        pull = -np.sum(masses * away / np.linalg.norm(away, axis=1, keepdims=True) ** 3, axis=0)
        push = first * np.cos(t) + second * np.sin(t)
        push *= thrust / (1 - thrust * t / exhaust) / np.linalg.norm(push)
        return np.r_[y[3:], pull + push + [y[0] + 2 * y[4], y[1] - 2 * y[3], 0]]

    path = solve_ivp(rates, (0, duration), start, "DOP853", rtol=1e-10, atol=1e-10).y.T
    closest = np.linalg.norm(path[:, None, :3] - bodies, axis=2).min(axis=0)
    if np.any(closest < [0.1, 0.02]) or np.abs(path[:, :3]).max() > 2:
        return None
    return jt.Transfer(
        name="three-body, state to state, fuel",
        dynamics=CR3BP("earth-moon", mass_ratio=MASS_RATIO, canonical=True),
        spacecraft=jt.Spacecraft(
            mass=1, thrust=thrust * _between(random, 1.1, 3), exhaust_velocity=exhaust
        ),
        departure=jt.State(position=start[:3], velocity=start[3:]),
        arrival=jt.State(position=path[-1, :3], velocity=path[-1, 3:]),
        duration=duration,
    )


def draw(index: int) -> jt.Transfer:
    random, kind = np.random.default_rng([1971, index]), KINDS[index % len(KINDS)]
    while True:
        problem = three_body(random) if kind == "three-body" else two_body(kind, random)
        if problem is not None:
            return problem
