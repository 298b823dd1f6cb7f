"""The methods of one step, the choice among them, and the control of their error."""
