"""Changed copies of frozen objects."""

import copy
from typing import TypeVar

_Frozen = TypeVar("_Frozen")


def with_fields(original: _Frozen, **fields: object) -> _Frozen:
    """Static fields may change too. The constructor does not run, so nothing is checked."""
    changed = copy.copy(original)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
