"""Single steps: an explicit method, a linearly implicit one, and any solver of diffrax."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax

from .._errors import ModelError
from .._model.conservation import Laws
from .._model.tangent import factor_on_tangent, linearised
from .._numerics.arrays import finite_or_zero, magnitude, uniform

# The drift, as a function of the time since the step began and of the state.
Field = Callable[[Any, Array], Array]


class Step(NamedTuple):
    x: Array
    error: Array
    between: Callable[[Array], Array]  # the state at a fraction of the step
    memory: Any = None
    stiffness: Any = 0.0  # the step times the fastest rate that it met


class Method(eqx.Module):
    def order(self) -> float:
        """The power of the step size to which the error estimate is proportional."""
        return 5

    def start(self, f: Field, x: Array) -> Any:
        """What a step would otherwise remember from the one before."""
        return None

    @abc.abstractmethod
    def step(self, f: Field, h: Array, x: Array, memory: Any, laws: Laws) -> Step: ...


def _square(rows: Any, size: int) -> np.ndarray:
    """The strictly lower triangular matrix with these rows."""
    return np.array([np.pad(row, (0, size - len(row))) for row in [np.zeros(0), *rows]])


def _combine(weights: Any, stages: Array) -> Array:
    # Either form fuses with its neighbours, as a matrix product would not. The first compiles
    # faster, and the second runs faster on long states.
    if stages.shape[1] <= 64:
        return jnp.sum(weights[:, None] * stages[: len(weights)], axis=0)
    return sum(w * stage for w, stage in zip(weights, stages))  # type: ignore[return-value]


class Explicit(Method):
    """diffrax's Tsit5, with a stage loop that is lighter and reports stiffness."""

    def start(self, f: Field, x: Array) -> Array:
        return f(0.0, x)

    def step(self, f: Field, h: Array, x: Array, memory: Array, laws: Laws) -> Step:
        tableau = diffrax.Tsit5.tableau
        a, c = _square(tableau.a_lower, 7), np.r_[0, tableau.c]

        # Each stage hands on the next one's state. Computed in place instead, it would be fused
        # into the drift, and worked out again for every use of it there.
        def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, y = carry
            k = lax.dynamic_update_index_in_dim(k, f(jnp.asarray(c)[i] * h, y), i, 0)
            return k, x + h * _combine(jnp.asarray(a[:, :6])[jnp.minimum(i + 1, 6)], k)

        start = jnp.broadcast_to(memory, (7, x.size)), x + h * a[1, 0] * memory
        k, y = lax.fori_loop(1, 7, stage, start)
        # The last two stages share their time, so their difference measures the Jacobian.
        apart = lax.stop_gradient((k[6] - k[5], _combine(a[6] - a[5], k)))

        def between(fraction: Array) -> Array:
            curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=x, y1=y, k=h * k)
            return curve.evaluate(fraction)

        stiffness = jnp.max(jnp.abs(apart[0])) / magnitude(apart[1])
        return Step(y, h * _combine(tableau.b_error, k), between, k[6], stiffness)


# The coefficients of Rodas5P (Steinebach, 2023), in the form that needs no products with J.
# fmt: off
_GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_A = _square([
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST, [*_LAST, 1], [*_LAST, 1, 1]], 8)
_C = _square([
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627]], 8)
_TIMES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
                   0.4288403609558664, 1, 1, 1])
_TRENDS = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
                    2.325825639765069, 0, 0, 0])
_DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722]])
# fmt: on


def _curve(s: Any) -> Any:
    """The weights of the stages in the state at the fraction `s` of a step."""
    return s * (_A[7] + np.eye(8)[7] + (1 - s) * (_DENSE[0] + s * (_DENSE[1] + s * _DENSE[2])))


# A ninth row checks the curve between the ends, which a stiff step's own estimate says nothing
# about: it solves for the error that the curve's defect at the midpoint implies.
_SLOPE = _curve(0.5 + 1e-20j).imag / 1e-20
_ROWS = (
    np.vstack([_A, _curve(0.5)]),
    np.vstack([_C, -_SLOPE]),
    np.r_[_TIMES, 0.5],
    np.r_[_TRENDS, 0],
)


class Implicit(Method):
    """Rodas5P, a Rosenbrock method: one factorisation a step, and no Newton iteration to fail."""

    def step(self, f: Field, h: Array, x: Array, memory: None, laws: Laws) -> Step:
        jacobian = linearised(lambda x: f(0.0, x), x)
        trend = finite_or_zero(jax.jvp(lambda t: f(t, x), (0.0,), (1.0,))[1])
        dependent, shift = laws.dependent(x), 1 / (_GAMMA * h)
        solve = factor_on_tangent(jacobian, laws, dependent, jnp.ones(x.size), shift).solve
        rounding = 1e-11 * magnitude(finite_or_zero(jacobian(uniform(x.shape)))) * magnitude(x)

        def stage(k: Array, row: tuple) -> tuple[Array, None]:
            i, a, c, time, weight = row
            slope = f(time * h, x + _combine(a, k))
            b = slope + _combine(c, k) / h + h * weight * trend
            # A long step would magnify the rounding error in a conserved total, so that is
            # dropped. More than rounding means that the law fails here, and is kept.
            leak = laws.normal(b)
            leak = jnp.where(jnp.abs(leak) > rounding + 1e-11 * magnitude(b), leak / shift, 0.0)
            return lax.dynamic_update_index_in_dim(
                k, solve(jnp.where(dependent, leak, b)), i, 0
            ), None

        k, _ = lax.scan(stage, jnp.zeros((9, x.size)), (np.arange(9), *_ROWS))
        error = jnp.stack([k[7], k[8]])
        return Step(x + _combine(_curve(1.0), k), error, lambda s: x + _combine(_curve(s), k))


class Chosen(Method):
    """The diffrax solver that a user passed."""

    arrays: Any
    structure: Any = eqx.field(static=True)

    def __init__(self, solver: Any, rtol: Any, atol: Any) -> None:
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"solver must be a diffrax solver with an error estimate, such as "
                f"diffrax.Dopri8() or diffrax.Kvaerno5(), not {solver!r:.80}."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="bounded")  # both modes of autodiff
        finder = getattr(solver, "root_finder", None)
        if finder is not None and not isinstance(finder.rtol, (float, int, Array)):
            # diffrax's default root finder makes its implicit solvers reject half their steps.
            solver = dataclasses.replace(solver, root_finder=optx.Chord(rtol, atol))
        self.arrays, self.structure = eqx.partition(solver, eqx.is_array)

    @property
    def solver(self) -> Any:
        return eqx.combine(self.arrays, self.structure)

    def order(self) -> float:
        return self.solver.error_order(diffrax.ODETerm(lambda t, x, _: x))

    def step(self, f: Field, h: Array, x: Array, memory: None, laws: Laws) -> Step:
        term, zero = diffrax.ODETerm(lambda t, x, _: f(t, x)), jnp.zeros(())
        state = self.solver.init(term, zero, h, x, None)
        y, error, dense, _, result = self.solver.step(term, zero, h, x, None, state, False)
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return Step(y, error, self.solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate)
