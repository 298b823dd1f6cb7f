"""States at rest on a jump of the drift, where a mixture of the drifts on its sides vanishes."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._conservation.sampling import telling_states
from .._jacobians.forms import form_of
from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels
from .._model.reduction import Reduction
from .._numerics.arrays import AnyArray, finite_or_zero, rows_of, uniform
from .._numerics.tolerances import NEGLIGIBLE, ROUNDING, TINY
from .._roots.attempt import Method
from .._roots.equation import Equation, equation_of
from .._roots.iteration import snapped
from .._roots.search import roots_from
from .._roots.tolerances import SAFETY
from .._roots.verify import Root
from .._spectra.spectrum import Spectrum
from .._trajectories.events.sliding import SHARE_SLACK, most_surfaces
from .._trajectories.events.switches import LEAST_JUMP
from .sliding import Piece, Sliding, count_switches, piece
from .stability import spectrum_at

# How near a surface a state must lie. That of a run, as a share of each entry's scale; and a root
# of the drift itself, in its last digits.
_NEAR, _LAST_DIGITS = 1e-7, 1e3
_DIRECTIONS = 3  # in which switches are compared, to see whether their surfaces are one
_CHORDS, _HALVINGS = 64, 60  # between sampled states, along which jumps are sought


class Rest(NamedTuple):
    """A root of a model's sliding `equation`, where each surface `attracts` or else repels.

    It is `at_edge` if the drift on one side vanishes by itself, so that sliding ends there.
    """

    equation: Equation
    root: Root
    attracts: np.ndarray
    at_edge: bool

    @property
    def sliding(self) -> Sliding:
        return self.equation.kernels.dynamics.model  # type: ignore[return-value]

    def spectrum(self) -> Spectrum:
        """The flow meets or leaves a surface in finite time, so that eigenvalue is infinite."""
        values, tolerance, dimension = spectrum_at(self.equation, self.root.x, self.root.simple)
        distances = np.abs(values / float(self.sliding.pull) + 1)
        pulled = (distances < LEAST_JUMP) & (np.argsort(np.argsort(distances)) < self.attracts.size)
        tolerance = np.broadcast_to(tolerance, values.shape)
        along = Spectrum(values[~pulled], tolerance[~pulled], dimension)
        whole = along.joined(Spectrum(np.where(self.attracts, -np.inf, np.inf), 0.0, 0))
        return self._one_sided(whole) if self.at_edge else whole

    def _one_sided(self, sliding: Spectrum) -> Spectrum:
        """At the edge, the flow slides on one side of the root and is free on the other.

        A real unstable direction has one half within the sliding, and so is sure. A growing spiral
        leaves it, and may come back smaller. Stability needs that of the free flow too.
        """
        values = sliding.eigenvalues
        if np.any((values.real > sliding.tolerance) & (values.imag == 0)):
            return sliding
        is_stable = sliding.kind == "stable" and self._is_stable_when_free()
        return sliding if is_stable else sliding._replace(tolerance=_unsigned_first(sliding))

    def _is_stable_when_free(self) -> bool:
        """On the side whose drift vanishes, if that lies within the state space."""
        base, x = self.sliding.base, self.root.x
        free = dataclasses.replace(self.equation, kernels=Kernels(base), form=form_of(base))
        moves = _moves(_NEAR * np.maximum(np.abs(x), free.scale))
        around = free.region.clip(x + np.concatenate([moves, -moves]))
        beside = _pieces(free, around)
        is_off = np.any(beside.gaps[:, np.asarray(self.sliding.defining, int)] != 0, axis=1)
        is_free = is_off & ~_differ(free, x, np.asarray(beside.drift), 0 * x)
        return all(Spectrum.of(free.modes(y).values).kind == "stable" for y in around[is_free])


def _unsigned_first(spectrum: Spectrum) -> np.ndarray:
    """Tolerances under which neither the rightmost eigenvalue nor an unstable one has a sign."""
    real = spectrum.eigenvalues.real
    return np.where((real > 0) | (real == real.max()), np.inf, spectrum.tolerance)


def _moves(reach: np.ndarray) -> np.ndarray:
    """Some generic changes of a state, of about this size in each entry."""
    moves = reach * (0.5 + uniform((_DIRECTIONS, reach.size), 0, np))
    moves[1:] *= np.sign(uniform((_DIRECTIONS - 1, reach.size), 1, np) - 0.5)
    return moves


def is_flow(dynamics: Dynamics) -> bool:
    """Whether the equation that is solved is the model's motion, not just one with its roots."""
    return dynamics.reduction is None and not isinstance(dynamics.model, (Reduction, Derived))


def may_jump(dynamics: Dynamics) -> bool:
    """Whether that motion compares or rounds the state."""
    return is_flow(dynamics) and count_switches(dynamics) > 0


def _pieces(
    equation: Equation, x: np.ndarray, direction: AnyArray = 0, held: AnyArray = np.nan
) -> Piece:
    count = count_switches(equation.kernels.dynamics)
    return equation.kernels(piece, x, np.zeros(x.shape[-1]) + direction, np.zeros(count) + held)


def _differ(equation: Equation, x: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether two drifts at `x` are apart, by more than its last digits could explain."""
    far = x + np.maximum(np.abs(x), equation.scale) * uniform(x.shape[-1:], 0, np)
    sizes = np.abs(first) + np.abs(second) + np.abs(finite_or_zero(equation.drift(far)))
    return np.any(np.abs(first - second) > LEAST_JUMP * sizes, axis=-1)


@np.errstate(all="ignore")
def points_on_jumps(equation: Equation) -> np.ndarray:
    """Some, by bisection between sampled states that lie in different pieces of the drift."""
    states = equation.restore(telling_states(equation.region, equation.anchor, _CHORDS + 1))
    cells = _pieces(equation, states).cells
    apart = np.any(cells[:-1] != cells[1:], axis=1)
    here, there, cells = states[:-1][apart], states[1:][apart], cells[:-1][apart]
    if not apart.any():
        return here
    for _ in range(_HALVINGS):
        middle = (here + there) / 2
        same = np.all(_pieces(equation, middle).cells == cells, axis=1, keepdims=True)
        here, there = np.where(same, middle, here), np.where(same, there, middle)
    return here[_differ(equation, here, equation.drift(here), equation.drift(there))]


def has_jumps(dynamics: Dynamics) -> bool:
    """Whether the drift was seen to jump. Most comparisons are guards, across which it does not."""
    return may_jump(dynamics) and len(points_on_jumps(equation_of(dynamics))) > 0


@np.errstate(all="ignore")
def sliding_at(equation: Equation, x: np.ndarray, is_root: bool = False) -> Sliding | None:
    """The model on the surfaces through `x` across which the drift jumps, if there are any."""
    sizes = np.maximum(np.abs(x), equation.scale)
    moves = _moves(_LAST_DIGITS * equation.uncertainty(x) if is_root else _NEAR * sizes)
    around = np.concatenate([x + moves, x - moves, [x]])
    drifts = equation.drift(around)
    if not _differ(equation, x, drifts[:-1], drifts[-1]).any():
        return None
    _, cells, gaps, slopes = _pieces(equation, around, np.concatenate([moves, moves, [0 * x]]))
    sides, slopes = np.array([cells.min(axis=0), cells.max(axis=0)]), slopes[:_DIRECTIONS].T
    lengths = np.linalg.norm(slopes, axis=1)
    left, normals = (sides[0] < sides[1]) & (np.abs(gaps[-1]) < 2 * lengths), slopes.T / lengths
    surfaces, defining = np.full(lengths.size, -1), list[int]()
    while left.any():  # a test may be written twice, and either way round
        cosines = normals[:, first := int(np.argmax(left))] @ normals
        members = left & (np.abs(cosines) > 1 - NEGLIGIBLE)
        sides[:, members & (cosines < 0)] = sides[::-1, members & (cosines < 0)]
        surfaces[members], left = len(defining), left & ~members
        defining.append(first)
    matters = [_matters(equation, x, surfaces, sides, k) for k in range(len(defining))]
    if not 0 < sum(matters) <= most_surfaces(x.size, len(defining)):
        return None
    surfaces = np.append(np.where(matters, np.cumsum(matters) - 1, -1), -1)[surfaces]
    pull = 1 / equation.time_scale(x) + np.nanmax(np.abs(drifts) / sizes)
    return Sliding(equation.kernels.dynamics, surfaces, sides, np.compress(matters, defining), pull)


def _matters(
    equation: Equation, x: np.ndarray, surfaces: np.ndarray, sides: np.ndarray, k: int
) -> bool:
    """Whether the drift jumps across the surface `k`, with all the others on either side."""
    held = np.where(surfaces < 0, np.nan, np.where(surfaces == k, sides[:, None], sides))
    return bool(_differ(equation, x, *_pieces(equation, x, held=held).drift).any())


def _shares_and_slopes(dynamics: Dynamics, x: Array) -> tuple[Array, Array]:
    return dynamics.model.mixed(x)[1:]  # type: ignore[attr-defined]


@np.errstate(all="ignore")
def rest_near(equation: Equation, sliding: Sliding, x: np.ndarray) -> Rest | None:
    """The root of `sliding` that Newton's method finds from `x`, if its shares lie in [0, 1]."""
    kernels = Kernels(dynamics := Dynamics(sliding))
    equation = dataclasses.replace(equation, kernels=kernels, form=form_of(dynamics))
    # One Euler step lands on the surfaces. On a continuum, Newton's method would go anywhere.
    x = x + finite_or_zero(equation.drift(x)) / float(sliding.pull)
    x = snapped(equation, x, lambda _: ROUNDING * equation.scale)
    root = rows_of(roots_from(equation, [(x, Method.NEWTON)]), 0)
    shares, slopes = kernels(_shares_and_slopes, root.x)
    is_mixture = np.all(np.abs(shares - 0.5) <= 0.5 + SHARE_SLACK) and np.all(abs(slopes) > TINY)
    at_edge = bool(np.any(np.abs(shares - 0.5) >= 0.5 - SHARE_SLACK))
    return Rest(equation, root, slopes < 0, at_edge) if root.verified and is_mixture else None


def rest_at(equation: Equation, x: np.ndarray, is_root: bool = False) -> Rest | None:
    """The state at rest on a jump that `x` is, to the accuracy of a run or else of a root."""
    if (sliding := sliding_at(equation, x, is_root)) and (rest := rest_near(equation, sliding, x)):
        near = SAFETY * (_NEAR * np.maximum(np.abs(x), equation.scale) + rest.root.error)
        return rest if np.all(np.abs(rest.root.x - x) <= near) else None
    return None
