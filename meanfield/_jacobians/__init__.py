"""The Jacobian of a drift, in three forms behind one interface."""
