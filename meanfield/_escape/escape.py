"""`escape`: how a large random system leaves a stable state, and how long that takes."""

import dataclasses

import jax
import numpy as np

from .. import _limits as limits
from .._equilibria.point import Equilibrium, kind_of
from .._errors import ModelError, SolverError
from .._model.dynamics import Dynamics
from .._model.first_order import at_known_values, with_slopes
from .._numerics.compiling import untransformed
from .birth_death import chain_of
from .exits import Exit, exits_of
from .result import Escape, extrapolated
from .segments import Polygon

_ACCURACY = 5e-5  # the share by which the action may change when the mesh is last refined
_DECISIVE = 10  # a path is dropped if it costs this many of its errors more than another


def escape(start: Equilibrium, exit: Equilibrium | None = None) -> Escape:
    """The likeliest way for the random system to leave a stable state, and its action.

    A system of size n stays for a time of about exp(n·action). `jax.grad` works through the action.

    Args:
        start: a stable equilibrium of a model that has jumps.
        exit: a saddle, an extinct state on the boundary, or another stable equilibrium, which
            stands for the cheapest saddle that leads there. By default it is the cheapest of all.

    Raises:
        SolverError: if the action does not converge. `partial` has the best path so far.

    >>> import meanfield as mf
    >>> sis = mf.population([1, -1], lambda x, p: [2 * x[0] * (1 - x[0]), x[0]], x0=[0.4])
    >>> way = mf.escape(mf.equilibrium(sis))
    >>> print(f"{way.action:.5f} {way.mean_time(100):.4g}")
    0.19315 1.281e+08
    """
    for eq in (start, start if exit is None else exit):
        if not isinstance(eq, Equilibrium):
            raise ModelError(f"escape needs results of mf.equilibrium, not a {type(eq).__name__}.")
    known, wanted = at_known_values((start, exit), "escape")
    with untransformed(), np.errstate(all="ignore"):
        _check(known, wanted)
        exits = exits_of(known, wanted)
        if not exits:
            raise ModelError(_NO_EXIT if wanted is None else _NOT_AN_EXIT)
        best = _cheapest([_Attempt(way, path) for way in exits for path in _first_paths(way)])
        every = exits if wanted is None or best.way.crossing.freedom > 1 else exits_of(known, None)
        chains = [chain_of(way, every) for way in exits]
    paths = best.coarse.path, best.fine.path
    exact = () if None in chains else tuple(filter(None, chains))
    result = Escape(known, best.action, best.error, best.way, paths, exact)
    if not best.is_accurate:
        raise SolverError(
            f"The action did not converge: it is about {best.action:.4g} ± {best.error:.1g} on "
            f"{len(paths[1].times)} sides. The path may wind many times, or a rate may jump. "
            f"`partial` has it.",
            result,
        )
    action = with_slopes(result.action, result._slopes, start.model.params)
    return dataclasses.replace(result, action=action)


_NO_EXIT = (
    "This state has no exit: its basin is bounded by no saddle with one unstable direction, and no "
    "jumps lead from it to an extinct equilibrium. Look at mf.equilibria. If an unstable cycle "
    "bounds the basin, use mf.switching_times."
)
_NOT_AN_EXIT = (
    "exit must be a saddle with one unstable direction on the edge of the start's basin, the "
    "stable state beyond such a saddle, or an extinct equilibrium that the jumps can reach. Leave "
    "it out for the cheapest."
)


def _check(start: Equilibrium, exit: Equilibrium | None) -> None:
    for eq in filter(None, (start, exit)):
        eq._require_one("An escape")
    dynamics = Dynamics(start.model)
    if dynamics.is_unique:
        raise ModelError(
            f"There is no other equilibrium to escape to: {dynamics.reduction.uniqueness()} For "
            f"the fluctuations around this one, use mf.simulate."
        )
    jax.eval_shape(lambda x: start.model.hamiltonian(x, x, 2.0), start.x)  # which may refuse
    limits.ESCAPE.require(dynamics.size, "Use a smaller model, or mf.switching_times.")
    if (cutoff := dynamics.cutoff) and cutoff.free:
        raise ModelError("An escape needs one cut-off for its whole path. Pass levels.")
    if (kind := kind_of(start)) != "stable":
        raise ModelError(
            f"The start is not stable ({kind}), so the system leaves it with no rare event. Start "
            f"from a stable one of mf.equilibria(model)."
        )
    if exit is not None and not _is_same_model(start, exit):
        raise ModelError("start and exit must be equilibria of one model, at the same parameters.")


def _is_same_model(a: Equilibrium, b: Equilibrium) -> bool:
    mine, theirs = (jax.tree.leaves(eq.model.params) for eq in (a, b))
    same_form = a.x.shape == b.x.shape and list(a.model.params) == list(b.model.params)
    return same_form and all(map(np.array_equal, mine, theirs))


def _first_paths(way: Exit) -> list[Polygon]:
    if paths := way.crossing.first_paths():
        return paths
    raise SolverError(
        "The jumps cannot follow the straight line to an exit, so there is no path to start from: "
        "a rate is negative on it, or all that lead one way are zero. Check them, or pass exit."
    )


class _Attempt:
    """One path to one exit, on its last two meshes."""

    def __init__(self, way: Exit, first: Polygon) -> None:
        self.way, self._levels = way, way.crossing.levels(first)
        self.coarse = self.fine = next(self._levels)
        self.refine()

    def refine(self) -> None:
        if level := next(self._levels, None):
            self.coarse, self.fine = self.fine, level
        self.is_open = level is not None and not self.is_accurate

    @property
    def action(self) -> float:
        return extrapolated(self.coarse.path.action, self.fine.path.action)

    @property
    def error(self) -> float:
        return abs(self.fine.path.action - self.coarse.path.action)

    @property
    def is_accurate(self) -> bool:
        converged = self.fine.converged and self.fine is not self.coarse
        return converged and self.error <= _ACCURACY * self.action

    def repeats(self, other: "_Attempt") -> bool:
        near = _DECISIVE * abs(self.action - other.action) <= min(self.error, other.error)
        return self.way is other.way and self.fine.converged and other.fine.converged and near


def _cheapest(attempts: list[_Attempt]) -> _Attempt:
    """Refine each for as long as it may be the cheapest."""
    while True:
        attempts = [a for k, a in enumerate(attempts) if not any(map(a.repeats, attempts[:k]))]
        best = min(attempts, key=lambda attempt: attempt.action)
        rivals = [a for a in attempts if a.action - _DECISIVE * a.error <= best.action + best.error]
        if not (unfinished := [attempt for attempt in rivals if attempt.is_open]):
            return best
        for attempt in unfinished:
            attempt.refine()
