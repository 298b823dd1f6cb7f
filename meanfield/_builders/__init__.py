"""Models from functions: `ode`, `population`, `reactions` and `unbounded`."""
