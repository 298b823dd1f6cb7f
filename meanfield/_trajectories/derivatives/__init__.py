"""Derivatives of a run: JAX's `rules` for them, and the `variational` equations."""
