"""What to tell a user whose search found nothing."""

from ..status import Status
from .strategy import Hunt

_CURES = {
    Status.COLLISION: "Move the ends or change the duration.",
    Status.SWITCHING_LAW: "Another number of burns would save propellant; change or omit `burns`.",
}


def is_infeasible(hunt: Hunt) -> bool:
    duration, least = hunt.problem.fixed_duration(), hunt.least_duration
    return (
        not hunt.solutions and duration is not None and least is not None and bool(duration < least)
    )


def advice_for(hunt: Hunt, commonest: Status | None) -> str:
    if hunt.solutions:
        return ""
    if is_infeasible(hunt):
        assert hunt.least_duration is not None
        least = hunt.problem.format_time(hunt.least_duration)
        cause = f"The duration is too short: the fastest transfer found takes {least}."
        return f"{cause} Lengthen it or add thrust."
    if hunt.rejected:
        reason = Status(hunt.rejected[0].status)
        cure = _CURES.get(reason, "Try another seed.")
        return f"Roots were found and refused: the best {reason.explanation}. {cure}"
    if hunt.late:
        return "The time budget ran out. Raise it, or check that the transfer is possible."
    if hunt.unsharpened:
        return "Only smoothed controls converged. Set a smoothing such as 1e-4 to accept one."
    if commonest == Status.EMPTY_TANK:
        return "Most guesses ran out of mass. Check the thrust, the Isp and their units."
    return "The transfer may be impossible. Try a longer duration, more thrust or more guesses."
