"""Batch propagation against heyoka and diffrax, on one thread and at equal error.

    python bench/propagation.py [FIELD ...] [--against heyoka|diffrax] [--cold]

heyoka's error moves in jumps, with its order. So it gets the order whose error is nearest the
goal, and its fastest mode and batch size. jaxtraj must then match or beat that error.
heyoka keeps its code on disk, unless `--cold` asks for its times to compile.
"""

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

import heyoka as hy
import numpy as np

from heyoka_peer import Peer, exact_ends
from jaxtraj_kernels import host_width
from timing import best_times, hardware, print_header, print_row, timed
from workloads import COUNT, WORKLOADS, Workload

GOALS = {True: (1e-8, 1e-12), False: (1e-8, 1e-10, 1e-12, 1e-15)}  # With sensitivities, and not.
ORDERS = {True: range(5, 18), False: range(7, 21)}
TOLERANCES = 10 ** -np.arange(5, 16.6, 0.125)
SAMPLE = 128  # Members on which settings are chosen.
DIFFRAX_TILES = (1, 16, 256, COUNT)
# Operations times the order. Unrolled code beyond this takes minutes to compile at twice the lanes,
# and is far outside the instruction cache.
LARGE_CODE = 8000


def error(ends: np.ndarray, truth: np.ndarray) -> float:
    """The median relative error of the rows."""
    truth = truth[: len(ends)]
    gaps = np.linalg.norm(ends[:, : truth.shape[1]] - truth, axis=1)
    return float(np.median(np.nan_to_num(gaps / np.linalg.norm(truth, axis=1), nan=np.inf)))


def loosest(errors: Callable[[float], float], allowed: float) -> float:
    tried = TOLERANCES[1e4 * allowed > TOLERANCES]
    return next((float(value) for value in tried if errors(value) <= allowed), TOLERANCES[-1])


def errors_by_order(work: Workload, sensitivities: bool, truth: np.ndarray) -> dict[int, float]:
    make = functools.partial(Peer, work, sensitivities, compact=True, lanes=host_width())
    return {order: error(make(order)(SAMPLE), truth) for order in ORDERS[sensitivities]}


def best_peer(
    work: Workload, sensitivities: bool, goal: float, errors: dict[int, float]
) -> tuple[Peer, float]:
    """heyoka at its best for an error near `goal`, and the seconds it took to compile."""
    make, width = functools.partial(Peer, work, sensitivities), host_width()
    misses = {order: abs(np.log(found / goal)) for order, found in errors.items()}
    # Where rounding sets the error, a higher order would only slow heyoka down.
    order = min(order for order, miss in misses.items() if miss < min(misses.values()) + 0.3)
    modes = [(True, width), (True, 2 * width), (True, 4 * width), (False, width)]
    if make(order, compact=True, lanes=width).operations * order < LARGE_CODE:
        modes += [(False, width // 2), (False, 2 * width)]
    built = [timed(functools.partial(make, order, compact=c, lanes=n)) for c, n in modes]
    seconds = best_times([functools.partial(peer, SAMPLE) for peer, _ in built], 7)
    return built[int(np.argmin(seconds))]


def against_heyoka(work: Workload, truth: np.ndarray, sensitivities: bool, cold: bool) -> None:
    flights, our_compile = timed(lambda: work.flights(sensitivities))
    ours, (count, size) = functools.partial(work.fly, flights, sensitivities), truth.shape
    if sensitivities:
        exact = Peer(work, True, 21, compact=True, lanes=host_width())(SAMPLE)[:, size:]
    by_order = errors_by_order(work, sensitivities, truth)
    for goal in GOALS[sensitivities]:
        peer, their_compile = best_peer(work, sensitivities, goal, by_order)
        theirs = peer()
        tolerance = loosest(lambda x: error(ours(x).states[:, 0], truth), error(theirs, truth))
        flown = ours(tolerance)
        errors = [f"{error(x, truth):.0e}" for x in (flown.states[:, 0], theirs)]
        if sensitivities:
            tangents = flown.tangents[:, 0, :, :size].swapaxes(1, 2).reshape(count, -1)
            for i, values in enumerate((tangents, theirs[:, size:])):
                errors[i] += f" ({error(values[:SAMPLE], exact):.0e})"
        mine, other = best_times([functools.partial(ours, tolerance), peer], 15)
        print_row(
            work.name,
            "yes" if sensitivities else "no",
            *errors,
            *(f"{1e6 * seconds / count:.2f}" for seconds in (mine, other)),
            f"**{other / mine:.1f}x**",
            peer.description,
            *[f"{our_compile:.1f}, {their_compile:.1f}"] * cold,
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
            work.end,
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

    ours = functools.partial(work.fly, work.flights(True), True)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--against", choices=("heyoka", "diffrax"))
    parser.add_argument("--cold", action="store_true")
    given = parser.parse_args()
    print(hardware())
    if hasattr(os, "sched_setaffinity"):  # XLA has no other switch for its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ |= {"JAXTRAJ_CACHE": "off", "PJRT_NPROC": "1"}
    hy.llvm_state.set_diskcache_enabled(not given.cold)
    works = [WORKLOADS[name]() for name in given.fields or WORKLOADS]
    truths = [exact_ends(work) for work in works]
    columns = ("jaxtraj error", "peer error", "jaxtraj, µs", "peer, µs", "Ratio")
    if given.against != "diffrax":
        more = ("heyoka", *["Compile, s"] * given.cold)
        print_header("Against heyoka", "Field", "Sensitivities", *columns, *more)
        for work, truth in zip(works, truths, strict=True):
            for sensitivities in (True, False):
                against_heyoka(work, truth, sensitivities, given.cold)
    if given.against != "heyoka":
        print_header("With sensitivities, against vmapped diffrax", "Field", "Its batch", *columns)
        for work, truth in zip(works, truths, strict=True):
            against_diffrax(work, truth)


if __name__ == "__main__":
    main()
