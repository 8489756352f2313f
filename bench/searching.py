"""Whole searches: against heyoka with MINPACK, on two threads, and the share that is Python.

python bench/searching.py
"""

import functools
import time
from typing import Any

import heyoka as hy
import numpy as np
from scipy.optimize import root

import jaxtraj as jt
from batches import share_outside_generated_code
from heyoka_peer import tolerance_of
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.solvers import presets
from peak import gain_of_two_threads
from propagation import error
from timing import best_times, print_header, print_row, threads, timed
from workloads import attempt_at, box_guesses, cartesian_equations, earth_mars

PEER_GUESSES, LARGE = 256, 32768


class Minpack:
    """One guess at a time, with heyoka's variational equations for the Jacobian."""

    def __init__(self, batch: ProblemBatch, order: int) -> None:
        system = cartesian_equations(batch)
        varied = hy.var_ode_sys(system, [variable for variable, _ in system[7:]])
        reduction: Any = batch.reduction
        self._start = np.asarray(reduction.start(np.zeros(7)))[:14]
        self._goal = np.append(reduction.goal, 0.0)
        options = {"tol": tolerance_of(order), "fast_math": True}
        self._plain = hy.taylor_adaptive(system, self._start, **options)
        self._varied = hy.taylor_adaptive(varied, self._start, **options)
        self._blank, self._rows = self._varied.state.copy(), [*range(6), 13]

    def fly(self, costates: np.ndarray, varied: bool = False) -> np.ndarray:
        integrator = self._varied if varied else self._plain
        integrator.state[:] = self._blank[: integrator.dim]
        integrator.state[7:14], integrator.time = costates, 0.0
        integrator.propagate_until(1.0, max_steps=700)
        return integrator.state

    def converged(self, guesses: np.ndarray, method: str, target: float) -> int:
        def residual(costates: np.ndarray) -> np.ndarray:
            return np.nan_to_num(self.fly(costates)[self._rows] - self._goal, nan=1e3)

        def jacobian(costates: np.ndarray) -> np.ndarray:
            return np.nan_to_num(self.fly(costates, True)[14:].reshape(14, 7)[self._rows])

        found = (
            root(residual, guess, jac=jacobian, method=method, tol=target) for guess in guesses
        )
        return sum(bool(np.linalg.norm(each.fun) <= 10 * target) for each in found)


def against_minpack() -> None:
    batch, settings, work = attempt_at("earth-mars"), presets.blind(1.0), earth_mars()
    starts = work.initial[:64]
    ours, truth = (
        work.flights(False)(starts, work.parameters, 0.0, [1.0], tolerance=value, max_steps=9999)
        for value in (settings.tolerance, 1e-15)
    )
    exact = truth.states[:, 0, :14]
    for order in range(7, 14):  # The loosest whose error is within twice ours.
        peer = Minpack(batch, order)
        theirs = np.array([peer.fly(row[7:14]).copy() for row in starts])
        if error(theirs, exact) <= 2 * error(ours.states[:, 0], exact):
            break
    print_header("Converged guesses a second", "Guesses", "jaxtraj", "heyoka and MINPACK", "Ratio")
    for name, guesses in (
        ("uniform in a box", box_guesses(batch, 4096)),
        ("jaxtraj's own", batch.draw("random", batch.uniform(0, 0, np.arange(4096)))),
    ):
        solve = functools.partial(batch.shooter.solve, guesses, batch.parameters, settings)
        count, rates = solve().converged.sum(), {}
        rate = count / best_times([solve], 2)[0]
        for method in ("hybr", "lm"):
            run = functools.partial(peer.converged, guesses[:PEER_GUESSES], method, settings.target)
            solved, seconds = timed(run)
            rates[f"{solved / PEER_GUESSES:.0%} converge, {method}"] = solved / seconds
        best = max(rates, key=rates.__getitem__)
        cells = (f"{rate:.0f} ({count / len(guesses):.0%} converge)", f"{rates[best]:.1f} ({best})")
        print_row(name, *cells, f"**{rate / rates[best]:.0f}x**")


def main() -> None:
    problem = jt.load("earth-mars")
    jt.search(problem, guesses=64)
    with threads(1):
        against_minpack()
        outside = share_outside_generated_code(lambda: jt.search(problem, guesses=LARGE))

    busy = {}

    def search_on(count: int) -> None:
        started = time.process_time()
        with threads(count):
            seconds = timed(lambda: jt.search(problem, guesses=LARGE))[1]
        busy[count] = (time.process_time() - started) / seconds

    one, two = best_times([functools.partial(search_on, count) for count in (1, 2)], 2)
    work = earth_mars()
    fly = functools.partial(work.flights(True), np.tile(work.initial, (8, 1)), work.parameters, 0.0)
    options: Any = {"seeds": work.seeds, "tolerance": 1e-10, "max_steps": 9999}
    flights = best_times([functools.partial(fly, [1.0], **options, threads=n) for n in (1, 2)])
    print_header(f"A search of {LARGE} guesses", "Quantity", "Value")
    print_row("Seconds on one thread, and on two", f"{one:.1f}, {two:.1f}")
    print_row("Two threads against one", f"**{one / two:.2f}x**")
    print_row("Cores kept busy by two threads", f"{busy[2]:.2f}")
    print_row("Their gain for propagation alone", f"**{flights[0] / flights[1]:.2f}x**")
    print_row("Their gain for bare arithmetic", f"{gain_of_two_threads():.2f}x")
    print_row("Share outside generated code", f"**{outside:.0%}**")


if __name__ == "__main__":
    main()
