"""The optimiser behind `optimize` and `control`: least values within bounds and constraints."""
