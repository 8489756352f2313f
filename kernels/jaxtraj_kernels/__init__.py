"""Compiles JAX functions to native code that works on many problems at once. Internal to jaxtraj.

`Integrator` integrates a batch of initial-value problems with their variational equations, and
`Map` applies a function to every row of a batch. `CudaKernel` is the integrator for an NVIDIA GPU.
`CpuSolver` and `CudaSolver` run a whole `Iteration`, such as Newton's method, around those
integrations. None knows any equations of its own. A *kernel* is the machine code for one such job.
It is made in four steps:

- `tracing` runs the JAX function symbolically, and records it as a `graph` of scalar operations.
- `model` adds the derivatives and the step control of `stepping`. `motion` and `linear` remove work
  that need not be repeated.
- `lanes`, `runge_kutta` and `stages` write the integration loop, through `emit`, in the input
  language of the compiler library LLVM.
- `machine` has LLVM compile that text for the CPU, or `ptx` for a GPU. `cache` keeps the result.

The names in `__init__.pyi` are imported on first use, so importing this package does not load JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
