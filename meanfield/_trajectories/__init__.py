"""Solutions of the ODE in time."""
