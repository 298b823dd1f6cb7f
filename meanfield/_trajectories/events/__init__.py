"""Where the drift is not smooth: its `switches`, their `detection` and `crossing`, `sliding`."""
