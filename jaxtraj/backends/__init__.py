"""Numerical integration of batches of trajectories, with their sensitivities.

A *flight* is one integration, and a *back end* is what runs a batch of them: the native CPU kernel,
the CUDA kernel or diffrax. Both kernels are machine code that `jaxtraj_kernels` compiles from
equations written in JAX. This package knows no astrodynamics. Start reading at `base`.

- `base`: the `Backend` interface, its three implementations, and the choice among them.
- `jax_flight`, `batch`, `tiles`, `compiling`: flights under XLA, stepped by diffrax.
- `native_*`, `callbacks`: the CPU kernel as a differentiable JAX function.
- `cuda_*`, `gpus`, `trial_flights`: the CUDA kernel as one, and its check on each GPU.
- `solves`, `cuda_queue`: whole iterations, such as Newton's method, in either kernel.
- `parameters`, `varied`, `reverse`: flat parameter vectors, and helpers for derivative rules.
- `caches`, `trace_cache`, `namespaces`, `freshness`, `trace_digest`: keeping compiled code, and
  noticing when it is out of date.
"""
