"""`control`: the best values of some parameters over time."""
