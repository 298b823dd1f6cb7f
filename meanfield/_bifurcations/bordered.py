"""Newton's matrix in state and parameter, with a last row that holds one coordinate fixed."""

from typing import NamedTuple

import numpy as np

from .._conservation.laws import Echelon
from .._jacobians.base import Jacobian
from .._jacobians.dense import Dense
from .._jacobians.large import Structured
from .._linalg.dense import factor_dense, finite_part
from .._numerics.arrays import Map, finite_or_zero
from .._numerics.powers import STEEP


class Bordered(NamedTuple):
    solve: Map
    slope: np.ndarray  # of the equations in the parameter
    terms: Map  # the product with the entries' sizes, without the last row
    reach: Map  # how far each unknown must move to change some equation by so much


def least_ratio(needed: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Along the last axis, and where the slope is not zero."""
    return (needed / abs(slopes)).min(-1, initial=np.inf, where=slopes != 0)


def bordered(
    jacobian: Jacobian, laws: Echelon, slope: np.ndarray, held: int, units: np.ndarray
) -> Bordered:
    if isinstance(jacobian, Structured):
        return _by_blocks(jacobian, laws, np.where(abs(slope) < STEEP, slope, 0.0), held, units)
    assert isinstance(jacobian, Dense)
    matrix = np.zeros((units.size, units.size))
    matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, held] = jacobian.matrix_with_laws(laws), -slope, 1
    matrix = finite_part(matrix)
    return Bordered(
        factor_dense(matrix, units).solve,
        -matrix[:-1, -1],
        lambda sizes: abs(matrix[:-1]) @ sizes,
        lambda needed: least_ratio(needed, matrix[:-1, :-1].T),
    )


def _by_blocks(
    jacobian: Structured, laws: Echelon, slope: np.ndarray, held: int, units: np.ndarray
) -> Bordered:
    """Block elimination. One round of refinement makes that stable at a fold, where the block is
    singular (Govaerts and Pryce, 1990)."""
    block, split = jacobian.factor(laws, units[:-1]).solve, jacobian.split_with_laws(laws)
    along = np.append(block(slope), 1)

    def solve(b: np.ndarray) -> np.ndarray:
        v = np.zeros(b.shape)
        for _ in range(2):
            image = finite_or_zero(jacobian.with_laws(laws, v[..., :-1]) - slope * v[..., -1:])
            v[..., :-1] += block(b[..., :-1] - image)
            v += along * ((b[..., -1] - v[..., held]) / along[held])[..., None]
        return v

    def reach(needed: np.ndarray) -> np.ndarray:
        ratios = least_ratio(needed[split.pattern.rows, None], split.values[:, None])
        least = least_ratio(least_ratio(needed, split.left), split.right.T)
        np.minimum.at(least, split.pattern.cols, ratios)
        return least

    return Bordered(solve, slope, lambda s: abs(split) @ s[:-1] + abs(slope) * s[-1], reach)
