"""Batch propagation against heyoka and diffrax, on one thread and at equal error.

    python bench/propagation.py [earth-mars] [earth-dionysus] [cr3bp]

heyoka's error moves in jumps, with its order. So it gets the order whose error is nearest the
goal, and its fastest mode and batch size. jaxtraj must then match or beat that error.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from heyoka_peer import Peer
from jaxtraj.flow.backends import Flights
from timing import best_times, hardware, print_header, print_row, timed
from workloads import COUNT, WORKLOADS, Workload

GOALS = {"earth-mars": (1e-8, 1e-10, 1e-12)}
TOLERANCES = 10 ** -np.arange(5, 15.6, 0.25)
SAMPLE = 128  # Members on which settings are chosen.
DIFFRAX_TILES = (1, 16, 256, COUNT)
LONG_COMPILE = 30.0  # Seconds. Such code is far beyond the instruction cache, at any width.


def error(ends: np.ndarray, truth: np.ndarray) -> float:
    """The median relative error of the rows."""
    truth = truth[: len(ends)]
    gaps = np.linalg.norm(ends[:, : truth.shape[1]] - truth, axis=1)
    return float(np.median(np.nan_to_num(gaps / np.linalg.norm(truth, axis=1), nan=np.inf)))


def fly(work: Workload, flights: Flights, sensitivities: bool, tolerance: float) -> Any:
    seeds = work.seeds if sensitivities else None
    options: Any = {"seeds": seeds, "tolerance": tolerance, "max_steps": 10**5, "threads": 1}
    return flights(work.initial, work.parameters, 0.0, [1.0], **options)


def loosest(errors: Callable[[float], float], allowed: float) -> float:
    return next((value for value in TOLERANCES if errors(value) <= allowed), TOLERANCES[-1])


def best_peer(
    work: Workload, sensitivities: bool, goal: float, truth: np.ndarray
) -> tuple[Peer, float]:
    """heyoka at its best for an error near `goal`, and the seconds it took to compile."""
    make = functools.partial(Peer, work, sensitivities)

    @functools.cache
    def miss(order: int) -> float:
        return np.log(error(make(order, compact=True, lanes=4)(SAMPLE), truth) / goal)

    order = round(1 - np.log(goal) / 2)
    direction = 1 if miss(order) > 0 else -1
    while abs(miss(order + direction)) < abs(miss(order)):
        order += direction
    built = [
        timed(functools.partial(make, order, compact=compact, lanes=lanes))
        for compact, lanes in ((True, 4), (True, 8), (False, 4))
    ]
    if built[-1][1] < LONG_COMPILE:
        built.append(timed(functools.partial(make, order, compact=False, lanes=8)))
    seconds = best_times([functools.partial(peer, SAMPLE) for peer, _ in built], 3)
    return built[int(np.argmin(seconds))]


def against_heyoka(name: str, work: Workload, exact: np.ndarray, sensitivities: bool) -> None:
    flights, our_compile = timed(lambda: work.flights(sensitivities))
    count, size, truth = len(exact), work.compared, exact[:, : work.compared]
    for goal in GOALS.get(name, (1e-8, 1e-12)):
        peer, their_compile = best_peer(work, sensitivities, goal, truth)
        theirs, ours = peer(), functools.partial(fly, work, flights, sensitivities)
        tolerance = loosest(
            lambda value, ours=ours: error(ours(value).states[:, 0], truth),  # type: ignore[misc]
            error(theirs, truth),
        )
        flown = ours(tolerance)
        errors = [f"{error(x, truth):.0e}" for x in (flown.states[:, 0], theirs)]
        if sensitivities:
            tangents = flown.tangents[:, 0, :, :size].swapaxes(1, 2).reshape(count, -1)
            for i, values in enumerate((tangents, theirs[:, size:])):
                errors[i] += f" ({error(values, exact[:, size:]):.0e})"
        mine, other = best_times([functools.partial(ours, tolerance), peer])
        print_row(
            work.name,
            "yes" if sensitivities else "no",
            *errors,
            *(f"{1e6 * seconds / count:.1f}" for seconds in (mine, other)),
            f"**{other / mine:.1f}x**",
            f"{our_compile:.1f}, {their_compile:.1f}",
            peer.description,
        )


def against_diffrax(work: Workload, truth: np.ndarray) -> None:
    """Plain `diffeqsolve` under `vmap(jacfwd)`, on the same field."""
    import diffrax
    import jax

    def end(tolerance: Any, initial: Any, varied: Any) -> Any:
        on = np.zeros(len(work.system.switches(0.0, initial, work.parameters)))  # type: ignore[arg-type]
        state = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, z, _: work.system.field(s, z, work.parameters, on)),  # type: ignore[arg-type]
            diffrax.Dopri8(),
            0.0,
            1.0,
            None,
            initial + varied @ work.seeds,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[0]
        return state, state

    batched = jax.jit(jax.vmap(jax.jacfwd(end, 2, has_aux=True), (None, 0, None)))

    def theirs(tile: int) -> np.ndarray:
        tiles = work.initial[: max(tile, SAMPLE)].reshape(-1, tile, work.initial.shape[1])
        return np.concatenate([batched(1e-10, x, np.zeros(len(work.varied)))[1] for x in tiles])

    ours = functools.partial(fly, work, work.flights(True), True)
    for tile in (tile for tile in DIFFRAX_TILES if tile <= len(truth)):
        their_error = error(theirs(tile), truth)
        matched = loosest(lambda value: error(ours(value).states[:, 0], truth), their_error)
        mine, other = best_times(
            [functools.partial(ours, matched), functools.partial(theirs, tile)], 2
        )
        mine, other = mine / len(truth), other / max(tile, SAMPLE)
        errors = (f"{x:.0e}" for x in (error(ours(matched).states[:, 0], truth), their_error))
        times = (f"{1e6 * seconds:.1f}" for seconds in (mine, other))
        print_row(work.name, str(tile), *errors, *times, f"**{other / mine:.0f}x**")


def main() -> None:
    print(hardware())
    if hasattr(os, "sched_setaffinity"):  # XLA has no other switch for its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ |= {"JAXTRAJ_CACHE": "off", "PJRT_NPROC": "1"}
    works = {name: WORKLOADS[name]() for name in sys.argv[1:] or WORKLOADS}
    exact = {name: Peer(work, True, 21, compact=True, lanes=4)() for name, work in works.items()}
    columns = ("jaxtraj error", "peer error", "jaxtraj, us", "peer, us", "Ratio")
    print_header("Against heyoka", "Field", "Sensitivities", *columns, "Compile, s", "heyoka")
    for name, work in works.items():
        for sensitivities in (True, False):
            against_heyoka(name, work, exact[name], sensitivities)
    print_header("With sensitivities, against diffrax under vmap", "Field", "Its batch", *columns)
    for name, work in works.items():
        against_diffrax(work, exact[name][:, : work.compared])


if __name__ == "__main__":
    main()
