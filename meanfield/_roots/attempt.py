"""One attempt at a root: the flow, then Newton's method, then the verifier."""

import enum

import jax
import numpy as np

from .._conservation.laws import Echelon
from .._jacobians.base import Jacobian
from .._jacobians.dense import Dense
from .._jacobians.forms import Form
from .._linalg.sparsity import DENSE_UP_TO
from .._numerics.arrays import AnyArray, namespace, rows_of, select_rows, while_loop
from .deflation import Deflation
from .equation import Equation, Local
from .iteration import Driver, snapped
from .newton import DampedNewton
from .pseudo_transient import PseudoTransient
from .tolerances import MARGIN, SAFETY
from .verify import Root, verify


class Method(enum.IntEnum):
    FLOW = 0  # pseudo-transient continuation, and then Newton's method
    NEWTON = 1
    INTERIOR = 2  # Newton's method with the faces deflated
    DEFLATED = 3  # Newton's method with the known roots deflated


def attempt(
    run: Driver,
    equation: Equation,
    start: AnyArray,
    flows: AnyArray,
    local_error: float,
    deflation: Deflation | None = None,
) -> Root:
    """The verdict on where each start leads, by way of the flow where it `flows`."""
    local = equation.linearise(equation.restore(start))
    local = run(PseudoTransient(local_error), equation, local, flows)
    return after_newton(run, equation, local, start, deflation)


def after_newton(
    run: Driver,
    equation: Equation,
    local: Local,
    start: AnyArray,
    deflation: Deflation | None = None,
) -> Root:
    everyone = namespace(local.x).ones(local.x.shape[:-1], bool)
    x = run(DampedNewton(deflation), equation, local, everyone).x
    xp = namespace(x)

    def check(state: tuple) -> tuple:
        count, x, best = state
        root = verify(equation, x)
        polished = _polished(equation, root, start)
        # The first verdict stands unless it hangs on the last digits, or the point only tends to
        # one where the drift is not defined.
        alike = (abs(x - best.x) <= SAFETY * equation.uncertainty(x)).all(-1)
        refuted = (alike & ~best.simple) | ~xp.isfinite(root.residual)
        best = select_rows(root.verified | (count == 0) | refuted, root, best)
        return count + 2 - ((count == 0) & (polished != x).any()), polished, best

    return while_loop(xp, lambda state: state[0] < 2, check, (0, x, no_root(x)))[2]


def no_root(x: AnyArray) -> Root:
    xp = namespace(x)
    no, zero = xp.zeros(x.shape[:-1], bool), xp.zeros(x.shape[:-1])
    return Root(x, no, no, xp.zeros_like(x), xp.zeros_like(x), zero, zero)


def _polished(equation: Equation, root: Root, start: AnyArray) -> AnyArray:
    """The root after a last correction, and exactly at zero or a bound where it may be there.

    The error of a point on a continuum has no bound, so that must have come most of the way.
    """
    xp, simple = namespace(root.x), root.simple[..., None]
    safe = simple | (abs(root.correction) <= SAFETY / 2 * equation.uncertainty(root.x))
    x = equation.region.clip(root.x + xp.where(root.verified[..., None] & safe, root.correction, 0))
    share = xp.where(simple, np.inf, MARGIN)
    return snapped(equation, x, lambda to: xp.fmin(SAFETY * root.error, share * abs(start - to)))


def looks_stable(equation: Equation, root: Root) -> AnyArray:
    """Of a simple root. Compiled code has no test for a large Jacobian given by products alone."""
    xp, x = namespace(root.x), root.x
    if x.shape[-1] == 1 or (xp is not np and equation.form is Form.MATRIX_FREE):
        return root.sign > 0
    if x.shape[-1] > DENSE_UP_TO and x.ndim > 1:
        return np.array([looks_stable(equation[i], rows_of(root, i)) for i in range(len(x))])
    jacobian, laws = equation.linearise(x).jacobian, equation.laws.echelon(x)
    if x.shape[-1] <= DENSE_UP_TO:
        assert isinstance(jacobian, Dense)
        return jacobian.unstable_dim(laws) == 0
    given = root.verified & root.simple, jacobian, laws, xp.maximum(abs(x), equation.scale)
    if xp is np:
        return _is_surely_stable(*given)
    verdict = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(_called_back, verdict, *given, vmap_method="sequential")


@np.errstate(all="ignore")
def _is_surely_stable(
    is_simple: AnyArray, jacobian: Jacobian, laws: Echelon, sizes: np.ndarray
) -> np.bool_:
    return np.bool_(is_simple and jacobian.is_surely_stable(laws, sizes))


def _called_back(*given: object) -> np.bool_:
    return _is_surely_stable(*jax.tree.map(np.asarray, given))
