"""What a model depends on beside its own fields: the user's code, and ephemeris files."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

PACKAGES = ("jaxtraj", "jaxtraj_kernels")


def is_ours(module: str) -> bool:
    """Whether the module of this name is a part of jaxtraj."""
    return module.partition(".")[0] in PACKAGES


class UserCode(NamedTuple):
    """Functions or classes that the user wrote, and a way to find out what they now compute.

    Args:
        parts: The functions or classes.
        call: Calls all of them, when it is given `arguments`.
        arguments: Pytrees, of whose numbers only the shapes matter.
    """

    parts: tuple[object, ...]
    call: Callable[..., object]
    arguments: tuple[Any, ...]


class ReadsOutside(eqx.Module):
    """A part of a problem whose meaning can change while its fields stay the same."""

    def user_code(self) -> UserCode | None:
        return None

    def ephemeris_file(self) -> str | None:
        return None
