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


def lunar_flyby(
    nearest: tuple[float, float, float] = (0.012, 0.0, 0.001),
    speed: float = 1.45,
    times: tuple[float, float] = (-0.25, 0.25),
    boost: float = 1.03,
    thrust: float = 0.6,
    min_radius: float = 0.0122,
    minimize: str = "fuel",
) -> jt.Transfer:
    """The ends lie near a coast past the Moon. `nearest` is its distance, azimuth and height."""
    system, (r, azimuth, z) = CR3BP("earth-moon", canonical=True), nearest
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    state = [1 - float(system.mass_ratio) + r * cos, r * sin, z, -speed * sin, speed * cos, 0]
    first, last = (np.asarray(jt.propagate(system, state, t).states) for t in times)
    return jt.Transfer(
        dynamics=system,
        spacecraft=jt.Spacecraft(mass=1, thrust=thrust, exhaust_velocity=20),
        departure=jt.State(position=first[:3], velocity=first[3:]),
        arrival=jt.State(position=last[:3], velocity=boost * last[3:]),
        duration=times[1] - times[0],
        min_radius=min_radius,
        minimize=minimize,
    )


def plane_change(
    thrust: float, apoapsis: float = 42e6, turn: float = 30, limit: float = 6.9e6, **more: Any
) -> jt.Transfer:
    """Of an ellipse with its periapsis at 7000 km. A lower one would make the turn cheaper."""
    usual: dict[str, Any] = {"dynamics": jt.TwoBody(body="earth"), "minimize": "time"}
    shape: dict[str, Any] = {
        "semimajor_axis": (apoapsis + 7e6) / 2,
        "raan": 0,
        "argument_of_periapsis": 0,
    }
    shape["eccentricity"] = (apoapsis - 7e6) / (apoapsis + 7e6)
    return jt.Transfer(
        spacecraft=jt.Spacecraft(mass=1000, thrust=thrust, isp=2000),
        departure=jt.Orbit(inclination="10 deg", **shape),
        arrival=jt.Orbit(inclination=f"{10 + turn} deg", **shape),
        min_periapsis=limit,
        **usual | more,
    )


def van_der_pol() -> jt.OptimalControl:
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
        control=jt.controls.Box(-0.3, 1),
        initial_state=[0.0, 1.0],
        running_cost=lambda t, x, u, p: x @ x + u[0] ** 2,
        path_constraints=lambda t, x, u, p: x[0] + 0.4,
        duration=5.0,
    )


def jacobson_lele(index: int) -> jt.OptimalControl:
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [x[1], u[0] - x[1]],
        control=jt.controls.Unbounded(1),
        initial_state=[0.0, -1.0],
        running_cost=lambda t, x, u, p: x @ x + 0.005 * u[0] ** 2,
        path_constraints=lambda t, x, u, p: 8 * (t - 0.5) ** 2 - 0.5 - x[index],
        duration=1.0,
    )


def aly_chan() -> jt.OptimalControl:
    """The control is -sin t, for a cost of 0."""
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [x[1], u[0]],
        control=jt.controls.Box(-1, 1),
        initial_state=[0.0, 1.0],
        running_cost=lambda t, x, u, p: (x[1] ** 2 - x[0] ** 2) / 2,
        duration=np.pi / 2,
    )


def brachistochrone() -> jt.OptimalControl:
    """Above a slope. The closed form gives 1.834003."""
    return jt.OptimalControl(
        dynamics=lambda t, x, u, p: [x[2] * jnp.cos(u[0]), x[2] * jnp.sin(u[0]), jnp.sin(u[0])],
        control=jt.controls.Unbounded(1),
        initial_state=[0.0, 0.0, 0.0],
        running_cost=lambda t, x, u, p: 1.0,
        constraints=lambda t, x, p: x[0] - 1,
        path_constraints=lambda t, x, u, p: x[0] / 2 + 0.1 - x[1],
        duration_guess=2.0,
    )


PROBLEMS: dict[str, Callable[[], Any]] = {
    "goddard": goddard,
    "goddard-speed": lambda: goddard(path_constraints=lambda t, x, u, p: 0.1 - x[1]),
    "shuttle": shuttle,
    "rayleigh": rayleigh,
    "catalyst": catalyst,
    "van-der-pol": van_der_pol,
    "jacobson-lele": lambda: jacobson_lele(1),
    "jacobson-lele-2": lambda: jacobson_lele(0),
    "aly-chan": aly_chan,
    "brachistochrone": brachistochrone,
    "catching-up": catching_up,
    "lunar-flyby": lunar_flyby,
    "lunar-retrograde": lambda: lunar_flyby(
        (0.02, 2.2, 0.004), -1.3, (-0.5, 0.35), 0.98, 0.3, 0.022
    ),
    "lunar-energy": lambda: lunar_flyby(
        (0.006, -0.7, 0.0), 2.1, (-0.2, 0.6), 1.0, 1.0, 0.0066, "energy"
    ),
    "plane-change-short": lambda: plane_change(8.0),
    "plane-change": lambda: plane_change(0.5),
    "plane-change-averaged": lambda: plane_change(0.5, averaged=True),
    "plane-change-fuel": lambda: plane_change(0.5, minimize="fuel", duration="45 day"),
    "plane-change-long": lambda: plane_change(0.5, 20e6, 40, 6.7e6),
    "plane-change-eclipses": lambda: plane_change(
        0.5, dynamics=jt.TwoBody(body="earth", eclipses="cylindrical"), epoch="2025-06-20"
    ),
}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word in PROBLEMS] or PROBLEMS:
        started, problem = time.process_time(), PROBLEMS[name]()
        best = jt.search(problem).best
        what = best.problem.approximation or ", ".join(arc.kind for arc in best.arcs)
        print(f"{name}: {best.cost:.10g} in {time.process_time() - started:.0f} CPU s; {what}")
        if "--collocation" in sys.argv and not best.problem.approximation:
            direct = Collocation(tolerance=1e-7).solve(problem, best, time_budget=30)
            print(f"  collocation: {direct.cost:.10g}, {direct.status.explanation}", flush=True)
