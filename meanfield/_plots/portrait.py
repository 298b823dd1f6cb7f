"""`phase_portrait`: the flow of a model with two degrees of freedom."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from .._display import figures
from .._equilibria.equation import equation_of, fastest_rate
from .._equilibria.equilibria import equilibria
from .._equilibria.linearisation import Linearisation
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError
from .._flow.planar import planar_cycles
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._model.spaces import Simplex
from .._numerics.compiling import jit
from .._numerics.tolerances import NEGLIGIBLE
from .._trajectories.integrate import integrate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 121
_SKETCH = 1e-4  # the tolerance of a run that only sizes the window


@jit
def _drifts(dynamics: Dynamics, states: Array) -> Array:
    return jax.vmap(dynamics.drift)(states)


def phase_portrait(
    model: Model,
    ax: "Axes | None" = None,
    *,
    states: Sequence[str] | None = None,
    limits: Any = None,
) -> "Axes":
    """Draw the flow, nullclines, equilibria and cycles of a model with a plane of states.

    Args:
        model: one with two degrees of freedom, once conservation laws are counted.
        ax: the axes to draw on.
        states: the names of the two entries on the axes; by default the first free ones.
        limits: `((left, right), (bottom, top))`; by default around all of those.
    """
    dynamics = Dynamics(model)
    names = model.state_names()
    if len(names) > 64:
        raise ModelError(f"A phase portrait needs 2 degrees of freedom, not {len(names)} states.")
    equation = equation_of(dynamics, None)
    start, lower, upper = map(np.asarray, (equation.anchor, equation.lower, equation.upper))
    basis = Linearisation(equation, start).basis
    pair = _choose(names, states, basis)
    found = equilibria(model)
    points = np.array([start, *(np.ravel(eq.x) for eq in found)])
    framed = limits is not None
    if limits is None:
        ceiling = np.minimum(upper, 1.0) if isinstance(model.space, Simplex) else upper
        # The path from the start shows how large the interesting region is, unless it runs away.
        ts = np.linspace(0, 30, 200) / fastest_rate(equation, equation.anchor)
        path = np.reshape(integrate(model, ts, rtol=_SKETCH, throw=False).xs, (len(ts), -1))
        seen = (
            np.vstack([points, path]) if np.abs(path).max() < 50 * np.abs(points).max() else points
        )
        limits = [_window(seen[:, i], lower[i], ceiling[i]) for i in pair]

    def on_grid(limits: Any) -> tuple:
        across, up = (np.linspace(low, high, _GRID) for low, high in limits)
        plane = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
        grid = start + (plane - start[pair]) @ np.linalg.solve(basis[pair].T, basis.T)
        outside = np.any(np.abs(grid.clip(lower, upper) - grid) > NEGLIGIBLE * equation.scale, 1)
        flow = np.where(outside[:, None], np.nan, np.asarray(_drifts(dynamics, grid))[:, pair])
        return across, up, *np.ma.masked_invalid(flow.T.reshape(2, _GRID, _GRID)), grid[~outside]

    across, up, u, v, inside = on_grid(limits)
    # By Bendixson's criterion, a flow whose divergence has one sign has no cycle.
    divergence = np.gradient(u, across, axis=1) + np.gradient(v, up, axis=0)
    may_cycle = divergence.min() < 0 < divergence.max() or any(map(_is_spiral_source, found))
    far = np.reshape([0.1, 0.9] @ np.array([inside.mean(axis=0), inside[-1]]), dynamics.shape)
    cycles = list(planar_cycles(model, found, far)) if may_cycle else []
    if cycles and not framed:
        seen = np.vstack([seen, *(xs for xs, _ in cycles)])
        limits = [_window(seen[:, i], lower[i], ceiling[i]) for i in pair]
        across, up, u, v, _ = on_grid(limits)

    ax = figures.axes(ax, *(names[i] for i in pair))
    ax.streamplot(across, up, u, v, color="0.6", linewidth=0.7, density=1.2, arrowsize=0.8)
    for i, component, colour in zip(pair, (u, v), ("C0", "C1")):
        if component.min() < 0 < component.max():
            ax.contour(across, up, component, [0], colors=colour, linewidths=1.4)
            ax.plot([], [], color=colour, label=figures.plain(f"{names[i]}′ = 0"))
    for xs, repels in cycles:
        label, style = ("unstable cycle", "--") if repels else ("cycle", "-")
        ax.plot(*xs[:, pair].T, style, color="C2", linewidth=2.2, label=label)
    ax.set(xlim=limits[0], ylim=limits[1])
    shown = [
        (x, kind_of(eq))
        for x, eq in zip(points[1:, pair], found)
        if all(low <= value <= high for value, (low, high) in zip(x, limits))
    ]
    return figures.mark_equilibria(ax, [x for x, _ in shown], [kind for _, kind in shown])


def _is_spiral_source(eq: Equilibrium) -> bool:
    """A cycle around it may lie outside the window."""
    return kind_of(eq) == "unstable" and bool(np.any(eq.stability.eigenvalues.imag))


def _choose(names: list[str], states: Sequence[str] | None, basis: np.ndarray) -> list[int]:
    if basis.shape[1] != 2:
        raise ModelError(
            f"A phase portrait needs 2 degrees of freedom, but the model has {basis.shape[1]}. "
            f"Plot a trajectory instead."
        )
    for name in states or ():
        if name not in names:
            raise ModelError(unknown("state", name, names))
    every = [[i, j] for i in range(len(names)) for j in range(i + 1, len(names))]
    for pair in every if states is None else [[names.index(name) for name in states]]:
        if len(pair) == 2 and np.linalg.matrix_rank(basis[pair]) == 2:
            return pair
    raise ModelError(f"states must name two entries that vary independently, not {states}.")


def _window(values: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    if np.isfinite(upper - lower):
        return lower, upper
    margin = 0.3 * (np.ptp(values) or np.abs(values).max() or 1.0)
    low, high = values.min() - margin, values.max() + margin
    return (lower if low - 2 * margin < lower else low), min(high, upper)
