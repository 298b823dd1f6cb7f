"""Where the flow goes: attractors, paths between them, and hysteresis."""
