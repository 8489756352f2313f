"""Other ways to solve a problem. Each solver can be given to `search` as its `solver`."""

import lazy_loader

# Lazily, so that a search does not import what only these need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
