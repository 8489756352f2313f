"""Continuation: follows roots of r(x, f) = 0 as the problem changes along a path.

The *fraction* f goes from 0 at the solved problem to 1 at the wanted one. A *point* is y = (x, f),
and a *member* is one curve of a batch. Every homotopy in jaxtraj repeats the same three steps:

    predict    y_p = y + step direction, cut short so as to end at f = 1
    correct    run Newton's method from y_p
    accept     keep the root if there is one, and scale the step by how hard it was to find

`natural` corrects at the fixed fraction of y_p, and so stops at a *fold*, where the curve turns
back in f. `arclength` lets the fraction vary, and goes round folds. `along_parabolas` is a natural
corrector with a quadratic predictor, which the smoothing homotopy uses.

`predict` and `accept` are pure functions, for a batch in NumPy or one member in JAX. `trace` drives
them on the host.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..effort import must_stop
from ..tracers import Floats, namespace
from .newton import Evaluation, NewtonSettings, Roots, find_roots
from .rows import concatenated, put, take
from .shooting import Shooter

# Takes the indices of some members and a fraction for each, and returns their parameters.
Path = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _CorrectorSettings(NamedTuple):
    # A step is easy if Newton's method needs at most this many iterations. More would lengthen
    # the steps sooner, and more of them would fail.
    easy_iterations: int = 6
    easy_parabola_iterations: int = 3  # The same, after the better prediction of a parabola.
    # The forward difference in the fraction. A smaller one magnifies the errors of integration.
    difference: float = 1e-6
    # A singular value under this fraction of the largest counts as zero.
    null_value: float = 1e-9
    # A shorter projection of the last tangent on the null space has no reliable direction.
    least_projection: float = 1e-12
    # A correction longer than this fraction of the step may have landed on another branch. The
    # slack is added to that limit, so that the noise in a root does not fail a very short step.
    longest_correction: float = 0.5
    correction_slack: float = 1e-4


_SETTINGS = _CorrectorSettings()


class StepControl(NamedTuple):
    """The lengths of the steps, in the fraction or in arclength, and when a member gives up."""

    first: float = 0.25  # The first step.
    least: float = 2e-3  # A member stops when its step falls below this.
    most: int = 200  # The greatest number of steps, failed ones included.
    largest: float = 1.0  # The longest step.
    lowest_fraction: float = -1.0  # A member that has turned back stops here.
    # The factors on the step after an easy, a hard and a failed one.
    factors: tuple[float, float, float] = (2.0, 1.2, 0.35)
    # Set this where the problem at f = 1 is singular. The remaining distance 1 - f then shrinks
    # geometrically, `least` and `largest` are shares of it, and a member stops once it is `left`.
    left: float | None = None
    # With `left`: whether a share that reaches `largest` becomes a step right to f = 1.
    ends: bool = False


# Arclength includes the change of x, and a fold may be tight, so steps are shorter and more.
ARCLENGTH = StepControl(first=0.05, least=1e-5, most=400)


class Curve(NamedTuple):
    """Where each member is on its curve of roots, and how it will step next.

    Inside JAX, this record and the next two hold one member's JAX arrays, with no first axis.
    """

    point: np.ndarray  # (members, unknowns + 1), with the fraction last.
    # dy/df in natural continuation, so its last entry is 1; the unit tangent in `arclength`.
    direction: np.ndarray
    step: np.ndarray


class Prediction(NamedTuple):
    """The points from which the corrector starts."""

    point: np.ndarray
    taken: np.ndarray  # The length of the step, after any cut to end at f = 1.
    last: np.ndarray  # Whether the step ends at f = 1.


class CorrectedPoint(NamedTuple):
    """What the corrector made of a `Prediction`."""

    point: np.ndarray
    direction: np.ndarray
    good: Floats  # Whether the point is a root on the same branch.
    easy: Floats  # Whether it was found quickly enough to lengthen the step much.


class Solves(Protocol):
    """Anything that finds roots as `Shooter.solve` does, which is all that natural steps need."""

    def solve(
        self,
        guesses: np.ndarray,
        parameters: np.ndarray,
        settings: NewtonSettings,
        deadline: float,
        /,
    ) -> Roots: ...


class Track(NamedTuple):
    """Where each member stopped, and every root on the way, in the order found."""

    x: np.ndarray
    fraction: np.ndarray
    visited_members: np.ndarray
    visited_x: np.ndarray
    visited_fractions: np.ndarray

    @property
    def arrived(self) -> np.ndarray:
        return self.fraction == 1


def straight_path(first: np.ndarray, last: np.ndarray) -> Path:
    """The path along a straight line from each row of `first`, which ends exactly on `last`."""
    return lambda rows, fractions: last[rows] + (1 - fractions[:, None]) * (first - last)[rows]


def start_at(x: Floats, step: Floats | float) -> Curve:
    """The curves through the roots `x` at fraction 0, heading along f with x held constant."""
    xp = namespace(x, step)
    point = xp.concatenate([x, xp.zeros((*x.shape[:-1], 1))], axis=-1)
    forward = xp.zeros_like(point) + np.eye(point.shape[-1])[-1]
    return Curve(point, forward, step + point[..., -1])


def predict(curve: Curve) -> Prediction:
    """Steps along each direction. A step that would pass f = 1 ends exactly there."""
    xp = namespace(curve)
    remaining = 1 - curve.point[..., -1]
    rise = curve.step * curve.direction[..., -1]  # The change of f in a whole step.
    last = (rise * remaining > 0) & (xp.abs(rise) >= xp.abs(remaining))
    nonzero_rise = xp.where(last, rise, 1.0)
    taken = curve.step * xp.where(last, remaining / nonzero_rise, 1.0)
    point = curve.point + taken[..., None] * curve.direction
    at_end = last[..., None] & (np.arange(point.shape[-1]) == point.shape[-1] - 1)
    return Prediction(xp.where(at_end, 1.0, point), taken, last)


def by_secant(
    curve: Curve, guess: Prediction, x: Floats, good: Floats, iterations: Floats
) -> CorrectedPoint:
    """The point for the root `x` at the predicted fraction, with the secant as its direction."""
    xp = namespace(curve, x)
    point = xp.concatenate([x, guess.point[..., -1:]], axis=-1)
    secant = (point - curve.point) / xp.where(guess.taken > 0, guess.taken, 1.0)[..., None]
    direction = xp.concatenate([secant[..., :-1], curve.direction[..., -1:]], axis=-1)
    return CorrectedPoint(point, direction, good, iterations <= _SETTINGS.easy_iterations)


def accept(
    curve: Curve, guess: Prediction, corrected: CorrectedPoint, control: StepControl
) -> Curve:
    """Moves each member whose correction was good, and sizes every member's next step.

    The next step is `factor` times the last. With `control.left`, the factor acts instead on the
    logarithm of the remaining distance. For steps as shares of that distance,

        1 - share = (1 - last_share)^factor
    """
    xp = namespace(curve)
    good = corrected.good
    after_easy, after_hard, after_failure = control.factors
    after_success = xp.where(corrected.easy, after_easy, after_hard)
    factor = xp.where(good, after_success, after_failure)
    point = xp.where(good[..., None], corrected.point, curve.point)
    step = xp.minimum(guess.taken * factor, control.largest)
    if control.left is not None:
        last_share = xp.minimum(guess.taken / (1 - curve.point[..., -1]), control.largest)
        share = 1 - (1 - last_share) ** factor
        largest_share = 1.0 if control.ends else control.largest
        step = xp.where(share < control.largest, share, largest_share) * (1 - point[..., -1])
    return Curve(point, xp.where(good[..., None], corrected.direction, curve.direction), step)


# Takes the indices of the live members, their rows of the curve, and their predictions.
Corrector = Callable[[np.ndarray, Curve, Prediction], CorrectedPoint]


def trace(
    curve: Curve, correct: Corrector, control: StepControl, deadline: float = math.inf
) -> Iterator[np.ndarray]:
    """Advances `curve` in place, and after each step yields the indices of the members that moved.

    A member stops at f = 1, or at one of the limits in `control`.
    """
    live = np.arange(len(curve.step))
    for _ in range(control.most):
        if not live.size or must_stop(deadline):
            return
        current = take(curve, live)
        guess = predict(current)
        corrected = correct(live, current, guess)
        put(curve, live, accept(current, guess, corrected, control))
        yield live[corrected.good]
        fractions = curve.point[live, -1]
        under_way = (fractions != 1) & (fractions > control.lowest_fraction)
        step_unit = 1.0 if control.left is None else 1 - fractions
        long_enough = curve.step[live] >= control.least * step_unit
        live = live[under_way & long_enough & (step_unit > (control.left or 0))]


def _track(curve: Curve, correct: Corrector, control: StepControl, deadline: float) -> Track:
    """Runs `trace` to its end, and records every root on the way."""
    visits = [(np.arange(len(curve.step)), curve.point.copy())]
    visits += [(moved, curve.point[moved]) for moved in trace(curve, correct, control, deadline)]
    members, visited = concatenated(visits)
    return Track(curve.point[:, :-1], curve.point[:, -1], members, visited[:, :-1], visited[:, -1])


def along_parabolas(
    shooter: Solves, path: Path, settings: NewtonSettings, deadline: float, roots: np.ndarray
) -> Corrector:
    """A corrector at a fixed fraction, which starts on the parabola through the last three roots.

    In Newton's form of that parabola, with h this step and h0 the one before,

        x_p = x + h secant + h (h + h0) curvature

    `secant` and `curvature` are the first and second divided differences of x in f. The curvature
    is zero until a member has three roots. `roots` gives only the shape of the batch.
    """
    last_step = np.zeros(len(roots))
    curvature = np.zeros_like(roots)

    def correct(members: np.ndarray, current: Curve, guess: Prediction) -> CorrectedPoint:
        both_steps = (guess.taken + last_step[members])[:, None]
        x = guess.point[:, :-1] + guess.taken[:, None] * both_steps * curvature[members]
        solved = shooter.solve(x, path(members, guess.point[:, -1]), settings, deadline)
        moved = by_secant(current, guess, solved.x, solved.converged, solved.iterations)
        has_three = moved.good & (last_step[members] > 0)
        secant_change = (moved.direction - current.direction)[:, :-1]
        curvature[members[has_three]] = (secant_change / both_steps)[has_three]
        last_step[members[moved.good]] = guess.taken[moved.good]
        return moved._replace(easy=solved.iterations <= _SETTINGS.easy_parabola_iterations)

    return correct


def natural(
    shooter: Solves,
    roots: np.ndarray,
    path: Path,
    settings: NewtonSettings,
    control: StepControl,
    deadline: float = math.inf,
    slopes: np.ndarray | float = 0.0,
) -> Track:
    """Natural-parameter continuation (Pritchett 2016, section 3.7), with a secant predictor.

    From `roots` (members, unknowns) at f = 0, each step of length h solves

        r(x, f + h) = 0,    starting from x_k + h (x_k - x_k-1) / (f_k - f_k-1)

    The first step has no secant, and uses `slopes` for dx/df. A fold stops a member.
    """
    curve = start_at(roots, control.first)
    curve.direction[:, :-1] = slopes

    def correct(members: np.ndarray, current: Curve, guess: Prediction) -> CorrectedPoint:
        parameters = path(members, guess.point[:, -1])
        solved = shooter.solve(guess.point[:, :-1], parameters, settings, deadline)
        return by_secant(current, guess, solved.x, solved.converged, solved.iterations)

    return _track(curve, correct, control, deadline)


def _tangents(jacobians: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Each curve's unit tangent: the null vector of [dr/dx, dr/df] that is nearest to `previous`.

    Where the roots have a symmetry, the null space has more than one dimension. Projecting
    `previous` on it keeps the sense of travel, and adds no drift along the symmetry.
    """
    jacobians = np.nan_to_num(jacobians, posinf=0.0, neginf=0.0)
    _, values, vectors = np.linalg.svd(jacobians)
    null = np.ones(previous.shape, bool)
    null[:, : values.shape[1]] = values <= _SETTINGS.null_value * values[:, :1]
    null[:, -1] = True
    components = null * np.einsum("bki,bi->bk", vectors, previous)
    projection = np.einsum("bk,bki->bi", components, vectors)
    length = np.linalg.norm(projection, axis=1, keepdims=True)
    least = _SETTINGS.least_projection
    return np.where(length > least, projection / np.maximum(length, least), vectors[:, -1])


def arclength(
    shooter: Shooter,
    roots: np.ndarray,
    path: Path,
    settings: NewtonSettings,
    control: StepControl,
    deadline: float = math.inf,
) -> Track:
    """Pseudo-arclength continuation (Keller 1977) from `roots` at f = 0, which goes round folds.

    With t the unit tangent and y_p = y + step t, the corrector solves for x and f together:

        r(x, f) = 0,    t . (y - y_p) = 0

    A step that reaches f = 1 has the plane f = 1 as its second equation instead.
    """

    def extended(members: np.ndarray, points: np.ndarray) -> Evaluation:
        """The residual at `points`, with the Jacobian [dr/dx, dr/df].

        The last column only steers the iteration. It is a forward difference, since an exact one
        would need compiled code for each path.
        """
        count, fractions = len(points), points[:, -1]
        parameters = path(
            np.tile(members, 2), np.append(fractions, fractions + _SETTINGS.difference)
        )
        both = shooter.evaluate(np.tile(points[:, :-1], (2, 1)), parameters, settings)
        residual, jacobian, status = take(both, slice(count))
        with np.errstate(invalid="ignore"):
            column = (both.residual[count:] - residual) / _SETTINGS.difference
        return Evaluation(residual, np.dstack([jacobian, column]), status)

    curve = start_at(roots, control.first)
    forward = np.eye(curve.point.shape[1])[-1]
    curve.direction[:] = _tangents(
        extended(np.arange(len(roots)), curve.point).jacobian, curve.direction
    )

    def correct(members: np.ndarray, current: Curve, guess: Prediction) -> CorrectedPoint:
        normals = np.where(guess.last[:, None], forward, current.direction)

        def on_planes(points: np.ndarray, rows: np.ndarray) -> Evaluation:
            residual, jacobian, status = extended(members[rows], points)
            offset = np.sum(normals[rows] * (points - guess.point[rows]), axis=1)
            jacobian = np.concatenate([jacobian, normals[rows, None]], axis=1)
            return Evaluation(np.column_stack([residual, offset]), jacobian, status)

        solved = find_roots(on_planes, guess.point, shooter.residual_count + 1, settings, deadline)
        correction = np.linalg.norm(solved.x - guess.point, axis=1)
        limit = _SETTINGS.longest_correction * guess.taken + _SETTINGS.correction_slack
        good = solved.converged & (correction <= limit)
        directions = current.direction.copy()
        solved.x[guess.last, -1] = 1.0
        jacobians = extended(members[good], solved.x[good]).jacobian
        directions[good] = _tangents(jacobians, directions[good])
        easy = solved.iterations <= _SETTINGS.easy_iterations
        return CorrectedPoint(solved.x, directions, good, easy)

    return _track(curve, correct, control, deadline)
