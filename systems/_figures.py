"""The axes that the systems draw on."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", **settings: Any) -> "Axes":
    """`ax`, or the axes of a new figure, with these settings."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    ax.set(**settings)
    return ax
