"""`phase_portrait`: the flow of a model with two degrees of freedom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._display import figures
from .._equilibria.equilibria import equilibria
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError
from .._flow.planar import planar_cycles
from .._lazy import Axes
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.params import unknown
from .._model.spaces import Simplex
from .._numerics.tolerances import NEGLIGIBLE
from .._roots.equation import Equation, equation_of
from .._trajectories.integrate import integrate

_MOST_STATES = 64  # more cannot plausibly leave two degrees of freedom
_GRID = 121
# A run that only sizes the window: its tolerance, its length in the fastest time scale, its saves.
_SKETCH, _SKETCH_LENGTH, _SKETCH_SAVES = 1e-4, 30, 200
_RUNAWAY = 50  # times the size of the start and the equilibria
_FAR = 0.9  # of the way from the middle of the window to its corner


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

    >>> import meanfield as mf
    >>> spring = mf.ode(lambda x, p: [x[1], -x[0] - x[1]], [1, 0])
    >>> mf.phase_portrait(spring, limits=((-1, 1), (-2, 2))).get_ylabel()
    'x[1]'
    """
    dynamics = Dynamics(model)
    names = model.state_names()
    if len(names) > _MOST_STATES:
        raise ModelError(
            f"A phase portrait needs 2 degrees of freedom, but the model has {len(names)} states. "
            f"Plot a trajectory instead."
        )
    equation = equation_of(dynamics, None)
    basis = equation.laws.echelon(equation.anchor).basis
    plane = _Plane(dynamics, equation, basis, _choose(names, states, basis))
    found = equilibria(model)
    seen = _landmarks(plane, found) if limits is None else None
    grid = plane.grid(limits if seen is None else plane.window(seen))
    cycles = _cycles(plane, grid, found)
    if cycles and seen is not None:
        grid = plane.grid(plane.window(np.vstack([seen, *(xs for xs, _ in cycles)])))

    labels = [names[i] for i in plane.pair]
    ax = figures.axes(ax, *labels)
    _draw_flow(ax, grid, labels)
    for xs, repels in cycles:
        label, style = ("unstable cycle", "--") if repels else ("cycle", "-")
        ax.plot(*xs[:, plane.pair].T, style, color="C2", linewidth=2.2, label=label)
    ax.set(xlim=grid.limits[0], ylim=grid.limits[1])
    places = [(np.ravel(eq.x)[np.array(plane.pair)], eq) for eq in found]
    shown = [(x, kind_of(eq)) for x, eq in places if grid.holds(x)]
    return figures.mark_equilibria(ax, [x for x, _ in shown], [kind for _, kind in shown])


class _Grid(NamedTuple):
    """The flow (u, v) in a window, masked outside the state space, and the states `inside` that."""

    limits: Any
    across: np.ndarray
    up: np.ndarray
    u: np.ndarray
    v: np.ndarray
    inside: np.ndarray

    def holds(self, point: np.ndarray) -> bool:
        return all(low <= value <= high for value, (low, high) in zip(point, self.limits))


class _Plane(NamedTuple):
    """The states that the `basis` reaches from the start, by their two entries `pair`."""

    dynamics: Dynamics
    equation: Equation
    basis: np.ndarray
    pair: list[int]

    def window(self, states: np.ndarray) -> list[tuple[float, float]]:
        lower, upper = self.equation.region.lower, self.equation.region.upper
        if isinstance(self.dynamics.model.space, Simplex):
            upper = np.minimum(upper, 1.0)
        return [_window(states[:, i], lower[i], upper[i]) for i in self.pair]

    def grid(self, limits: Any) -> _Grid:
        _, equation, basis, pair = self
        start = equation.anchor
        across, up = (np.linspace(low, high, _GRID) for low, high in limits)
        places = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
        xs = start + (places - start[pair]) @ np.linalg.solve(basis[pair].T, basis.T)
        outside = np.any(np.abs(equation.region.clip(xs) - xs) > NEGLIGIBLE * equation.scale, 1)
        flow = np.where(outside[:, None], np.nan, equation.drift(xs)[:, pair])
        u, v = np.ma.masked_invalid(flow.T.reshape(2, _GRID, _GRID))
        return _Grid(limits, across, up, u, v, xs[~outside])


def _landmarks(plane: _Plane, found: Sequence[Equilibrium]) -> np.ndarray:
    """The start, the equilibria, and the path from the start unless it runs away."""
    start = plane.equation.anchor
    points = np.array([start, *(np.ravel(eq.x) for eq in found)])
    ts = np.linspace(0, _SKETCH_LENGTH, _SKETCH_SAVES) * plane.equation.time_scale(start)
    run = integrate(plane.dynamics.model, ts, rtol=_SKETCH, throw=False)
    path = np.asarray(run.xs).reshape(len(ts), -1)
    stays = np.abs(path).max() < _RUNAWAY * np.abs(points).max()
    return np.vstack([points, path]) if stays else points


def _cycles(plane: _Plane, grid: _Grid, found: Sequence[Equilibrium]) -> list:
    """By Bendixson's criterion, a flow whose divergence has one sign has none."""
    divergence = np.gradient(grid.u, grid.across, axis=1) + np.gradient(grid.v, grid.up, axis=0)
    if not (divergence.min() < 0 < divergence.max() or any(map(_is_spiral_source, found))):
        return []
    far = (1 - _FAR) * grid.inside.mean(axis=0) + _FAR * grid.inside[-1]
    return list(planar_cycles(plane.dynamics.model, found, far.reshape(plane.dynamics.shape)))


def _draw_flow(ax: "Axes", grid: _Grid, labels: list[str]) -> None:
    """The streamlines, and the nullcline of each entry."""
    _, across, up, u, v, _ = grid
    ax.streamplot(across, up, u, v, color="0.6", linewidth=0.7, density=1.2, arrowsize=0.8)
    for label, component, colour in zip(labels, (u, v), ("C0", "C1")):
        if component.min() < 0 < component.max():
            ax.contour(across, up, component, [0], colors=colour, linewidths=1.4)
            ax.plot([], [], color=colour, label=figures.plain(f"{label}′ = 0"))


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
