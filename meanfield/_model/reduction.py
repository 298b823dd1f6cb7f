"""`Reduction` is defined beside `Model`, for each is written in terms of the other."""

from .base import Reduction

__all__ = ["Reduction"]
