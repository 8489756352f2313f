"""Fronts and sweeps that several tests share."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxtraj as jt
from jaxtraj.io.problem_file import read

DAY = 86400.0
BRATU_SIGN = -1.0


@functools.cache
def mars_front():
    problem, axes, *_ = read("mars-orbit-front")
    return jt.pareto(problem, guesses=512, **axes)


@functools.cache
def mars_sweep():
    """The thrusts are not in order."""
    durations = DAY * np.array([170, 200, 220, 250])
    problem = jt.load("mars-orbit-front")
    return jt.sweep(problem, thrust=["0.8 N", "0.6 N", "1 N"], duration=durations, guesses=192)


def _oscillator(t, y, p):
    return [y[1], BRATU_SIGN * p["strength"] * jnp.exp(y[0])]


# Bratu's problem: its two roots meet in a fold where strength * duration^2 = 3.51383.
BRATU = jt.TwoPointProblem(
    dynamics=_oscillator,
    conditions=lambda t, start, end, p: [start[0], end[0]],
    cost=lambda t, start, end, p: start[1],
    guess=[0.0, 1.0],
    duration=1.0,
    parameters={"strength": 1.0},
)


def bratu_slopes(strength, duration=1.0):
    """y'(0) of both roots, in closed form."""
    from scipy.optimize import brentq

    def gap(angle):
        return angle - np.sqrt(2 * strength) * duration * np.cosh(angle / 4)

    angles = np.array([brentq(gap, 0, 4.7987), brentq(gap, 4.7987, 60)])
    return angles * np.tanh(angles / 4) / duration
