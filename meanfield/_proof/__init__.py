"""Proving that no equilibrium is missing, in interval arithmetic."""
