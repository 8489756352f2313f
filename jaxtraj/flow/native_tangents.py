"""Derivatives of native flights along changes of the start, the times and the parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import System
from jaxtraj_kernels.graph import Graph
from jaxtraj_kernels.tracing import trace

from ..tracers import Floats
from .backends import NATIVE, Flights
from .parameters import extended

TANGENT_TOLERANCE = 1e-10  # It controls the tangents too, so it is about their relative error.
_BEFORE_SWITCH = 1e-10  # As a fraction of the flight.


def natural_rate(system: System, t: Array, y: Array, parameters: Any) -> Array:
    """The field, with each switch set by its sign."""
    return system.field(t, y, parameters, (system.switches(t, y, parameters) < 0).astype(float))


def _everything(system: System, t: Array, y: Array, parameters: Array) -> Array:
    switches = system.switches(t, y, parameters)
    # Flags that the graph cannot fold keep every branch of the jump in it.
    jumped = system.jump(t, y, parameters, switches, -switches)
    parts = [
        natural_rate(system, t, y, parameters),
        switches,
        switches if jumped is None else jumped,
    ]
    return jnp.concatenate(parts)


@functools.lru_cache(maxsize=64)
def parameters_in_use(system: System, size: int, count: int) -> np.ndarray:
    """Flags for the parameters that the field, the switches or their jumps read."""
    graph = Graph()
    parameters = graph.inputs(count)
    rate = trace(
        graph,
        functools.partial(_everything, system),
        graph.inputs(),
        graph.inputs(size),
        parameters,
    )
    return np.isin(parameters, graph.needed(rate.tolist()))


def unit_of(values: Any) -> Floats:
    return abs(values) + (values == 0)


def with_varied(system: System, size: int, varied: tuple[int, ...]) -> System:
    """The kernel differentiates in the state alone, so relative changes of parameters join it."""
    places = np.array(varied, dtype=int)

    def point(t: Array, y: Array, p: Array) -> tuple[Array, Array, Array]:
        return t, y[:size], p.at[places].add(y[size:] * unit_of(p[places])) if varied else p

    return System(
        lambda t, y, p, on: jnp.append(system.field(*point(t, y, p), on), jnp.zeros(places.size)),
        lambda t, y, p: system.switches(*point(t, y, p)),
        jump=lambda t, y, p, *on: extended(system.jump(*point(t, y, p), *on), y[size:]),
    )


class TangentFlights:
    def __init__(self, system: System, size: int, count: int, varied: tuple[int, ...]) -> None:
        self._size, self._varied = size, np.array(varied, dtype=int)
        whole = with_varied(system, size, varied)

        def local(t: Array, y: Array, p: Array) -> tuple[Array, Array]:
            """The rate, and the gradient of the time of the nearest switch."""
            rate = natural_rate(whole, t, y, p)
            values, slopes = jax.jvp(lambda t, y: whole.switches(t, y, p), (t, y), (1.0, rate))
            gap, gradient = jnp.asarray(jnp.inf), jnp.zeros_like(y)
            normals = jax.jacrev(whole.switches, argnums=1)(t, y, p)
            for value, slope, normal in zip(values, slopes, normals, strict=True):
                nearer = jnp.abs(value / slope) < gap
                gap = jnp.where(nearer, jnp.abs(value / slope), gap)
                gradient = jnp.where(nearer, -normal / slope, gradient)
            return rate, gradient

        width = size + len(varied)
        self._flights = Flights(whole, width, count, NATIVE, "controlled")
        self._local = NATIVE.rowwise(local, [(), (width,), (count,)])

    def __call__(
        self,
        flight: list[np.ndarray],
        changes: list[np.ndarray],
        switch_times: np.ndarray,
        max_steps: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the states and of the switch times, for each member and column.

        `flight` is the initial state, start, times and parameters, with a row for each member.
        `changes` are theirs, with an axis of columns after that of members.
        """
        initial, start, times, parameters = flight
        d_initial, d_start, d_times, d_parameters = changes
        members, outputs = times.shape
        initial = np.pad(initial, ((0, 0), (0, self._varied.size)))
        relative = d_parameters[..., self._varied] / unit_of(parameters[:, None, self._varied])
        seeds = np.concatenate([d_initial, relative], axis=2)
        seeds -= d_start[..., None] * self._local(start, initial, parameters)[0][:, None]
        # Columns of one size make the control of their error mean the same in any units.
        lengths = unit_of(np.abs(seeds).max(axis=2))[..., None]

        switches = np.isfinite(switch_times).sum(axis=1).max(initial=0)
        before = switch_times[:, :switches] - _BEFORE_SWITCH * (times[:, -1:] - start[:, None])
        stations = np.column_stack(
            [times, np.fmin(np.maximum(before, start[:, None]), times[:, -1:])]
        )
        order = np.argsort(stations, axis=1, kind="stable")
        needed = np.any(seeds != 0, axis=(0, 2))  # A change of an output time needs no column.
        flown = self._flights(
            initial,
            parameters,
            start,
            np.take_along_axis(stations, order, axis=1),
            seeds=(seeds / lengths)[:, needed],
            tolerance=TANGENT_TOLERANCE,
            max_steps=max_steps,
        )
        places = np.arange(members)[:, None], np.argsort(order, axis=1)
        states = flown.states[places]
        tangents = np.zeros((*seeds.shape[:2], *states.shape[1:]))
        tangents[:, needed] = flown.tangents[places].swapaxes(1, 2) * lengths[:, needed, None]
        rows = np.repeat(parameters, stations.shape[1], axis=0)
        local = self._local(stations.ravel(), states.reshape(len(rows), initial.shape[1]), rows)
        rates, gradients = (part.reshape(states.shape)[:, None] for part in local)
        d_states = tangents[:, :, :outputs] + rates[:, :, :outputs] * d_times[..., None]
        d_switches = np.zeros((*seeds.shape[:2], switch_times.shape[1]))
        d_switches[..., :switches] = np.sum((gradients * tangents)[:, :, outputs:], axis=3)
        return d_states[..., : self._size], np.where(np.isnan(switch_times[:, None]), 0, d_switches)


tangent_flights = functools.lru_cache(maxsize=64)(TangentFlights)
