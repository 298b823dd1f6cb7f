"""Figures of plain arrays. Matplotlib is imported when the first one is drawn."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._lazy import Axes

_LEGEND_INSIDE, _LEGEND_LIMIT = (
    6,
    12,
)  # entries: a longer legend goes beside the axes, or is left out
_ALIKE = 8  # the factor in size up to which curves share an axis

_DARKER = 0.6

# These points come in cascades, where their names would overprint. The legend has them.
_CROWDED = {"cycle fold": "s", "period doubling": "^", "torus": "*", "cycle branch": "D"}

# The field's convention: filled for stable, open for unstable.
MARKERS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": "black"},
    "saddle": {"marker": "X", "markerfacecolor": "white"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "non-hyperbolic": {"marker": "D", "markerfacecolor": "grey"},
}


def axes(ax: "Axes | None", xlabel: str = "", ylabel: str = "") -> "Axes":
    """`ax`, or the axes of a new figure, with these labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set_xlabel(plain(xlabel))
    # A single letter on its side is hard to read: an I looks like a dash.
    ax.set_ylabel(plain(ylabel), rotation=0 if len(ylabel) == 1 else 90, labelpad=8)
    return ax


def plain(text: str) -> str:
    """A label that Matplotlib neither reads as mathematics nor hides from the legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: "Axes", title: str | None = None, **place: Any) -> "Axes":
    """Add a legend with each label once, unless it would crowd the plot."""
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles))
    if 0 < len(unique) <= _LEGEND_LIMIT:
        is_long = len(unique) > _LEGEND_INSIDE and len(ax.figure.axes) == 1
        beside: dict = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_long else {}
        style: dict = {"fontsize": "small", "title": title, "title_fontsize": "small"}
        ax.legend(unique.values(), unique.keys(), **style, **place or beside)
    return ax


def curves(ax: "Axes", x: Any, series: Mapping[str, Any], **style: Any) -> "Axes":
    for name, y in series.items():
        ax.plot(x, y, label=plain(name), **style)
    return legend(ax)


def inputs(ax: "Axes", x: Any, series: Mapping[str, Any], stepped: bool = False) -> "Axes":
    """Add dotted curves, or solid steps. If their size is unlike the rest, it gets a scale."""
    sizes = np.abs(ax.dataLim.intervaly).max(), np.nanmax(np.abs(list(series.values())), initial=0)
    own = ax if max(sizes) <= _ALIKE * min(sizes) else ax.twinx()
    for (name, y), colour in zip(series.items(), itertools.cycle(["k", "grey", "brown", "navy"])):
        # One that mostly stands still moves in steps.
        steps = "steps-post" if stepped or 2 * np.count_nonzero(np.diff(y)) < len(y) else "default"
        style: dict = {"color": colour, "linestyle": "-" if stepped else ":"}
        own.plot(x, y, drawstyle=steps, label=plain(name), **style)
        if own is not ax:
            ax.plot([], [], label=plain(f"{name} (right)"), **style)
    if own is ax:
        ax.set_ylabel("value", rotation=90)
        return legend(ax)
    own.set_ylabel(plain(", ".join(series)))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)  # clear of both scales


def band(ax: "Axes", x: Any, low: Any, high: Any, colour: str, label: str) -> None:
    """Its entry in the legend is grey, for one serves all the colours."""
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot([], [], color="grey", alpha=0.3, linewidth=8, label=label)


def limit(ax: "Axes", x: Any, y: Any, colour: str, label: str, dashes: str = "dashed") -> None:
    """The mean field of a series, in a darker shade of its colour."""
    from matplotlib.colors import to_rgb

    dark = tuple(_DARKER * np.array(to_rgb(colour)))
    ax.plot(x, y, color=dark, linestyle=dashes, linewidth=1.2, zorder=3)
    if label not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "k", linestyle=dashes, linewidth=1.2, label=label)


def by_stability(
    ax: "Axes", x: np.ndarray, y: np.ndarray, stable: np.ndarray, colour: str, what: str = ""
) -> "Axes":
    """Draw a branch: solid between points of which one is stable, and else dashed."""
    stable = stable[:-1] | stable[1:]
    starts = np.flatnonzero(np.diff(stable, prepend=~stable[:1]))
    for start, stop in zip(starts, [*starts[1:], len(stable)]):
        label, style = ("stable", "-") if stable[start] else ("unstable", "--")
        ax.plot(x[start : stop + 1], y[start : stop + 1], style, color=colour, label=label + what)
    return legend(ax)


def mark_equilibria(ax: "Axes", points: Sequence[Any], kinds: Sequence[str]) -> "Axes":
    for (x, y), kind in zip(points, kinds):
        style = {"markersize": 9, "markeredgecolor": "black", "zorder": 5, **MARKERS[kind]}
        ax.plot(x, y, linestyle="", label=kind, clip_on=False, **style)
    return legend(ax)


def spectrum(ax: "Axes | None", eigenvalues: np.ndarray, unstable: int) -> "Axes":
    ax = axes(ax, "real part", "imaginary part")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.axhline(0, color="grey", linewidth=0.4)
    ax.plot(eigenvalues[unstable:].real, eigenvalues[unstable:].imag, "o", markersize=5)
    ax.plot(eigenvalues[:unstable].real, eigenvalues[:unstable].imag, "o", color="C3")
    if not np.any(eigenvalues.imag):
        ax.set_yticks([0])
    return ax


def bars(ax: "Axes | None", values: Mapping[str, Any], label: str) -> "Axes":
    ax = axes(ax, label)
    ax.barh([plain(name) for name in values], list(values.values()))
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.yaxis.set_inverted(True)
    return ax


def atoms(ax: "Axes", places: np.ndarray, masses: np.ndarray, right: float, colour: Any) -> None:
    """Mark the atoms of a law as stems, whose height is their probability."""
    shown = (masses > 0) & (places <= right)
    if shown.any():
        ax.vlines(places[shown], 0, masses[shown], color=colour, linestyles="dotted")
        ax.plot(places[shown], masses[shown], "^", color=colour, label="atom (probability)")


def label_point(ax: "Axes", x: float, y: float, text: str) -> None:
    if text in _CROWDED:
        ax.plot(x, y, _CROWDED[text], color="C3", markersize=6, zorder=5, label=text)
        legend(ax)
        return
    ax.plot(x, y, "o", color="C3", markersize=5, zorder=5)
    ax.annotate(text.replace("hopf", "Hopf"), (x, y), (6, 5), textcoords="offset points")
