"""Roots of a drift.

Each step and test is written once, for NumPy's arrays and for JAX's. States lie along the last
axis, and any axes before it are a batch. `eager` runs the steps in Python on many starts at once,
and `traced` runs them in optimistix, for `jit` and `vmap`.
"""
