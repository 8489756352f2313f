"""What to tell a user whose search found nothing."""

import warnings
from typing import Any

import numpy as np

from ..astro.epochs import format_epoch
from ..errors import InputWarning
from ..status import Status
from .search import Case

_CURES = {
    Status.COLLISION: "Move the ends or change the duration.",
    Status.SWITCHING_LAW: "Another number of burns would save propellant; change or omit `burns`.",
}


def _past_the_ephemeris(problem: Any) -> str:
    date = format_epoch(problem.dynamics.last_epoch)[:10]
    return f"Many guesses flew past the end of the ephemeris, on {date}."


def advice_for(case: Case, late: bool, statuses: np.ndarray) -> str:
    counts = np.bincount(statuses.ravel(), minlength=len(Status))
    commonest, out_of_ephemeris = (
        counts.argmax(),
        counts[Status.OUT_OF_EPHEMERIS] > 0.1 * counts.sum(),
    )
    if case.solutions:
        # A flight that is longer still cannot be the fastest.
        if out_of_ephemeris and getattr(case.problem, "minimize", "time") != "time":
            cure = "A later arrival may be better; name a longer SPK file to find out."
            message = f"duration: {_past_the_ephemeris(case.problem)} {cure}"
            warnings.warn(message, InputWarning, stacklevel=3)
        return ""
    if case.infeasible:
        assert case.least_duration is not None
        least = case.problem.format_time(case.least_duration)
        cause = f"The duration is too short: the fastest transfer found takes {least}."
        return f"{cause} Lengthen it or add thrust."
    if out_of_ephemeris:
        cure = "Leave earlier, add thrust, or name a longer SPK file."
        return f"{_past_the_ephemeris(case.problem)} {cure}"
    if case.rejected:
        reason = Status(case.rejected[0].status)
        cure = _CURES.get(reason, "Try another seed.")
        return f"Roots were found and refused: the best {reason.explanation}. {cure}"
    if late:
        return "The time budget ran out. Raise it, or check that the transfer is possible."
    if case.unsharpened:
        return "Only smoothed controls converged. Set a smoothing such as 1e-4 to accept one."
    if commonest == Status.EMPTY_TANK:
        return "Most guesses ran out of mass. Check the thrust, the Isp and their units."
    return "The transfer may be impossible. Try a longer duration, more thrust or more guesses."
