"""The batches that are flown. Each is stated twice: by jaxtraj's own model, and for heyoka."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxtraj as jt
from jaxtraj.explore.batch import ProblemBatch
from jaxtraj.flow.backends import Flights
from jaxtraj.flow.batch import Tangents
from jaxtraj.solvers.shooting import start_of
from jaxtraj_kernels import System

COUNT = 1024
SMOOTHING = 0.1


@dataclass(frozen=True)
class Workload:
    """Flights from s = 0 to 1. heyoka gets only the first `compared` components."""

    name: str
    system: System
    parameters: np.ndarray
    initial: np.ndarray
    compared: int
    varied: range  # The components whose sensitivities are wanted.
    tangents: Tangents
    equations: Callable[[], list[tuple[Any, Any]]]

    @property
    def seeds(self) -> np.ndarray:
        return np.eye(self.initial.shape[1])[self.varied]

    def flights(self, sensitivities: bool, backend: str = "native") -> Flights:
        tangents: Tangents = self.tangents if sensitivities else "none"
        return Flights(self.system, self.initial.shape[1], self.parameters.size, backend, tangents)


def attempt_at(name: str) -> ProblemBatch:
    return ProblemBatch.of(jt.load(name).formulations()[0], "native").smoothed(SMOOTHING)


def _engine(batch: ProblemBatch) -> tuple[float, float]:
    reduction: Any = batch.reduction
    return float(reduction.flow.engine.thrust), float(reduction.flow.engine.exhaust_velocity)


def _thrust(batch: ProblemBatch, primer: Any, mass: Any, mass_costate: Any) -> Any:
    import heyoka as hy

    thrust, exhaust = _engine(batch)
    switching = 1 - primer / mass - mass_costate / exhaust
    width = 2 * SMOOTHING
    return thrust * width / (switching + width + hy.sqrt(switching**2 + width**2))


def cartesian_equations(batch: ProblemBatch) -> list[tuple[Any, Any]]:
    import heyoka as hy

    z = hy.make_vars(*(f"z{i}" for i in range(14)))
    r, v, mass, lr, lv = z[:3], z[3:6], z[6], z[7:10], z[10:13]
    reduction: Any = batch.reduction
    pace, square = float(reduction.duration), hy.sum([x**2 for x in r])
    primer, pull = hy.sqrt(hy.sum([x**2 for x in lv])), pace * square**-1.5
    force = pace * _thrust(batch, primer, mass, z[13])
    tide = 3 * pull / square * hy.sum([a * b for a, b in zip(r, lv, strict=True)])
    rates = [
        *(pace * x for x in v),
        *(-pull * a - force / (mass * primer) * b for a, b in zip(r, lv, strict=True)),
        -force / _engine(batch)[1],
        *(pull * b - tide * a for a, b in zip(r, lv, strict=True)),
        *(-pace * x for x in lr),
        -force * primer / mass**2,
    ]
    return list(zip(z, rates, strict=True))


def _equinoctial_equations(batch: ProblemBatch, span: float) -> list[tuple[Any, Any]]:
    """In true longitude, as jaxtraj flies them."""
    import heyoka as hy

    z = hy.make_vars(*(f"z{i}" for i in range(14)))
    p, f, g, h, k, longitude, mass = z[:7]
    held = hy.make_vars("radial", "transverse", "normal")
    cos, sin, root = hy.cos(longitude), hy.sin(longitude), hy.sqrt(p)
    w = 1 + f * cos + g * sin
    radial, transverse, normal = root * held[0], root / w * held[1], root / w * held[2]
    twist, tilt = (h * sin - k * cos) * normal, 0.5 * (1 + h * h + k * k) * normal
    motion = [
        2 * p * transverse,
        sin * radial + ((w + 1) * cos + f) * transverse - g * twist,
        -cos * radial + ((w + 1) * sin + g) * transverse + f * twist,
        tilt * cos,
        tilt * sin,
        twist + w**2 * p**-1.5,
    ]
    hamiltonian = hy.sum([a * b for a, b in zip(z[7:13], motion, strict=True)])
    gradient = hy.diff_tensors([hamiltonian], diff_args=[*held, *z[:6]]).gradient
    primer = hy.sqrt(hy.sum([x**2 for x in gradient[:3]]))
    force = _thrust(batch, primer, mass, z[13])
    optimal = {u: -force / (mass * primer) * x for u, x in zip(held, gradient, strict=False)}
    rates = [*motion, -force / _engine(batch)[1], *(-x for x in gradient[3:])]
    rates = hy.subs([*rates, -force * primer / mass**2], optimal)
    pace = span / rates[5]
    rates = [hy.expression(span) if i == 5 else pace * rate for i, rate in enumerate(rates)]
    return list(zip(z, rates, strict=True))


def _transfer(name: str, batch: ProblemBatch, initial: np.ndarray, equations: Any) -> Workload:
    system = batch.shooter.system
    return Workload(name, system, batch.parameters, initial, 14, range(7, 14), "carried", equations)


def box_guesses(batch: ProblemBatch, count: int) -> np.ndarray:
    """Costates uniform in [-1, 1], that of mass in [0, 1], where the cost is the propellant."""
    uniform = np.random.default_rng(0).uniform([-1] * 6 + [0], 1, (count, 7))
    return _engine(batch)[1] * uniform


def earth_mars() -> Workload:
    batch = attempt_at("earth-mars")
    initial = batch.shooter.apply(start_of, batch.parameters, box_guesses(batch, COUNT))
    equations = functools.partial(cartesian_equations, batch)
    return _transfer("Earth-Mars", batch, initial, equations)


def earth_dionysus() -> Workload:
    """A search's own guesses, over five turns. Those that cannot be flown that far are left out."""
    batch, span = attempt_at("earth-dionysus"), 10 * np.pi
    count = COUNT // 4  # Each flight is ten times as long as the others.
    guesses = batch.draw("random", batch.uniform(0, 0, np.arange(2 * count)))
    initial = batch.shooter.apply(start_of, batch.parameters, guesses)
    initial[:, -1] = span
    flown = batch.shooter.flights(
        initial, batch.parameters, 0, [1], seeds=initial[:0], tolerance=1e-10, max_steps=2000
    )
    equations = functools.partial(_equinoctial_equations, batch, span)
    return _transfer("Earth-Dionysus", batch, initial[flown.status == 0][:count], equations)


def three_body() -> Workload:
    """One period of a near-rectilinear halo orbit, from states scattered about it."""
    import jax.numpy as jnp

    ratio, period = 0.01215058560962404, 2.1402191450057586
    halo = np.array([0.8789617877023286, 0, 0.19290061829418167, 0, 0.22557917800037944, 0])
    initial = halo + 1e-3 * np.random.default_rng(0).normal(size=(COUNT, 6))

    def rates(x: Any, y: Any, z: Any, vx: Any, vy: Any, vz: Any) -> list[Any]:
        across = y**2 + z**2
        earth = (1 - ratio) * ((x + ratio) ** 2 + across) ** -1.5
        moon = ratio * ((x + (ratio - 1)) ** 2 + across) ** -1.5
        ax = x + 2 * vy - earth * (x + ratio) - moon * (x + (ratio - 1))
        both = earth + moon
        return [period * rate for rate in (vx, vy, vz, ax, y - 2 * vx - both * y, -both * z)]

    def equations() -> list[tuple[Any, Any]]:
        import heyoka as hy

        z = hy.make_vars(*(f"z{i}" for i in range(6)))
        return list(zip(z, rates(*z), strict=True))

    system = System(lambda s, z, parameters, on: jnp.stack(rates(*z)))
    return Workload("CR3BP", system, np.zeros(0), initial, 6, range(6), "controlled", equations)


WORKLOADS = {"earth-mars": earth_mars, "earth-dionysus": earth_dionysus, "cr3bp": three_body}
