"""The batches that are flown. Each is stated twice: by jaxtraj's own model, and for heyoka."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxtraj as jt
from jaxtraj.backends.base import Flights
from jaxtraj.backends.batch import Tangents
from jaxtraj.backends.parameters import Layout, flatten
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.propagation.models import system_of
from jaxtraj.propagation.orbits import orbital_setup
from jaxtraj_kernels import Ensemble, System

COUNT = 1024
SMOOTHING = 0.1
EARTH_ORBIT_EPOCH = "2030-01-03"


@dataclass(frozen=True)
class Workload:
    """Flights from s = 0 to `end`. heyoka gets only the first `compared` components."""

    name: str
    system: System
    parameters: np.ndarray
    initial: np.ndarray
    compared: int
    varied: range  # The components whose sensitivities are wanted.
    tangents: Tangents
    equations: Callable[[], list[tuple[Any, Any]]]
    end: float = 1.0

    @property
    def seeds(self) -> np.ndarray:
        return np.eye(self.initial.shape[1])[self.varied]

    def flights(self, sensitivities: bool, backend: str = "native") -> Flights:
        tangents: Tangents = self.tangents if sensitivities else "none"
        return Flights(self.system, self.initial.shape[1], self.parameters.size, backend, tangents)

    def fly(self, flights: Flights, sensitivities: bool, tolerance: float) -> Ensemble:
        seeds = self.seeds if sensitivities else None
        options: Any = {"seeds": seeds, "tolerance": tolerance, "max_steps": 10**4, "threads": 1}
        return flights(self.initial, self.parameters, 0.0, [self.end], **options)


def attempt_at(name: str) -> ProblemBatch:
    return ProblemBatch.of(formulations(jt.load(name))[0], "native").smoothed(SMOOTHING)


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
    pace, square = float(reduction.leg.duration), hy.sum([x**2 for x in r])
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
    initial = batch.shooter.starts(box_guesses(batch, COUNT), batch.parameters)
    equations = functools.partial(cartesian_equations, batch)
    return _transfer("Earth-Mars", batch, initial, equations)


def earth_dionysus() -> Workload:
    """A search's own guesses, over five turns. Those that cannot be flown that far are left out."""
    batch, span = attempt_at("earth-dionysus"), 10 * np.pi
    count = COUNT // 4  # Each flight is ten times as long as the others.
    guesses = batch.draw("random", batch.uniform(0, 0, np.arange(2 * count)))
    initial = batch.shooter.starts(guesses, batch.parameters)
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


def _perturbed_equations(model: Any, end: float) -> list[tuple[Any, Any]]:
    """The flight lies inside one piece of each ephemeris, so heyoka needs only its polynomial."""
    import heyoka as hy

    z = hy.make_vars(*(f"z{i}" for i in range(6)))
    dynamics, scales, (oblate, *bodies) = model.dynamics, model.scales, model.dynamics.forces
    length, r, square = float(scales.length), z[:3], hy.sum([x**2 for x in z[:3]])
    height = hy.sum([a * b for a, b in zip(r, dynamics.pole, strict=True) if b])
    strength = 1.5 * float(oblate.coefficient * (oblate.radius / length) ** 2) * square**-2.5
    radial = strength * (5 * height**2 / square - 1) - square**-1.5
    pulls = [radial * a - 2 * b * strength * height for a, b in zip(r, dynamics.pole, strict=True)]
    powers, series = [hy.expression(1.0), 2 / end * hy.time - 1], np.polynomial.chebyshev
    nodes = series.chebpts1(40)
    for _ in range(12):
        powers.append(powers[-1] * powers[1])
    for body in bodies:
        epochs = np.asarray(model.epoch + (nodes + 1) / 2 * end * scales.time)
        places = np.array([dynamics.ephemeris_of(body.body).position(t) for t in epochs]) / length
        there = []
        for fit in series.chebfit(nodes, places, 13).T:
            kept = series.cheb2poly(series.chebtrim(fit, 1e-13 * np.abs(places).max()))
            there.append(hy.sum([float(a) * b for a, b in zip(kept, powers, strict=False)]))
        offset = [a - b for a, b in zip(there, r, strict=True)]
        ratio = float(body.mu / dynamics.mu)
        near, far = (ratio * hy.sum([x**2 for x in v]) ** -1.5 for v in (offset, there))
        pulls = [x + (near * a - far * b) for x, a, b in zip(pulls, offset, there, strict=True)]
    return list(zip(z, [*z[3:], *pulls], strict=True))


def earth_orbit() -> Workload:
    """Two days about a transfer orbit, in `propagate`'s model with J2, the Moon and the Sun."""
    forces = [jt.J2(), jt.ThirdBody("moon"), jt.ThirdBody("sun")]
    dynamics, days = jt.TwoBody(body="earth", forces=forces), np.array([2 * 86400.0])
    setup = orbital_setup(dynamics, None, None, 0.0, EARTH_ORBIT_EPOCH, days)
    perigee = np.array([6678e3, 0, 0, 0, 8922.0, 4844.0])
    model, units, time_unit = setup.scaled(perigee)  # type: ignore[arg-type]
    initial = perigee / np.asarray(units) + 1e-3 * np.random.default_rng(0).normal(size=(COUNT, 6))
    system, end = system_of(Layout.of(model).build, None), float(days[0] / time_unit)
    equations = functools.partial(_perturbed_equations, model, end)
    flights = (flatten(model), initial[: COUNT // 4], 6, range(6), "controlled")
    return Workload("Earth orbit", system, *flights, equations, end)  # type: ignore[arg-type]


WORKLOADS = {
    "earth-mars": earth_mars,
    "earth-dionysus": earth_dionysus,
    "cr3bp": three_body,
    "earth-orbit": earth_orbit,
}
