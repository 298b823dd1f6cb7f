"""The starts from which one root is sought, and the choice among what they lead to."""

from typing import NamedTuple

import numpy as np

from .._conservation.sampling import sample_states
from .._jacobians.forms import Form
from .._linalg.sparsity import DENSE_UP_TO
from .._numerics.arrays import AnyArray, clip, magnitude, namespace
from .attempt import looks_stable
from .equation import Equation
from .tolerances import MARGIN, SAFETY
from .verify import Root

# How far each start lies from the model's own towards a random state, and whether it flows.
_FIRST = [(0.0, True), (MARGIN, True), (0.0, False), (1.0, True)]
_FURTHER = [(1.0, False), (1.0, True)] * 6  # while attempts are cheap
_PROBE = 0.05  # of the scale: far beyond the error of a multiple root, and still near it


class Plan(NamedTuple):
    """Starts along the first axis, to be tried in turn until one meets the goal."""

    states: AnyArray
    flows: np.ndarray  # whether each follows the flow before Newton's method
    wants_stable: bool  # else any root will do
    may_lack_laws: bool = False  # then a root that is not simple may have the wrong totals

    def is_met(self, equation: Equation, root: Root) -> AnyArray:
        if not self.wants_stable:
            return root.verified
        return root.verified & root.simple & looks_stable(equation, root)

    def calls_for_probe(self, root: Root) -> AnyArray:
        """After a root that is not simple, Newton's method from beside it shows if it is isolated.

        That takes the place of the next start. Two such roots end the search.
        """
        return root.verified & ~root.simple & (self.wants_stable or self.may_lack_laws)


class Outcome(NamedTuple):
    root: Root
    is_continuum: AnyArray


def plan_for(equation: Equation, guess: AnyArray, is_unique: bool) -> Plan:
    """To find the root near `guess` or, without one, a stable root or else the first."""
    xp, anchor = namespace(equation.anchor), equation.anchor
    if guess is not None:
        states = xp.broadcast_to(xp.asarray(guess).ravel(), (2, *anchor.shape))
        # Compiled code has only those laws of a large model that were found with its structure.
        may_lack_laws = xp is not np and anchor.shape[-1] > DENSE_UP_TO
        return Plan(equation.region.clip(states), np.array([False, True]), False, may_lack_laws)
    is_cheap = anchor.shape[-1] <= DENSE_UP_TO or equation.form in (Form.STRUCTURED, Form.LIFTED)
    # Where no test of stability can be compiled, the first start is off any invariant face.
    is_blind = xp is not np and equation.form is Form.MATRIX_FREE
    shares, flows = np.array(_FIRST[is_blind:] + _FURTHER * is_cheap).T
    step = sample_states(equation.region, anchor, len(shares), 1) - anchor
    shares = shares.reshape(-1, *[1] * anchor.ndim)
    # The start just off the model's own is so in every entry, however far the random state is.
    step = xp.where(shares < 1, clip(step, -equation.scale, equation.scale), step)
    return Plan(equation.region.clip(anchor + shares * step), flows > 0, not is_unique)


def probe(equation: Equation, root: AnyArray, towards: AnyArray) -> AnyArray:
    way = towards - root
    return equation.region.clip(root + _PROBE * way / magnitude(way / equation.scale, -1))


def choose(roots: Root, met: AnyArray) -> Outcome:
    """Among the attempts along the first axis: the one that met the goal, or the first root."""
    xp = namespace(met)
    best = (1 * met + roots.verified).argmax(0)
    root = Root(*(field[best, *xp.indices(best.shape)] for field in roots))
    # Two roots that are not simple: the same multiple one twice, or two points of a continuum.
    apart = (abs(roots.x - root.x) > SAFETY * (roots.error + root.error)).any(-1)
    another = (roots.verified & ~roots.simple & apart).any(0)
    return Outcome(root, ~met.any(0) & ~root.simple & another)
