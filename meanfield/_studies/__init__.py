"""Studies over the parameters: grids, optima and estimates."""
