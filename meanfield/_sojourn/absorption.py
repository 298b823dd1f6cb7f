"""The time to absorption of a tagged chain, from each of several starts."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._errors import SolverError, is_traced, unless
from .._numerics.compiling import jit, untransformed
from .._numerics.tolerances import LAST_DIGITS
from ..laws import Continuous, PhaseType
from ..laws._phase_type import MOST_PHASES
from .mixture import ErlangMixture
from .tagged import GONE, Transitions
from .uniformisation import ENOUGH, by_columns, one_step, survival

_MOST_STEPS = 2**22  # past that, the matrix of a small chain is squared

_TOO_SLOW = (
    "The longest delays take too many of a server's fastest moves to follow them all. Under jit "
    "and vmap far fewer are allowed. Merge the fastest phases, lower the load, or use mf.simulate."
)


class Absorption(NamedTuple):
    laws: ErlangMixture | PhaseType  # whose `tail` or `initial` has a column for each start
    means: Array
    left_out: Array  # the most that any tail lacks

    def law(self, weights: Array) -> Continuous:
        """From this combination of the starts."""
        linear = operator.attrgetter("tail" if type(self.laws) is ErlangMixture else "initial")
        return eqx.tree_at(linear, self.laws, linear(self.laws) @ weights)


def absorption(transitions: Transitions, rates: Array, starts: Array) -> Absorption:
    size = starts.shape[1]
    step = one_step(transitions, by_columns(transitions, size), rates, size)
    is_small = size <= MOST_PHASES and not is_traced(fixed := lax.stop_gradient((rates, starts)))
    if is_small and _steps_needed(transitions, *fixed) > _MOST_STEPS:
        return _by_squaring(transitions, rates, starts)
    tails, left_out = survival(step, starts, _MOST_STEPS)
    if is_small and left_out > LAST_DIGITS:
        return _by_squaring(transitions, rates, starts)
    found = Absorption(ErlangMixture(step.rate, tails), tails.sum(axis=0) / step.rate, left_out)
    return unless(left_out > LAST_DIGITS, _TOO_SLOW, found, SolverError)


def _steps_needed(transitions: Transitions, rates: Array, starts: Array) -> float:
    """Until the survival is `ENOUGH`, if it falls at the rate that three moments suggest."""
    with untransformed():
        generator = np.asarray(_generator(transitions, rates, starts.shape[1]))
    factors, v = scipy.linalg.lu_factor(-generator, check_finite=False), np.ones(len(generator))
    moments = [np.asarray(starts)[0] @ (v := scipy.linalg.lu_solve(factors, v)) for _ in range(3)]
    return np.log(ENOUGH) * generator.min() * moments[2] / moments[1]


def _by_squaring(transitions: Transitions, rates: Array, starts: Array) -> Absorption:
    generator = _generator(transitions, rates, starts.shape[1])
    blank = PhaseType([1.0], [[-1.0]])  # a start need not be a law, so it must escape the checks
    laws = eqx.tree_at(lambda law: (law.initial, law.generator), blank, (starts.T, generator))
    means = starts @ jnp.linalg.solve(-generator, jnp.ones(len(generator)))
    return Absorption(laws, means, jnp.zeros(()))


@jit
def _generator(transitions: Transitions, rates: Array, size: int) -> Array:
    """A state that has no way out gets one. It is never reached, or else Little's law fails."""
    source, target = transitions[:2]
    between = jnp.zeros((size, size)).at[source, target].add(rates * (target != GONE))
    out = jax.ops.segment_sum(rates, source, size)
    return between - jnp.diag(jnp.where(out > 0, out, out.max()))
