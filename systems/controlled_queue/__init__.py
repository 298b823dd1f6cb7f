"""Busy periods of a single-server queue, and the controller that drives it to criticality."""

from ._busy_period import busy_period
from ._controller import ControlledQueue

__all__ = ["ControlledQueue", "busy_period"]
