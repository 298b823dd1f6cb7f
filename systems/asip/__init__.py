"""The asymmetric simple inclusion process, after Reuveni, Eliazar and Yechiali."""

from ._model import ASIP

__all__ = ["ASIP"]
