"""Rodas5P, a Rosenbrock method: one factorisation a step, and no Newton iteration to fail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.arrays import Map, finite_or_zero, with_row
from .base import ROWS, Drift, Step, combine, triangle

ORDER = 5.0  # of the error estimate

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

# The dense output is y0 + s·(chord + (1 − s)·(d0 + s·d1 + s²·d2)): four sums of the stages.
_SUMS = np.vstack([_A[7] + np.eye(8)[7], _DENSE])
_WEIGHTS = np.array([[1, 0, 0, 0], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1.0]])

# A ninth stage checks the dense output, which a stiff step's own estimate says nothing about: it
# solves for the error that the defect at the midpoint implies.
_MIDDLE = _SUMS.T @ _WEIGHTS @ [1 / 2, 1 / 4, 1 / 8, 1 / 16]
_MIDDLE_SLOPE = _SUMS.T @ _WEIGHTS @ [1, 1, 3 / 4, 1 / 2]
_STAGES = (
    np.arange(9),
    np.vstack([_A, _MIDDLE]),
    np.vstack([_C, -_MIDDLE_SLOPE]),
    np.r_[_TIMES, 0.5],
    np.r_[_TRENDS, 0],
)


def rodas5p_step(
    f: Drift,
    t0: Array,
    h: Array,
    y0: Array,
    resolvent: Callable[[Array], tuple[Map, Map]],
    noise: Array,
) -> Step:
    """`resolvent(shift)` solves with shift·I − J at the start: for y, and for the model's state.
    The rows of `noise` are samples of the rounding error in that state's drift, or just a zero."""
    solve, solve_state = resolvent(1 / (_GAMMA * h))
    trend = finite_or_zero(jax.jvp(lambda t: f(t, y0), (t0,), (jnp.ones(()),))[1])

    def stage(k: Array, row: tuple) -> tuple[Array, None]:
        i, a, c, time, weight = row
        b = f(t0 + time * h, y0 + combine(a, k)) + combine(c, k) / h + h * weight * trend
        return with_row(k, i, solve(b)), None

    k, _ = lax.scan(stage, jnp.zeros((9, y0.size)), _STAGES)
    noise = jax.vmap(solve_state)(noise) if noise.ndim > 1 else noise
    sums, unused = jax.vmap(combine, (0, None))(_SUMS, k), ((0, ROWS - len(_SUMS)), (0, 0))
    error, rounding = jnp.abs(k[7:]).max(axis=0), jnp.abs(noise).max(axis=0) / _GAMMA
    return Step(y0 + sums[0], error, rounding, jnp.pad(sums, unused), jnp.pad(_WEIGHTS, unused))
