"""The systems of five papers, written with meanfield's public names."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .asip import ASIP
    from .balancing import LocalChoice, RandomChoice, light_traffic_series
    from .controlled_queue import ControlledQueue, busy_period
    from .csma import CSMA
    from .loss_network import LossNetwork

__all__ = [
    "ASIP",
    "CSMA",
    "ControlledQueue",
    "LocalChoice",
    "LossNetwork",
    "RandomChoice",
    "busy_period",
    "light_traffic_series",
]

# Each is imported on first use, so that the command's help does not wait for JAX.
_MODULES = {
    "ASIP": "asip",
    "CSMA": "csma",
    "ControlledQueue": "controlled_queue",
    "LocalChoice": "balancing",
    "LossNetwork": "loss_network",
    "RandomChoice": "balancing",
    "busy_period": "controlled_queue",
    "light_traffic_series": "balancing",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'systems' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
