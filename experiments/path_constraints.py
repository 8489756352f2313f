"""Textbook problems with path constraints or singular arcs, each from no guess.

Name some to run only those. `--collocation` also solves each by `Collocation`, from the answer.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtraj as jt
from jaxtraj.cislunar import CR3BP
from jaxtraj.methods import Collocation

DEGREE = np.pi / 180


def goddard(**more: Any) -> jt.OptimalControl:
    def rates(t: Array, x: Array, u: Array, p: None) -> list[Array]:
        r, v, m = x
        return [v, (3.5 * u[0] - 310 * v**2 * jnp.exp(-500 * (r - 1))) / m - 1 / r**2, -7 * u[0]]

    return jt.OptimalControl(
        dynamics=rates,
        control=jt.controls.Throttle(),
        initial_state=[1.0, 0.0, 1.0],
        final_cost=lambda t, x, p: -x[0],
        constraints=lambda t, x, p: x[2] - 0.6,
        duration_guess=0.2,
        **more,
    )


def shuttle() -> jt.OptimalControl:
    """Betts's re-entry for the most crossrange, in feet and slugs. The cost is in degrees."""

    def density(x: Array) -> Array:
        return 0.002378 * jnp.exp(-x[0] / 23800)

    def rates(t: Array, x: Array, u: Array, p: None) -> list[Array]:
        h, latitude, v, climb, heading = x
        attack, r = u[0] / DEGREE, 20902900 + h
        q, g = 0.5 * density(x) * v**2 * 2690 / (203000 / 32.174), 0.14076539e17 / r**2
        lift = q * (-0.20704 + 0.029244 * attack)
        drag = q * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
        level = v / r * jnp.cos(climb)
        return [
            v * jnp.sin(climb),
            level * jnp.cos(heading),
            -drag - g * jnp.sin(climb),
            lift * jnp.cos(u[1]) / v + level - jnp.cos(climb) * g / v,
            lift * jnp.sin(u[1]) / (v * jnp.cos(climb))
            + level * jnp.sin(heading) * jnp.tan(latitude),
        ]

    def heating(x: Array, u: Array) -> Array:
        a = u[0] / DEGREE
        shape = 1.0672181 - 0.019213774 * a + 2.1286289e-4 * a**2 - 1.0117249e-6 * a**3
        return 17700 * jnp.sqrt(density(x)) * (x[2] / 1e4) ** 3.07 * shape

    return jt.OptimalControl(
        dynamics=rates,
        control=jt.controls.Box([-90 * DEGREE, -89 * DEGREE], [90 * DEGREE, DEGREE]),
        initial_state=[260000.0, 0.0, 25600.0, -DEGREE, 90 * DEGREE],
        final_cost=lambda t, x, p: -x[1] / DEGREE,
        constraints=lambda t, x, p: [x[0] - 80000, x[2] - 2500, x[3] + 5 * DEGREE],
        path_constraints=lambda t, x, u, p: 70 - heating(x, u),
        limits=lambda t, x, p: [x[0], x[2] - 1, 89 * DEGREE - jnp.abs(x[3])],
        duration_guess=2000.0,
    )


def rayleigh() -> jt.OptimalControl:
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]],
        control=jt.controls.Unbounded(1),
        initial_state=[-5.0, -5.0],
        running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
        path_constraints=lambda t, x, u, p: -u[0] - x[0] / 6,
        duration=4.5,
    )


def catalyst() -> jt.OptimalControl:
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [
            u[0] * (10 * x[1] - x[0]),
            u[0] * (x[0] - 10 * x[1]) - (1 - u[0]) * x[1],
        ],
        control=jt.controls.Box(0, 1),
        initial_state=[1.0, 0.0],
        final_cost=lambda t, x, p: x[0] + x[1] - 1,
        duration=1.0,
    )


def catching_up() -> jt.Transfer:
    """About the Sun, in canonical units. With no limit it dips to 0.906."""
    cos, sin = np.cos(4.2), np.sin(4.2)
    return jt.Transfer(
        dynamics=cast(jt.Transfer, jt.load("mars-orbit-minimum-time")).dynamics,
        spacecraft=jt.Spacecraft(mass=1, thrust=0.3, exhaust_velocity=2),
        departure=jt.State(position=[1, 0, 0], velocity=[0, 1, 0]),
        arrival=jt.State(position=[cos, sin, 0.02], velocity=[-sin, cos, 0]),
        duration=3.8,
        min_radius=0.92,
    )


def lunar_flyby() -> jt.Transfer:
    """The ends lie near a coast that passes the Moon at 0.01204."""
    system = CR3BP("earth-moon", canonical=True)
    nearest = [1 - float(system.mass_ratio) + 0.012, 0, 0.001, 0, 1.45, 0]
    first, last = (np.asarray(jt.propagate(system, nearest, t).states) for t in (-0.25, 0.25))
    return jt.Transfer(
        dynamics=system,
        spacecraft=jt.Spacecraft(mass=1, thrust=0.6, exhaust_velocity=20),
        departure=jt.State(position=first[:3], velocity=first[3:]),
        arrival=jt.State(position=last[:3], velocity=1.03 * last[3:]),
        duration=0.5,
        min_radius=0.0122,
    )


PROBLEMS: dict[str, Callable[[], Any]] = {
    "goddard": goddard,
    "goddard-speed": lambda: goddard(path_constraints=lambda t, x, u, p: 0.1 - x[1]),
    "shuttle": shuttle,
    "rayleigh": rayleigh,
    "catalyst": catalyst,
    "catching-up": catching_up,
    "lunar-flyby": lunar_flyby,
}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word in PROBLEMS] or PROBLEMS:
        started, problem = time.process_time(), PROBLEMS[name]()
        best = jt.search(problem).best
        arcs = ", ".join(arc.kind for arc in best.arcs)
        print(f"{name}: {best.cost:.10g} in {time.process_time() - started:.0f} CPU s; {arcs}")
        if "--collocation" in sys.argv:
            direct = Collocation(tolerance=1e-7).solve(problem, best, time_budget=30)
            print(f"  collocation: {direct.cost:.10g}, {direct.status.explanation}", flush=True)
