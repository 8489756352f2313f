"""Compiles JAX functions to lane-parallel native code. Internal to jaxtraj.

`Integrator` integrates an ensemble of initial-value problems with their tangents, and `Map`
applies a function to every row of a batch. `CudaKernel` is the integrator for an NVIDIA GPU. None
knows any equations of its own.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
