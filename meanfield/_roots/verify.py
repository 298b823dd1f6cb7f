"""The verifier, which every root passes before it is returned. It knows nothing of any search.

A point is a root if each equation holds to its own rounding error. The root is simple if Newton's
map contracts on the box in which rounding leaves it, which is Krawczyk's test, here on samples.
Both verdicts are the same in any units of the entries, of the equations and of time.
"""

from typing import NamedTuple

import numpy as np

from .._conservation.laws import Echelon
from .._jacobians.base import Jacobian
from .._linalg.dense import Factored
from .._model.kernels import rounded_drift
from .._numerics.arrays import EPS, AnyArray, clip, namespace, uniform, while_loop
from .._numerics.powers import STEEP
from .equation import Equation
from .tolerances import ACCURACY, MULTIPLE_ROOT, SAFETY

_CONTRACTION = 0.25  # by Kantorovich's theorem, a map that contracts so has one root in the box
_VANISHES = 1e-6  # a factor that rounding errors, which are all of one size, do not give by chance
_CURED = 1e-3  # the share of a residual that a correction may leave
_JACOBIAN_NOISE = 256 * EPS  # an entry of the Jacobian is a sum of many rounded terms
_DRAWS = 3  # of the rounding errors, beside the one in which all have one sign


class Root(NamedTuple):
    x: AnyArray
    verified: AnyArray
    simple: AnyArray  # else it is multiple, on a continuum, or too near another root to tell
    error: AnyArray  # of each entry
    correction: AnyArray  # Newton's
    residual: AnyArray  # the largest entry of the drift
    sign: AnyArray  # of det(−J) on the tangent space


def is_rounding(residual: AnyArray, noise: AnyArray) -> AnyArray:
    """Whether every equation holds to rounding."""
    return ((abs(residual) <= SAFETY * noise) & (noise < np.inf)).all(-1)


class _Point(NamedTuple):
    """The equation to first order at `x`, with its rounding errors."""

    x: AnyArray
    drift: AnyArray
    jacobian: Jacobian
    laws: Echelon
    matrix: Factored  # −J on the tangent space
    residual: AnyArray  # the drift, with the conserved totals in the place of the dependent entries
    bound: AnyArray  # on the rounding error of that
    noise: AnyArray  # the same for the drift


def verify(equation: Equation, x: AnyArray) -> Root:
    xp, point, uncertainty = namespace(x), _point(equation, x), equation.uncertainty(x)
    limit = MULTIPLE_ROOT * xp.maximum(abs(x), equation.scale)
    correction, errors = _correction_and_errors(point)
    errors = clip(errors, -limit, limit)
    error = abs(errors).max(axis=0) + uncertainty
    simple = _contracts(equation, point, errors) & ~point.laws.dependent.all(-1)
    accurate = (abs(correction) <= ACCURACY * abs(x) + uncertainty).all(-1)
    verified = (
        _each_holds(point, lenient=simple & accurate)
        & _all_hold_at_once(equation, point, correction, limit)
        & ~_is_asymptote(equation, point, ~(simple & (error < limit).all(-1)))
        & ~_is_pole(equation, point, ~simple, limit)
        & (equation.region.clip(x) == x).all(-1)
        & equation.is_valid(x)
    )
    residual, sign = abs(point.drift).max(-1), point.matrix.sign()
    return Root(x, verified, simple, error, correction, residual, sign)


def likely_error(equation: Equation, x: np.ndarray) -> np.ndarray:
    """The longest of a few moves that rounding could give the root `x`."""
    errors = np.nan_to_num(_correction_and_errors(_point(equation, x))[1])
    excess = np.abs(errors / (MULTIPLE_ROOT * np.maximum(np.abs(x), equation.scale))).max(axis=1)
    worst = errors[np.argmax(excess)] / max(1.0, excess.max())
    return worst + np.copysign(equation.uncertainty(x), worst)


def _point(equation: Equation, x: AnyArray) -> _Point:
    (_, drift, jacobian), noise = equation.linearise(x), equation.noise(x)
    laws = equation.laws.echelon(noise)
    matrix = jacobian.factor(laws, equation.pivot_sizes(x))
    residual, bound = equation.residual(x, drift, laws), equation.residual_noise(x, noise, laws)
    return _Point(x, drift, jacobian, laws, matrix, residual, bound, noise)


def _correction_and_errors(point: _Point) -> tuple[AnyArray, AnyArray]:
    """Newton's correction, and how far a few draws of the rounding errors would move the root."""
    xp, (*batch, n) = namespace(point.x), point.x.shape
    signs = xp.concatenate([xp.ones((1, n)), 4 * uniform((_DRAWS, n), 0, xp) - 2])
    draws = signs.reshape(-1, *[1] * len(batch), n) * (point.bound + abs(point.residual))
    solutions = point.matrix.solve(xp.concatenate([point.residual[None], draws]))
    errors = solutions[1:]
    return solutions[0], xp.where(errors == errors, errors, 0.0)


def _each_holds(point: _Point, lenient: AnyArray) -> AnyArray:
    """Whether each equation holds to rounding or, if `lenient`, to `ACCURACY`.

    The dropped equations follow from the others only if the laws are true, so they are tested.
    """
    laws, allowance = point.laws, namespace(point.x).where(lenient, ACCURACY / EPS, 1.0)[..., None]
    holds = is_rounding(point.residual, allowance * point.bound)
    if laws.laws.is_empty:
        return holds
    return holds & is_rounding(laws.totals(point.drift), allowance * laws.bound(point.noise))


def _all_hold_at_once(
    equation: Equation, point: _Point, correction: AnyArray, limit: AnyArray
) -> AnyArray:
    """The last digit of x may explain each residual alone, and yet not all of them together.

    So unless they are small beside their terms, one small correction must remove them all.
    """
    xp, free = namespace(point.x), ~point.laws.dependent
    left, before = (
        xp.where(free & (v != 0), abs(v) / point.bound, 0.0).max(-1)
        for v in (point.drift + point.jacobian @ correction, point.drift)
    )
    removed = (left <= _CURED * before) & (abs(correction) <= limit).all(-1)
    if xp is np and removed.all():
        return removed
    # Near overflow, the error of the arithmetic alone is inflated too.
    arithmetic = xp.where(point.noise < STEEP, equation.noise(point.x, exact=True), 0.0)
    return removed | is_rounding(free * point.drift, ACCURACY / EPS * arithmetic)


def _contracts(equation: Equation, point: _Point, errors: AnyArray) -> AnyArray:
    """Whether I − J(x)⁻¹·J(y) shrinks vectors, for a y as far from `x` as the root may be."""
    xp, x, inside = namespace(point.x), point.x, equation.region.clip
    sizes, shape = equation.pivot_sizes(x), x.shape[-1:]
    draw = abs(errors / sizes).max(-1, keepdims=True).argmax(0, keepdims=True)
    worst = xp.take_along_axis(errors, draw, 0)[0]
    inward = xp.where((inside(x + worst) == x + worst).all(-1, keepdims=True), SAFETY, -SAFETY)
    jacobian = equation.linearise(inside(x + inward * worst)).jacobian
    noise = _JACOBIAN_NOISE * xp.sign(uniform(shape, 1, xp) - 0.5)

    def shrink(state: tuple) -> tuple:
        count, _, v = state
        image = jacobian @ v + noise * jacobian.terms(v)
        return count + 1, v, v - point.matrix.solve(point.laws.with_totals(v, -image))

    # The first product turns the vector towards the direction that shrinks least.
    start = sizes * uniform(shape, 2, xp)
    _, *vectors = while_loop(xp, lambda state: state[0] < 2, shrink, (0, start, start))
    before, after = (abs(v / sizes).max(-1) for v in vectors)
    # A steep slope of one entry in another lengthens the vector once, and then it vanishes. A
    # singular matrix lengthens it too, and the next product may shorten it a little by chance.
    is_short = (after <= _CONTRACTION) | (after <= _VANISHES * before)
    return (after <= _CONTRACTION * before) & is_short & xp.isfinite(before)


def _is_pole(equation: Equation, point: _Point, doubted: AnyArray, limit: AnyArray) -> AnyArray:
    """The last digit of x explains any residual at a pole, which falls away on every side."""
    xp, x = namespace(point.x), point.x
    if xp is np and not np.any(doubted & point.drift.any(-1)):
        return doubted & False
    step = limit * uniform(x.shape[-1:], 3, xp)
    steps = xp.stack([step, -step])
    beside = equation.region.clip(x + xp.where(equation.region.clip(x + steps) == x, -steps, steps))
    drift, noise = equation.kernels(rounded_drift, beside, equation.uncertainty(beside))
    around = xp.fmax(*(abs(drift) + SAFETY * noise))
    return doubted & (abs(point.drift) > 2 * around).any(-1)


def _is_asymptote(equation: Equation, point: _Point, doubted: AnyArray) -> AnyArray:
    """Whether an equation has only faded below rounding on the way out, as 1 − tanh(x) does."""
    xp, x, noise = namespace(point.x), point.x, point.noise
    if xp is np and not doubted.any():
        return doubted
    beyond = x + (x - equation.anchor) / np.e
    near, far = abs(equation.drift(xp.stack([xp.broadcast_to(equation.anchor, x.shape), beyond])))
    faded = (noise > 0) & (ACCURACY * near > noise) & (far <= SAFETY * noise)
    return doubted & faded.any(-1) & (equation.region.clip(beyond) == beyond).all(-1)
