"""The common path of a search, from no guess to a root of the exact problem, in compiled code.

- `plan`: one problem's state, and the pure step that takes it on by one flight.
- `levels`: the part of that state which lowers the smoothing.
- `least_thrust`: the conditions by which it rules out a flight that has too little thrust.
- `drivers`: the loops that run the step on the CPU kernel, on a device, and inside JAX.
- `passes`: where a search uses them, and what becomes of the problems that they defer.
"""
