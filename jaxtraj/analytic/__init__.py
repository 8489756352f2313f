"""Thrust programs with exact solutions, and control laws that ride a state constraint."""

import lazy_loader

# Lazily, so that a search does not import what only these need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
