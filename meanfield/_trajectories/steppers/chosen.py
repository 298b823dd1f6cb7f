"""A diffrax solver that the user chose, in place of the automatic choice."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from ..._errors import ModelError
from ..segment import Segment
from .base import SUCCESS, Estimate, Solver


class Chosen(Solver):
    """Its only leaves are arrays."""

    arrays: Any
    structure: Any = eqx.field(static=True)

    def __init__(self, solver: object) -> None:
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"solver must be a diffrax solver with an error estimate, such as "
                f"diffrax.Dopri8() or diffrax.Kvaerno5(), not {solver!r:.80}."
            )
        self.arrays, self.structure = eqx.partition(solver, eqx.is_array)

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.structure.interpolation_cls

    def _solver(self, args: Segment) -> diffrax.AbstractSolver:
        def is_unset(node: object) -> bool:
            rtol = node.rtol if isinstance(node, optx.AbstractRootFinder) else 0.0
            return not isinstance(rtol, (float, int, Array))

        # diffrax's default root finder makes its implicit solvers reject half their steps.
        chord: Any = optx.Chord(args.problem.rtol, args.atol.min())  # type: ignore[arg-type]
        solver = eqx.combine(self.arrays, self.structure)
        return jax.tree.map(
            lambda node: chord if is_unset(node) else node, solver, is_leaf=is_unset
        )

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Segment) -> Any:
        return self._solver(args).init(terms, t0, t1, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Segment, state: Any, made_jump: Any
    ) -> tuple:
        solver: Any = self._solver(args)
        y1, error, dense, state, result = solver.step(terms, t0, t1, y0, args, state, made_jump)
        error = jnp.where(result == SUCCESS, jnp.abs(error), jnp.inf)
        rounding = (t1 - t0) * jnp.abs(args.rounding(t0, y0)).max(axis=0)
        return y1, Estimate(error, rounding, solver.error_order(terms)), dense, state, SUCCESS
