"""The loss network of Antunes, Fricker, Robert and Tibi."""

from ._model import LossNetwork

__all__ = ["LossNetwork"]
