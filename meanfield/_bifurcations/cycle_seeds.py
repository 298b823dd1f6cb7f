"""Finding the branches of cycles: at each Hopf point, and where the flow from the start goes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._cycles.collocation import Solution
from .._cycles.cycle import NEUTRAL, Cycle
from .._cycles.field import Field, field_around
from .._cycles.orbit import STAGES, Orbit, stage_times
from .._errors import ModelError, SolverError
from .._flow.attractors import attractor
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._numerics.tolerances import NEGLIGIBLE
from .corrector import at
from .curve import RANGE_END
from .cycle_curve import (
    AMPLITUDE,
    ENDLESS,
    HALVED,
    HOPF,
    PERIOD,
    SAME_HOPF,
    CycleCurve,
    CycleNode,
    is_normal_form,
)
from .cycle_points import cycle_bifurcations
from .results import Bifurcation
from .tracer import Track, holds, trace

_INTERVALS = 16  # of the first cycle at a Hopf point
_BENT = 2e-3  # its amplitude is that at which the drift is non-linear by this share
_MOST_SIZES = 20  # tried, for one that lies in the range, before any fold, and is not neutral
_SHARES = np.array([0.02, 0.47, 0.98])  # of the range, where the flow is tried too


@dataclasses.dataclass
class CycleFinder:
    dynamics: Dynamics
    varied: Varied
    low: float
    high: float
    hopfs: Sequence[Bifurcation]
    tracks: list[tuple[CycleCurve, Track]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    _reached: list[Bifurcation] = dataclasses.field(default_factory=list)

    @np.errstate(all="ignore")
    def run(self) -> None:
        for hopf in self.hopfs:
            if hopf not in self._reached:
                self._from_hopf(hopf)
        own, span = float(self.varied.get(self.dynamics.model)), self.high - self.low
        values = [own] * (self.low <= own <= self.high) + [*(self.low + span * _SHARES)]
        for p in values:
            self._from_flow(p)

    def _curve(self, field: Field, orbit: Orbit, p: float) -> CycleCurve:
        hopfs = [hopf.parameter for hopf in self.hopfs]
        return CycleCurve(field, self.varied, (self.low, self.high), orbit, p, hopfs)

    def _from_hopf(self, hopf: Bifurcation) -> None:
        x, p = np.ravel(hopf.x), hopf.parameter
        field = field_around(Dynamics(hopf.equilibrium.model), None, x[None], np.ones(1))
        centre, wave = _linear_cycle(field, x, float(hopf.frequency or 0))
        size = _first_size(field, centre, wave)
        smallest = None
        for _ in range(_MOST_SIZES):
            orbit = Orbit(wave.steps, centre + size * wave.values)
            curve = self._curve(field, orbit, p)
            node = curve.node(orbit, p, AMPLITUDE, curve.features(orbit, p)[AMPLITUDE], 1)
            if node is None or not self.low <= node.p <= self.high:
                size /= 3 if node else 10
            elif np.abs(node.eigenvalues).min() <= NEUTRAL:
                if smallest:
                    break
                size *= 3
            else:
                smallest, size = (curve, node), size / 2
                if is_normal_form(node, p):
                    break
        if smallest:
            self._reached.append(hopf)
            return self._follow(*smallest, hopf)
        self.notes.append(
            f"No cycles were followed from the Hopf point at {p:.10g}: they lie outside the range, "
            f"or all at that one value."
        )

    def _from_flow(self, p: float) -> None:
        try:
            found = attractor(at(self.dynamics, self.varied, p).model)
        except (SolverError, ModelError):  # chaos, a blow-up, or a value that is degenerate
            return
        if isinstance(found, Cycle):
            if found._solution is None or np.abs(found._solution.exponents).min() <= NEUTRAL:
                self.notes.append(
                    f"The flow's cycle at {p:.6g} could not be followed: it may be one of a "
                    f"continuum, or the drift may jump along it."
                )
            elif not self._is_known(found._solution, p):
                self._from_orbit(found._solution.field, found._solution.orbit, p)

    def _from_orbit(self, field: Field, orbit: Orbit, p: float) -> None:
        curve = self._curve(field, orbit, p)
        if (node := curve.node(orbit, p, -1, p, 1)) is None:
            return self.notes.append(f"The cycle at {p:.6g} could not be followed.")
        if not self._is_known(node.solution, p):
            self._follow(curve, node, None)

    def _is_known(self, cycle: Solution, p: float) -> bool:
        def features(curve: CycleCurve) -> np.ndarray:
            values = curve.field.coordinates(cycle.states).reshape(len(steps), STAGES, -1)
            return curve.features(Orbit(steps, values), p)

        steps = cycle.orbit.steps
        return any(holds(curve, track, features(curve)) for curve, track in self.tracks)

    def _follow(self, curve: CycleCurve, seed: CycleNode, hopf: Bifurcation | None) -> None:
        track = trace(curve, seed, cycle_bifurcations, _at_hopf(hopf) if hopf else None)
        lasts: tuple = track.nodes[0], track.nodes[-1]
        first, last = (self._why(curve, node, end) for node, end in zip(lasts, track.ends))
        self.tracks.append((curve, dataclasses.replace(track, ends=(first, last))))
        for node in lasts:
            if node.trouble == HALVED:
                orbit = node.solution.orbit
                half = orbit.steps[np.cumsum(orbit.steps) < orbit.period / 2]
                self._from_orbit(
                    curve.field, orbit.on(half * orbit.period / 2 / half.sum()), node.p
                )

    def _why(self, curve: CycleCurve, node: CycleNode, end: str) -> str:
        if node.trouble == HOPF and (hopf := self._hopf_at(node)):
            self._reached.append(hopf)
            return _at_hopf(hopf)
        if node.trouble is None and end != RANGE_END and curve.is_idle(node.solution.orbit):
            return f"{ENDLESS}, near {node.p:.6g}"
        if node.trouble in (HOPF, ENDLESS, HALVED):
            return f"{node.trouble}, near {node.p:.6g}"
        return end

    def _hopf_at(self, node: CycleNode) -> Bifurcation | None:
        states = node.solution.states

        def distance(hopf: Bifurcation) -> float:
            x = np.ravel(hopf.x)
            sizes = (
                np.abs(x)
                + np.ptp(states, axis=0) / SAME_HOPF
                + NEGLIGIBLE * node.solution.field.sizes
            )
            return max(
                abs(hopf.parameter - node.p) / (self.high - self.low),
                abs((hopf.period or 0) / node.u[PERIOD] - 1),
                np.abs((states.mean(axis=0) - x) / sizes).max(),
            )

        nearest = min(self.hopfs, key=distance, default=None)
        return nearest if nearest and distance(nearest) < SAME_HOPF else None


def _at_hopf(hopf: Bifurcation) -> str:
    return f"{HOPF}, at {hopf.parameter:.10g}"


def _linear_cycle(field: Field, x: np.ndarray, frequency: float) -> tuple[np.ndarray, Orbit]:
    """The equilibrium in the field's coordinates, and the linear oscillation around it."""
    centre = field.coordinates(x)
    values, vectors = np.linalg.eig(field(0.0, centre[None])[1][0, :, :-1])
    mode = vectors[:, np.argmin(np.abs(values - 1j * frequency))]
    steps = np.full(_INTERVALS, 2 * np.pi / frequency / _INTERVALS)
    return centre, Orbit(
        steps, (np.exp(1j * frequency * stage_times(steps))[..., None] * mode).real
    )


def _first_size(field: Field, centre: np.ndarray, wave: Orbit) -> float:
    """The multiple of the wave at which its Jacobians differ by the share `_BENT`, in a norm that
    has no units: that of their eigenvalues."""
    typical = np.where(field.chart.logs, 1.0, np.abs(centre) + field.sizes[list(field.chart.free)])
    sizes = 2.0 ** np.arange(-50, 10) / np.abs(wave.points / typical).max()
    around = wave.values[:: _INTERVALS // 8, -1]
    jacobians = field(0.0, (centre + sizes[:, None, None] * around).reshape(-1, centre.size))[1]
    jacobians = np.nan_to_num(jacobians[..., :-1], nan=1 / NEGLIGIBLE).reshape(
        len(sizes), len(around), centre.size, -1
    )
    frequency = 2 * np.pi / wave.period
    shifts = np.abs(np.linalg.eigvals(jacobians) - 1j * frequency).min(axis=-1).max(axis=1)
    return sizes[np.argmax(np.r_[shifts[1:] > _BENT * frequency, True])]
