"""A family of cycles as a curve, for the tracer that also follows equilibria.

A cycle's mesh changes along the family, so the curve's coordinates are features that know no mesh:
the mean of each unknown, the amplitude, the period and the parameter.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._cycles.collocation import Condition, Solution, solve
from .._cycles.cycle import NEUTRAL
from .._cycles.field import Field
from .._cycles.orbit import Orbit, stage_times
from .._model.varied import Varied
from .._numerics.tolerances import NEGLIGIBLE, TINY
from .arc import Arc, Node
from .curve import EDGE, Curve, is_at

HOPF = "Hopf point"
ENDLESS = "the period grows without bound"
HALVED = "period doubling of a shorter cycle"
AMPLITUDE, PERIOD = -3, -2  # among the coordinates

_ERROR = 1e-10  # of a feature, as a share of its unit
_THRESHOLD = 0.01  # of the range: the parameter passes linearly through zero within this
_COLLAPSED = 0.1  # of the expected amplitude: Newton's method has found a simpler solution
# For each e-fold of the amplitude or of the period, the parameter moves by these shares of its
# range: beside a Hopf point, and beside a homoclinic orbit.
_NEAR_HOPF, _STOPPED = 1e-4, 1e-6
SAME_HOPF = 1e-2  # as a share of the range, of the period and of the state
_ELLIPSE = 0.02  # the share of higher harmonics in a cycle that has all but shrunk to a point
_IDLE, _IDLE_SHARE = 0.1, 0.5  # swings per period; and the share of time that makes it homoclinic
_REPEATS = 0.03  # of its swing: a cycle whose two halves are this near is a shorter one twice
# Beside a Hopf point the parameter moves with the square of the amplitude, to within this power.
_QUADRATIC = 0.3
_NEARLY_NEUTRAL = 100 * NEUTRAL  # a smaller cycle would be beyond the accuracy of its multipliers


@dataclasses.dataclass(frozen=True, eq=False)
class CycleNode(Node):
    """Its `eigenvalues` are the logarithms of the multipliers."""

    solution: Solution = None  # type: ignore[assignment]
    rates: np.ndarray = None  # type: ignore[assignment]  # of the features, along its own tangent


class CycleCurve(Curve):
    shortest = 1e-6  # each node is a boundary-value problem

    def __init__(
        self,
        field: Field,
        varied: Varied,
        span: tuple[float, float],
        first: Orbit,
        p: float,
        hopfs: Sequence[float],
    ) -> None:
        low, high = span
        super().__init__(field.chart.dynamics, varied, low, high)
        self.field, self._scales = field.varying(varied), field.scales_at(first, p)
        self._threshold = min(abs(low), abs(high)) if low * high > 0 else _THRESHOLD * (high - low)
        self._peaks, self._hopfs = first.points.max(axis=0), hopfs

    def sizes(self, seed: Node) -> np.ndarray:
        """A cycle may be born with any small amplitude, and its period is judged apart."""
        states = seed.units[:AMPLITUDE] + self.field.sizes[list(self.field.chart.free)]
        return np.r_[states, np.linalg.norm(states / self._scales), np.inf, np.inf]

    def features(self, orbit: Orbit, p: float) -> np.ndarray:
        means = orbit.mean(orbit.points)
        amplitude = np.sqrt(orbit.mean(((orbit.points - means) / self._scales) ** 2).sum())
        return np.r_[means, amplitude, orbit.period, p]

    def _condition(self, orbit: Orbit, u: np.ndarray, held: int, value: float) -> Condition:
        """That the feature `held`, of this orbit's features `u`, take this value."""
        held, offsets = held - u.size if held >= 0 else held, orbit.values - u[:AMPLITUDE]
        if held >= PERIOD:
            gradient = Orbit(orbit.steps * (held == PERIOD), 0 * offsets)
            return Condition(gradient, float(held == -1), value - u[held])
        if held == AMPLITUDE:
            slopes = offsets / self._scales**2 / u[held]
            excess = (np.sum(slopes * offsets, axis=-1) - u[held]) / 2
        else:
            slopes = np.broadcast_to(np.eye(u.size)[held, :AMPLITUDE], offsets.shape)
            excess = offsets[..., held + u.size]
        gradient = Orbit(np.sum(orbit.weights * excess, axis=1), orbit.weights[..., None] * slopes)
        return Condition(gradient, 0.0, value - u[held])

    def node(
        self, orbit: Orbit, p: float, held: int, value: float, sign: float
    ) -> CycleNode | None:
        """The cycle near `orbit` whose feature `held` has this value, and moves with this sign."""

        def holding(orbit: Orbit, p: float) -> Condition:
            return self._condition(orbit, self.features(orbit, p), held, value)

        if (solution := solve(self.field, orbit, p, holding)) is None:
            return None
        u, (change, dp) = self.features(solution.orbit, solution.p), solution.tangent
        if u[AMPLITUDE] < _COLLAPSED * self.features(orbit, p)[AMPLITUDE]:
            return None
        u[held] = value
        conditions = (self._condition(solution.orbit, u, k, 0.0) for k in range(u.size))
        rates = np.array(
            [
                g.steps @ change.steps + np.sum(g.values * change.values) + c * dp
                for g, c, _ in conditions
            ]
        )
        swings = np.ptp(solution.orbit.points, axis=0)
        threshold = np.r_[
            np.maximum(swings, solution.scales), NEGLIGIBLE * u[-3:-1], self._threshold
        ]
        error = np.full(u.size, _ERROR)
        tangent = np.copysign(1, sign) * rates
        return CycleNode(
            u,
            tangent,
            threshold,
            error,
            solution.exponents,
            NEUTRAL / 10,
            None,
            0.0,
            solution,
            rates,
        )

    def correct(self, guess: np.ndarray, held: int, near: Node, moves: bool = True) -> Node | None:
        assert isinstance(near, CycleNode)
        orbit = near.solution.orbit.moved(
            near.solution.tangent[0], (guess - near.u)[held] / near.rates[held]
        )
        node = self.node(orbit, guess[-1], held, guess[held], near.tangent[held])
        if node is None:
            return None
        gap, before = (_halves_apart(n.solution) for n in (node, near))
        if gap < _COLLAPSED * before:
            return None
        trouble = HALVED if gap < min(_REPEATS, before) else self._trouble(node)
        return dataclasses.replace(node, trouble=trouble)

    def is_verified(self, node: Node) -> bool:
        """Whether a mesh twice as fine gives the same features."""
        assert isinstance(node, CycleNode)
        orbit, held = node.solution.orbit, int(np.argmax(np.abs(node.tangent / node.units)))
        fine = self.node(orbit.on(np.repeat(orbit.steps / 2, 2)), node.p, held, node.u[held], 1)
        return fine is not None and is_at(node, fine.u)

    def _trouble(self, node: CycleNode) -> str | None:
        field, orbit, states = self.field, node.solution.orbit, node.solution.states
        outside = np.abs(states.clip(field.lower, field.upper) - states) > NEGLIGIBLE * field.sizes
        extinct = field.chart.logs & (orbit.points.max(axis=0) < self._peaks + np.log(NEGLIGIBLE))
        if outside.any() or extinct.any():
            return EDGE
        amplitude, period, p = node.tangent[AMPLITUDE:] / np.r_[node.u[-3:-1], self.high - self.low]
        if abs(p) < -_NEAR_HOPF * amplitude and self._harmonics(orbit) < _ELLIPSE:
            near = [q for q in self._hopfs if abs(q - node.p) < SAME_HOPF * (self.high - self.low)]
            return HOPF if not near or any(is_normal_form(node, q) for q in near) else None
        return ENDLESS if abs(p) < _STOPPED * period and self.is_idle(orbit) else None

    def _harmonics(self, orbit: Orbit) -> float:
        """What a sine wave leaves unexplained, as a share of the swing, in the weighty entries."""
        phases = np.exp(2j * np.pi * stage_times(orbit.steps).ravel() / orbit.period)[:, None]
        offsets = (orbit.points - orbit.mean(orbit.points)) / self._scales
        rest = offsets - 2 * (orbit.mean(offsets / phases) * phases).real
        return np.abs(rest).max() / np.abs(offsets).max()

    def is_idle(self, orbit: Orbit) -> bool:
        """Whether it spends most of its time near equilibria."""
        entries = np.exp(
            orbit.values[:, -1], where=self.field.chart.logs, out=orbit.values[:, -1].copy()
        )
        speeds = orbit.velocities * np.where(self.field.chart.logs, entries, 1.0)
        swings = np.ptp(entries, axis=0) + NEGLIGIBLE * np.abs(entries).max(axis=0) + TINY
        idle = np.abs(speeds / swings).max(axis=1) * orbit.period < _IDLE
        return bool(orbit.steps @ idle > _IDLE_SHARE * orbit.period)

    def last_before(self, arc: Arc) -> tuple[Node, float, float]:
        return super().last_before(arc) if arc.b.trouble == EDGE else (arc.b, 1.0, arc.b.p)


def is_normal_form(node: Node, hopf: float) -> bool:
    """Whether the cubic term rules this cycle of a Hopf point, so no fold lies between them."""
    power = node.tangent[-1] * node.u[AMPLITUDE] / (node.tangent[AMPLITUDE] * (node.p - hopf))
    is_neutral = np.abs(node.eigenvalues).min() < _NEARLY_NEUTRAL
    return bool(abs(power - 2) < _QUADRATIC or (is_neutral and power > 1))


def _halves_apart(solution: Solution) -> float:
    orbit = solution.orbit
    later = orbit.at(np.cumsum(orbit.steps) + orbit.period / 2)
    return np.abs((later - orbit.values[:, -1]) / solution.scales).max()
