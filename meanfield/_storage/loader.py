"""The one function of ours that a pickle names."""

from typing import Any

from .._errors import ModelError

FORMAT = 2


def unpickle(version: int, *data: Any) -> Any:
    """Rebuild a stored object. `pickle.load` calls this; its name and place never change."""
    from .format import rebuilt

    if version > FORMAT:
        raise ModelError(
            f"This file has format {version}, so a later version of meanfield wrote it. This "
            f"version reads formats up to {FORMAT}. Upgrade meanfield."
        )
    return rebuilt(version, *data)


unpickle.__module__ = "meanfield"
