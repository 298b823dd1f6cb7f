"""The calls on equilibria, and their results."""
