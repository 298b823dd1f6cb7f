"""Load balancing between neighbours, after Fricker, Dester and Mohamed, and between any queues."""

from ._light_traffic import light_traffic_series
from ._local_choice import LocalChoice
from ._random_choice import RandomChoice

__all__ = ["LocalChoice", "RandomChoice", "light_traffic_series"]
