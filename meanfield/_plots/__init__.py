"""Plots that run the solvers themselves."""
