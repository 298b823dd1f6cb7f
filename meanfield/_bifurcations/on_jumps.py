"""Branches of states at rest on a jump of the drift."""

import equinox as eqx
import numpy as np

from .._equilibria.flow_end import all_at_rest, is_same_state, on_jump
from .._equilibria.jumps import Rest, may_jump, rest_near
from .._equilibria.point import Equilibrium, assemble
from .._errors import Status
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._roots.equation import equation_of
from .corrector import at
from .curve import GraphCurve
from .tracer import Track, trace

_UNDECIDED = " Some lie at the edge of the sliding, and may be unstable though drawn as stable."
_ON_JUMPS = (
    "Some equilibria rest on a jump of the drift. Their branches end where they turn or leave it, "
    "and no points are located on them."
)


class RestingCurve(GraphCurve):
    """Those on the surfaces of one of them. Each solve starts from the nearest that is known."""

    def __init__(
        self, dynamics: Dynamics, varied: Varied, low: float, high: float, p: float, rest: Rest
    ) -> None:
        super().__init__(dynamics, varied, low, high, closed=False)
        self._rests = {p: rest}

    def rest(self, p: float) -> Rest | None:
        dynamics = at(self.dynamics, self.varied, p)
        near = self._rests[min(self._rests, key=lambda q: abs(q - p))]
        sliding = eqx.tree_at(lambda s: s.base, near.sliding, dynamics)
        rest = rest_near(equation_of(dynamics), sliding, near.root.x)
        if rest is None or not (rest.root.simple and rest.attracts.all()):
            return None
        return self._rests.setdefault(p, rest)

    @property
    def is_undecided(self) -> bool:
        """Whether some of them have no known stability."""
        at_edge = (rest for rest in self._rests.values() if rest.at_edge)
        return any(rest.spectrum().kind == "non-hyperbolic" for rest in at_edge)

    def _equilibrium(self, p: float) -> Equilibrium:
        dynamics = at(self.dynamics, self.varied, p)
        if rest := self.rest(p):
            return on_jump(dynamics, rest, None)
        return assemble(dynamics, np.zeros(dynamics.size), None, 0.0, Status.NO_EQUILIBRIUM.value)


def note_on(resting: list[tuple[RestingCurve, Track]]) -> str:
    return _ON_JUMPS * bool(resting) + _UNDECIDED * any(c.is_undecided for c, _ in resting)


def resting_tracks(
    dynamics: Dynamics, varied: Varied, low: float, high: float, values: list[float]
) -> list[tuple[RestingCurve, Track]]:
    """The branches through the isolated ones that are found at these values."""
    found: list[tuple[RestingCurve, Track]] = []

    def is_known(rest: Rest, p: float) -> bool:
        curves = (c for c, track in found if any(a <= p <= b for _, a, b in track.arcs))
        return any((own := c.rest(p)) and is_same_state(rest, own.root.x) for c in curves)

    for p in values if may_jump(dynamics) else ():
        for rest in all_at_rest(equation_of(at(dynamics, varied, p))) or ():
            if rest.root.simple and not is_known(rest, p):
                curve = RestingCurve(dynamics, varied, low, high, p, rest)
                if (seed := curve.seed(p)) and not seed.trouble:
                    found.append((curve, trace(curve, seed, lambda *_: [])))
    return found
