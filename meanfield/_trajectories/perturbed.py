"""The derivatives of a run in given directions, for a search that is written in Python.

Unlike `jax.jvp` under `jit`, this compiles only those methods that the run turns out to need.
"""

from typing import Any

import jax
import numpy as np

from .._errors import SolverError, Status
from .._numerics.arrays import magnitude
from .problem import Problem

X0 = (jax.tree_util.GetAttrKey("x0"),)  # the path of a problem's start


def perturbed(problem: Problem, paths: tuple, changes: np.ndarray) -> Any:
    """A `Report` of derivatives, on a second axis, as its leaves at `paths` change by each row."""
    from .derivatives.variational import Variational
    from .driver.solve import solve

    rows = changes / np.asarray(Variational(problem, paths).scales())
    sizes = magnitude(rows, 1)
    report, outcome = solve(Variational(problem, paths, rows / sizes))
    if outcome.code == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if outcome.code != Status.OK:
        raise SolverError("The flow has no finite derivative along this trajectory.")
    return jax.tree.map(lambda a: (np.asarray(a)[:, 1:].T * sizes).T, report)
