"""Small optimal control problems from a cold start, against IPOPT through CasADi.

python bench/cold_start.py [NAME ...]

Each run is a new process with an empty cache, and its CPU time includes the imports. jaxtraj
searches with no guess. IPOPT solves the trapezoid rule in 500 steps, from a constant guess.
"""

import math
import os
import resource
import subprocess
import sys
import tempfile
from typing import Any

from timing import print_header, print_row

NAMES = ("cart", "van-der-pol", "beam", "jackson", "robbins")
STEPS = 500


def statement(name: str, m: Any) -> dict[str, Any]:
    """The arguments of `OptimalControl`, with bounds as the control. `m` is jax.numpy or casadi."""

    def catalyst(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        first, second = u[0] * (x[0] - 10 * x[1]), (1 - u[0]) * x[1]
        return [-first, first - second, second]

    statements: dict[str, dict[str, Any]] = {
        "cart": {
            "dynamics": lambda t, x, u, p: [x[1], u[0]],
            "control": ([-1], [1]),
            "initial_state": [1.0, 0.0],
            "final_cost": lambda t, x, p: t,
            "constraints": lambda t, x, p: [x[0], x[1]],
            "duration_guess": 1.5,
        },
        "van-der-pol": {
            "dynamics": lambda t, x, u, p: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
            "initial_state": [1.0, 0.0],
            "running_cost": lambda t, x, u, p: (x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
            "duration": 2.0,
        },
        "beam": {
            "dynamics": lambda t, x, u, p: [x[1], u[0]],
            "control": ([-10], [5]),
            "initial_state": [0.0, 1.0],
            "running_cost": lambda t, x, u, p: u[0] ** 2,
            "constraints": lambda t, x, p: [x[0], x[1] + 1],
            "path_constraints": lambda t, x, u, p: [x[0], 0.1 - x[0]],
            "duration": 1.0,
        },
        "jackson": {
            "dynamics": catalyst,
            "control": ([0], [1]),
            "initial_state": [1.0, 0.0, 0.0],
            "final_cost": lambda t, x, p: -x[2],
            "path_constraints": lambda t, x, u, p: [x[0], x[1], x[2]],
            "duration": 4.0,
        },
        "robbins": {
            "dynamics": lambda t, x, u, p: [x[1], x[2], u[0]],
            "initial_state": [1.0, -2.0, 0.0],
            "running_cost": lambda t, x, u, p: 3 * x[0] + u[0] ** 2 / 2,
            "constraints": lambda t, x, p: [x[0], x[1], x[2]],
            "path_constraints": lambda t, x, u, p: [x[0]],
            "duration": 10.0,
        },
    }
    return statements[name]


def by_jaxtraj(name: str) -> str:
    import jax.numpy as jnp

    import jaxtraj as jt

    stated = statement(name, jnp)
    bounds = stated.pop("control", None)
    control = jt.controls.Box(*bounds) if bounds else jt.controls.Unbounded(1)
    found = jt.search(jt.OptimalControl(control=control, **stated))
    if found.unsharpened is not None:
        return f"{found.unsharpened.cost:.7g}, approximate"
    return f"{found.best.cost:.7g}" if found else "none"


def by_ipopt(name: str) -> str:
    import casadi

    stated = statement(name, casadi)
    start = stated["initial_state"]
    low, high = stated.get("control", ([-math.inf], [math.inf]))
    program = casadi.Opti()
    x, u = program.variable(len(start), STEPS + 1), program.variable(len(low), STEPS + 1)
    duration = stated.get("duration")
    if duration is None:
        duration = program.variable()
        program.subject_to(duration >= 0.01)
        program.set_initial(duration, stated["duration_guess"])

    def at_nodes(field: str) -> Any:
        point = [casadi.SX.sym("point", size) for size in (1, len(start), len(low))]
        values = casadi.vcat(
            [stated[field](*point, {})] if "cost" in field else stated[field](*point, {})
        )
        times = duration * casadi.linspace(0, 1, STEPS + 1).T
        return casadi.Function(field, point, [values]).map(STEPS + 1)(times, x, u)

    def trapezoids(values: Any) -> Any:
        return duration / STEPS * (values[:, 1:] + values[:, :-1]) / 2

    program.subject_to(x[:, 1:] - x[:, :-1] == trapezoids(at_nodes("dynamics")))
    program.subject_to(x[:, 0] == start)
    program.set_initial(x, casadi.repmat(start, 1, STEPS + 1))
    if "control" in stated:
        for row, bounds in enumerate(zip(low, high, strict=True)):
            program.subject_to(program.bounded(bounds[0], u[row, :], bounds[1]))
            program.set_initial(u[row, :], sum(bounds) / 2)
    if "constraints" in stated:
        program.subject_to(casadi.vcat(stated["constraints"](duration, x[:, -1], {})) == 0)
    if "path_constraints" in stated:
        program.subject_to(casadi.vec(at_nodes("path_constraints")) >= 0)
    cost = stated["final_cost"](duration, x[:, -1], {}) if "final_cost" in stated else 0
    if "running_cost" in stated:
        cost += casadi.sum2(trapezoids(at_nodes("running_cost")))
    program.minimize(cost)
    program.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    try:
        return f"{program.solve().value(cost):.7g}"
    except RuntimeError:
        return "none"


def cold_run(solver: str, name: str) -> tuple[str, str]:
    """The cost that a new process prints, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAXTRAJ_CACHE": cache, "JAXTRAJ_THREADS": "1"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, __file__, solver, name]
        run = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return run.stdout.strip(), f"{seconds:.1f}"


def main() -> None:
    solvers = {"--jaxtraj": by_jaxtraj, "--ipopt": by_ipopt}
    if sys.argv[1:] and sys.argv[1] in solvers:
        print(solvers[sys.argv[1]](sys.argv[2]))
        return
    print_header("Cold starts", "Problem", "jaxtraj's cost", "CPU s", "IPOPT's cost", "CPU s")
    for name in sys.argv[1:] or NAMES:
        print_row(name, *(cell for solver in solvers for cell in cold_run(solver, name)))


if __name__ == "__main__":
    main()
