"""Periodic orbits by collocation: their periods, multipliers, means and derivatives."""
