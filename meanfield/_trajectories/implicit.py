"""Linearly implicit steps, for stiff problems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.conservation import Laws
from .._model.tangent import factor_on_tangent, linearised
from .._numerics.arrays import finite_or_zero, magnitude, uniform
from .._numerics.linear import Map
from .methods import Field, Method, Step, combine, triangle

# The coefficients of Rodas5P (Steinebach, 2023), in the form that needs no products with J.
# fmt: off
_GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_A = triangle([
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST, [*_LAST, 1], [*_LAST, 1, 1]], 8)
_C = triangle([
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

    def step(self, f: Field, h: Array, x: Array, memory: None, structure: tuple) -> Step:
        jacobian, (laws, resolvent) = linearised(lambda x: f(0.0, x), x), structure
        trend = finite_or_zero(jax.jvp(lambda t: f(t, x), (0.0,), (1.0,))[1])
        shift = 1 / (_GAMMA * h)
        if resolvent is None:
            solve = _generic_solver(jacobian, laws, x, shift)
        else:
            solve = _own_solver(jacobian, resolvent(*lax.stop_gradient((x, shift))), shift)

        def stage(k: Array, row: tuple) -> tuple[Array, None]:
            i, a, c, time, weight = row
            slope = f(time * h, x + combine(a, k))
            b = slope + combine(c, k) / h + h * weight * trend
            return lax.dynamic_update_index_in_dim(k, solve(b), i, 0), None

        k, _ = lax.scan(stage, jnp.zeros((9, x.size)), (np.arange(9), *_ROWS))
        error = jnp.stack([k[7], k[8]])
        return Step(x + combine(_curve(1.0), k), error, lambda s: x + combine(_curve(s), k))


def _generic_solver(jacobian: Map, laws: Laws, x: Array, shift: Array) -> Map:
    dependent, sizes = laws.dependent(x), jnp.abs(x) + 1e-30 * magnitude(x)
    solve = factor_on_tangent(jacobian, laws, dependent, sizes, shift).solve
    rounding = 1e-11 * magnitude(finite_or_zero(jacobian(uniform(x.shape)))) * magnitude(x)

    def on_tangent(b: Array) -> Array:
        # A long step would magnify the rounding error in a conserved total, so that is dropped.
        # More than rounding means that the law fails here, and is kept.
        leak = laws.normal(b)
        leak = jnp.where(jnp.abs(leak) > rounding + 1e-11 * magnitude(b), leak / shift, 0.0)
        return solve(jnp.where(dependent, leak, b))

    return on_tangent


def _own_solver(jacobian: Map, solve: Map, shift: Array) -> Map:
    solve = lax.stop_gradient(solve)
    solvers = lambda _, b: solve(b), lambda _, b: jax.vjp(solve, b)[1](b)[0]
    return lambda b: lax.custom_linear_solve(lambda v: shift * v - jacobian(v), b, *solvers)
