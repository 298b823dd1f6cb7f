"""CSMA networks with many nodes in each class, after Cecchi, Borst, van Leeuwaarden and Whiting."""

from ._model import CSMA

__all__ = ["CSMA"]
