"""Finite Markov chains with a fixed graph: their stationary laws, and Poisson's equation."""
