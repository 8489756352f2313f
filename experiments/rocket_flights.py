"""The flights of Brown, Harrold and Johnson, from their inputs alone.

"Rapid Optimization of Multiple-Burn Rocket Flights", NASA CR-1430. Where the report omits an
input, the one used here is stated in docs/validation/multiburn.md.

    python experiments/rocket_flights.py [CASE ...]
"""

import functools
import sys
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxtraj as jt
from comparison import arcs, run, show
from jaxtraj import guidance
from jaxtraj.multiburn import Multiburn, Rendezvous, RungeKuttaNystrom, kepler_coast

KM, MU, RADIUS, MILE = 1e3, 398601.56e9, 6378165.0, 1852.0
EARTH = jt.TwoBody(mu=MU)
MASS, FLOW, SPEED = 12644651.0, 22384.4079, 4154.0729
START = KM * np.array([5087.493, 4132.6342, 114.70552, 4.900796, -6.0577962, 0.0669144])
MOMENTUM = KM**2 * np.array([-1674.8434, 96091.504, -87016.17])
PERIAPSIS = np.array([-0.999372363, -0.031712971, -0.015785053])


def state(values: Any) -> jt.State:
    return jt.State(position=values[:3], velocity=values[3:])


def flight(vehicle: tuple[float, float, float], start: Any, end: Any, **pattern: Any) -> Multiburn:
    mass, flow, speed = vehicle
    spacecraft = jt.Spacecraft(mass=mass, thrust=flow * speed, exhaust_velocity=speed)
    return Multiburn(
        dynamics=EARTH, spacecraft=spacecraft, departure=state(start), arrival=end, **pattern
    )


def target(eccentricity: float) -> jt.Orbit:
    pole = MOMENTUM / np.linalg.norm(MOMENTUM)
    node = np.cross([0, 0, 1], pole)
    return jt.Orbit(
        semilatus_rectum=MOMENTUM @ MOMENTUM / MU,
        eccentricity=eccentricity,
        inclination=np.arccos(pole[2]),
        raan=np.arctan2(node[1], node[0]),
        argument_of_periapsis=np.arctan2(np.cross(pole, node) @ PERIAPSIS, node @ PERIAPSIS),
    )


def circle(miles: float, degrees: float = 0.0) -> jt.Orbit:
    return jt.Orbit(semimajor_axis=RADIUS + miles * MILE, inclination=np.radians(degrees))


def on_circle(miles: float, seconds: float = 0.0) -> np.ndarray:
    radius = RADIUS + miles * MILE
    speed = np.sqrt(MU / radius)
    cos, sin = np.cos(seconds * speed / radius), np.sin(seconds * speed / radius)
    return np.array([radius * cos, radius * sin, 0, -speed * sin, speed * cos, 0])


SAMPLE = flight((MASS, FLOW, SPEED), START, target(0.0), burns=2)


def report(name: str, published: str, solution: jt.Solution) -> None:
    show(f"{name}: arcs, s", published, arcs(solution), 5)
    show(f"{name}: final mass, kg", "", solution.final_mass, 4)


@functools.cache
def sample_search() -> jt.SearchResult:
    return jt.search(SAMPLE, guesses=128)


def sample_solution() -> jt.Solution:
    """The report's flight leaves from the first node that it reaches."""
    return min(sample_search().solutions, key=lambda solution: solution.duration)


def sample() -> None:
    """coast, burn, coast, burn to a circle, turning the plane by 47.6 degrees"""
    report("circle", "399.83188, 255.81777, 18729.539, 129.11029", sample_solution())
    report("the best found", "", sample_search().best)


def ellipses() -> None:
    """the same flight to elliptic orbits"""
    for eccentricity, published in (
        (0.05, "401.16, 253.47, 17572.73, 134.87"),
        (0.1, "402.47, 251.14, 16541.93, 140.57"),
        (0.5, "412.63, 232.95, 11155.42, 184.04"),
    ):
        problem = SAMPLE.replace(arrival=target(eccentricity))
        report(f"e = {eccentricity}", published, jt.solve(problem, sample_solution()))


def _burn(state: Any, costate: Any, mass: Any, duration: Any) -> tuple[Any, Any]:
    """The position and the primer both obey equations of the second order."""

    def field(t: Any, y: Any, _: Any) -> Any:
        (r, primer), rates = y
        gravity, bending = jax.jvp(lambda r: -MU * r * (r @ r) ** -1.5, (r,), (primer,))
        push = FLOW * SPEED / (mass - FLOW * t) * primer / jnp.linalg.norm(primer)
        return rates, (gravity + push, bending)

    start = (state[:3], -costate[3:]), (state[3:], costate[:3])
    steps = diffrax.StepTo(jnp.linspace(0, duration, 41))
    solver, forward = RungeKuttaNystrom(), diffrax.ForwardMode()
    end = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0,
        duration,
        None,
        start,
        stepsize_controller=steps,
        adjoint=forward,
    ).ys
    (r, primer), (v, rate) = jax.tree.map(lambda x: x[-1], end)
    return jnp.append(r, v), jnp.append(rate, -primer)


def _conditions_of_1969(unknowns: Any, aim: Any, time: Any) -> Any:
    """The rendezvous as the report's program evidently posed it, which is not optimal."""
    points, spans = [(jnp.asarray(START), unknowns[:6])], unknowns[6:]
    for coast, burn, mass in ((0, 1, MASS), (2, 3, MASS - FLOW * spans[1])):
        points.append(kepler_coast(*points[-1], spans[coast], MU))
        points.append(_burn(*points[-1], mass, spans[burn]))
    primers = [jnp.linalg.norm(costate[3:]) for _, costate in points]
    coasting = [
        c[:3] @ x[3:] - MU * c[3:] @ x[:3] * (x[:3] @ x[:3]) ** -1.5 for x, c in points[1:3]
    ]
    miss = points[-1][0] - kepler_coast(aim, np.zeros(6), spans.sum() - time, MU)[0]
    return jnp.array([*miss, primers[0] - 1, primers[3] - primers[2], *coasting])


def rendezvous() -> None:
    """a target on the orbit of e = 0.05, early or late"""
    known = jt.solve(SAMPLE.replace(arrival=target(0.05)), sample_solution())
    aim = known.trajectory([known.duration]).state[0]
    slopes = jax.jit(jax.jacfwd(lambda *given: (_conditions_of_1969(*given),) * 2, has_aux=True))
    for shift, published in (
        (200, "379.53, 253.80, 17827.69, 134.62"),
        (-200, "423.07, 253.80, 17316.21, 134.63"),
    ):
        problem = SAMPLE.replace(arrival=Rendezvous(state(aim), time=known.duration + shift))
        report(f"{shift:+} s", "", jt.search(problem, guesses=known.unknowns, escalate=False).best)
        x = np.append(known.costates[:6] / np.linalg.norm(known.costates[3:6]), arcs(known))
        for _ in range(8):
            jacobian, residual = slopes(x, aim, known.duration + shift)
            x = x - np.linalg.solve(jacobian, residual)
        show(f"{shift:+} s, conditions of 1969: arcs", published, x[6:], 5)
        show(f"{shift:+} s, conditions of 1969: mass", "", MASS - FLOW * (x[7] + x[9]), 2)


def plane_change() -> None:
    """100 to 19,300 nautical miles, turning the plane by 44 degrees"""
    problem = flight((MASS, FLOW, SPEED), on_circle(100, -1241.28), circle(19300, 44), burns=2)
    report("circle", "1211.55, 255.41, 18728.65, 124.99", jt.search(problem, guesses=128).best)


def low_orbits() -> None:
    """a Hohmann transfer of low thrust, and an ellipse to a circle"""
    hohmann = flight((9248, 2.31, 2160), on_circle(96), circle(196), burns=2)
    report("96 to 196 miles", "", jt.search(hohmann, guesses=128).best)
    low, high = RADIUS + 81 * MILE, RADIUS + 120 * MILE
    apogee = np.array([high, 0, 0, 0, np.sqrt(2 * MU * low / (high * (low + high))), 0])
    ellipse = flight((14486, 29.36, 3070), apogee, circle(210), burns=2)
    report("81 by 120 to 210 miles", "", jt.search(ellipse, guesses=128).best)


def ascent() -> None:
    """one burn into orbit"""
    start = np.array([RADIUS + 170e3, 0, 0, 150, 6800, 0])
    problem = flight((160000, 240, 4180), start, circle(100, 2), burns=1, coast_first=False)
    report("one burn", "", jt.search(problem, guesses=128).best)


def replanning() -> None:
    """the sample flight with 10 m/s more in each component of velocity"""
    planner = guidance.Replanner(sample_solution())
    plans = [planner.update(0.0, START + np.repeat([0, 10], 3), MASS) for _ in range(6)]
    show("moves of the final position, km", "", [plan.correction / KM for plan in plans], 5)
    show("arcs, s", "", np.diff([0, *plans[-1].switch_times, plans[-1].duration]), 5)
    show("final mass, kg", "", plans[-1].final_mass, 2)


if __name__ == "__main__":
    cases = (sample, ellipses, rendezvous, plane_change, low_orbits, ascent, replanning)
    run({case.__name__: case for case in cases}, sys.argv[1:])
