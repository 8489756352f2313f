"""Reduction: from a problem as its user states it to the boundary-value problem that solvers know.

`reduce` chooses the class that states the necessary conditions. A transfer becomes a `Mission`, a
user's optimal control problem becomes `ControlConditions`, and a two-point problem is only wrapped.
A problem that records a pattern of bang, singular and boundary arcs becomes `ArcConditions`. Every
solver and every search starts here.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..copies import with_fields
from ..errors import InputError
from ..problem import Problem, renamed
from ..problems.bounds import OPEN, ends_of
from ..problems.custom import OptimalControl, TwoPointProblem
from ..problems.transfer import Transfer
from ..tracers import Floats
from .arcs.conditions import ArcConditions
from .arcs.pattern import has_legs, step_count
from .arcs.stepped import SteppedFlight
from .boundary_value import BoundaryValueProblem
from .custom.form import CustomForm
from .custom.optimal_control import ControlConditions
from .custom.pontryagin import ControlledFlow
from .custom.two_point import TwoPointConditions
from .formulations import SelfReducing, formulations, unnamed
from .mean_elements import averaged
from .transfer_conditions import mission_of
from .transfer_form import TransferForm
from .transfer_setting import setting_of


def _require_least_cost(transfer: Transfer) -> None:
    """Refuses a transfer with no optimum: one whose cost falls as its unbounded duration grows."""
    endless = all(
        ends_of(limit)[1] is OPEN for limit in (transfer.duration, transfer.arrival_epoch)
    )
    if endless and (transfer.minimize == "energy" or transfer.spacecraft.power is not None):
        raise InputError("duration", "is missing, and this cost falls without end; give one")


def reduce(problem: Problem) -> BoundaryValueProblem:
    """Returns the scaled necessary conditions of `problem`, with no smoothing of the control.

    This is a pure JAX function of the problem's leaves, provided that the automatic choices have
    been made: that is, if the problem is one of its own `formulations`.
    """
    if isinstance(problem, TwoPointProblem):
        return TwoPointConditions(problem, jnp.zeros(()))
    if isinstance(problem, OptimalControl):
        whole = ControlConditions(ControlledFlow(formulations(problem)[0], jnp.zeros(())))
        if has_legs(problem):
            return ArcConditions.of(CustomForm(whole), problem.arc_pattern)
        if count := step_count(problem):
            return SteppedFlight.of(CustomForm(whole), count)
        return whole
    assert isinstance(problem, Transfer)
    if problem.coordinates == "auto":
        problem = formulations(problem)[0]
    if isinstance(problem, SelfReducing):
        return problem.conditions()
    _require_least_cost(problem)
    mission = mission_of(problem, setting_of(problem))
    if problem.averaged:
        return averaged(mission)
    if has_legs(problem):
        return ArcConditions.of(TransferForm(mission), problem.arc_pattern)
    return mission


class GenericProblem(NamedTuple):
    """A problem in a structure that like problems share, so that their reduction compiles once.

    Names are removed. A count of revolutions is static in a `Transfer`, so it is moved out to
    become the last pytree leaf, and `reduce` puts it back.
    """

    problem: Problem
    revolutions: Floats | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if not isinstance(problem, Transfer):
            return cls(renamed(problem, ""))
        if problem.revolutions is None:
            return cls(unnamed(problem))
        uncounted = with_fields(unnamed(problem), revolutions=0)
        return cls(uncounted, np.asarray(float(problem.revolutions)))

    def reduce(self) -> BoundaryValueProblem:
        if self.revolutions is None:
            return reduce(self.problem)
        return reduce(with_fields(self.problem, revolutions=self.revolutions))
