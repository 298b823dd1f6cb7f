"""Derive the stabilised Runge-Kutta method of meanfield/_trajectories/steppers/explicit.py.

    python scripts/stabilised_tableau.py

The method has eight Euler substeps, then four stages, and a last slope at the step's end. The
constants below are taken as given: they came from a numerical search that is not repeated here.
From them, the order conditions fix the other eight weights of the stages, and the five of the
error estimate. The script also prints how good the given ones are.
"""

import math

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares, minimize

# With order 4, these alone fix the stability polynomial. Its ripples on [−44, −10] are all 0.74.
SUBSTEPS = np.array([0.043985, 0.022835, 0.023724, 0.025656, 0.061864, 0.1101, 0.029003, 0.034542])
# The two weights that order 4 leaves free: of the first stage's slope in the next two stages.
FREE = np.array([-0.05396269366502214, 2.3472418606843366])
ERROR_CONSTANT = 0.003  # the error estimate for y′ = λy begins with this times (hλ)⁴

Tree = tuple  # a rooted tree is the sorted tuple of its subtrees


def trees(order: int) -> list[Tree]:
    grafted = {
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for trunk in trees(order - size)
        for branch in trees(size)
    }
    return sorted(grafted) or [()]


def nodes(tree: Tree) -> int:
    return 1 + sum(map(nodes, tree))


def density(tree: Tree) -> int:
    return nodes(tree) * math.prod(map(density, tree))


def symmetry(tree: Tree) -> int:
    return math.prod(math.factorial(n := tree.count(t)) * symmetry(t) ** n for t in set(tree))


def elementary_weights(tree: Tree, a: np.ndarray) -> np.ndarray:
    return math.prod((a @ elementary_weights(t, a) for t in tree), start=np.ones(len(a)))


def butcher(stages: np.ndarray) -> np.ndarray:
    """The matrix of all 13 slopes, from the stages' ten weights. Its last row is the step."""
    a = np.tril(np.tile(np.r_[SUBSTEPS, np.zeros(5)], (13, 1)), -1)
    a[8:, 8:][np.tril_indices(5, -1)] = stages
    return a


def defects(a: np.ndarray, *orders: int) -> np.ndarray:
    """The coefficients of the local error: zero where an order condition holds."""
    chosen = [tree for order in orders for tree in trees(order)]
    return np.array(
        [(a[-1] @ elementary_weights(t, a) - 1 / density(t)) / symmetry(t) for t in chosen]
    )


def derive_stages() -> np.ndarray:
    def conditions(rest: np.ndarray) -> np.ndarray:
        return defects(butcher(np.r_[FREE, rest]), 1, 2, 3, 4)

    classical = (1 - SUBSTEPS.sum()) * np.array([0, 0, 0, 1, 1 / 6, 1 / 3, 1 / 3, 1 / 6])
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    return np.r_[FREE, least_squares(conditions, classical, method="lm", **tight).x]


def derive_error(a: np.ndarray) -> np.ndarray:
    """The one combination of the last five slopes that vanishes to order 3."""
    low = [elementary_weights(tree, a)[8:] for order in (1, 2, 3) for tree in trees(order)]
    (weights,) = null_space(low).T
    return weights * ERROR_CONSTANT / (weights @ (a @ a @ a.sum(axis=1))[8:])


def stability(a: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The result of one step of y′ = λy from 1, for z = hλ."""
    ys = np.ones((len(a), z.size))
    for i, row in enumerate(a):
        ys[i] += z * (row @ ys)
    return ys[-1]


def main() -> None:
    a = butcher(stages := derive_stages())
    print("stages", stages.tolist(), "error", derive_error(a).tolist(), sep="\n")
    z = np.linspace(0, -50, 5001)[1:]
    sizes = abs(stability(a, z))
    print(f"stable to {z[np.argmax(sizes > 1) - 1]:.2f}")
    print(f"within {sizes[(z < -0.4) & (z >= -44)].max():.3f} on [-44, -0.4]")

    def error(stages: np.ndarray) -> float:
        return float(np.linalg.norm(defects(butcher(stages), 5)))

    order = {"type": "eq", "fun": lambda stages: defects(butcher(stages), 1, 2, 3, 4)}
    best = minimize(error, stages, method="SLSQP", constraints=order, options={"ftol": 1e-14})
    print(f"error of order 5: {error(stages):.3g}; with the best free weights near: {best.fun:.3g}")


if __name__ == "__main__":
    main()
