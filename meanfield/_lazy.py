"""Libraries that are slow to import, and that most calls do without. SciPy does this by itself."""

import importlib
from typing import TYPE_CHECKING, Any


class _Module:
    """It is imported when one of its names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect a module ask for such names
            raise AttributeError(name)
        return getattr(importlib.import_module(self._name), name)


if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
else:
    pd, xr, Axes = _Module("pandas"), _Module("xarray"), "matplotlib.axes.Axes"

__all__ = ["Axes", "pd", "xr"]
