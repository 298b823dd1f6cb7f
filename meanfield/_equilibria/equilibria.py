"""`equilibria`: every root of the drift, and the grounds for believing that."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import figures
from .._display.tables import Shown, Table, entries
from .._errors import ModelError, NoEquilibriumError, Status, is_traced
from .._model.base import Model, check_model
from .._model.reduction import Reduction
from .._numerics.compiling import jit
from .._numerics.linear import DENSE_LIMIT
from .census import MOST_ROOTS, Census
from .equilibrium import equilibrium, raise_for, refuse_input
from .growth import grow
from .point import Equilibrium, equation_of, has_solution, kind_of, solved_form
from .solve import finish, valid_input

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_finish = jit(finish)
_valid_input = jit(valid_input)


class Completeness(str):
    """A sentence on why no equilibrium should be missing. It begins with its `kind`:
    `"theorem"`, `"index sum passed"`, `"index sum failed"`, `"search"` or `"continuum"`."""

    @property
    def kind(self) -> str:
        return self.partition(":")[0]


class EquilibriumSequence(Shown, Sequence[Equilibrium]):
    """A result that is indexed and iterated as its equilibria."""

    _items: tuple[Equilibrium, ...]

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibria(EquilibriumSequence):
    """The isolated equilibria of `model`, ordered by their first coordinate, then the next."""

    model: Model
    completeness: Completeness
    _items: tuple[Equilibrium, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each equilibrium: its kind, metrics and residual."""
        import pandas as pd

        rows = [
            {"kind": kind_of(eq), **eq.to_pandas(), "residual": float(eq.residual)} for eq in self
        ]
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Mark each equilibrium by kind, in the plane of the first two entries of the metrics."""
        rows: list[list] = [list(entries(eq._summary()))[:2] for eq in self]
        rows = [row if len(row) == 2 else [("index", i), *row] for i, row in enumerate(rows)]
        ax = figures.axes(ax, *(name for row in rows[:1] for name, _ in row))
        points = [[value for _, value in row] for row in rows]
        return figures.mark_equilibria(ax, points, [kind_of(eq) for eq in self])

    def _table(self) -> Table:
        count = "1 equilibrium" if len(self) == 1 else f"{len(self)} equilibria"
        rows = [(i, kind_of(eq), *eq._summary().values()) for i, eq in enumerate(self[:40])]
        header = ("", "kind", *(self[0]._summary() if self else ()))
        rows += [("...",) * len(header)] * (len(self) > 40)
        return Table(f"{count} of {self.model}", rows, header, self.completeness)


def equilibria(model: Model) -> Equilibria:
    """Find all equilibria: stable ones, saddles and repellers, on the boundary too.

    The search needs no guess, and gives the same result each time. Read `completeness` on the
    result: short of a theorem, no search can prove that it missed nothing.

    >>> import meanfield as mf
    >>> cubic = mf.ode(lambda x, p: x - x**3, x0=[0.5], space=mf.Box(-2, 2))
    >>> found = mf.equilibria(cubic)
    >>> [eq.stability.kind for eq in found], found.completeness.kind
    (['stable', 'unstable', 'stable'], 'index sum passed')
    """
    check_model(model)
    if is_traced(model):
        raise ModelError(
            "The number of equilibria is not known in advance, so equilibria cannot run under jit, "
            "vmap or grad. Call it outside, and follow each with mf.equilibrium(model, guess=eq)."
        )
    reduction = model.reduction()
    if reduction and (reduction.uniqueness() or has_solution(model)):
        return _the_one(model, reduction)
    if (size := solved_form(model)._start().size) > DENSE_LIMIT:
        raise ModelError(
            f"A search for all equilibria of {size} states is over the limit of {DENSE_LIMIT}. Use "
            f"mf.equilibrium from several guesses, or give the model a reduction."
        )
    if not _valid_input(model, None):
        refuse_input(model)

    census = Census(equation_of(model, None))
    effort = 4 if size <= 128 else 1
    census.search(effort)
    index = None if census.continuum or census.full else census.index_sum()
    if index not in (None, 1):
        census.search(6 * effort)
        index = census.index_sum()

    def order(x: np.ndarray) -> list[float]:
        return [float(f"{value:.9g}") for value in x]  # rounding noise must not decide

    roots = sorted((root.x for root in census.roots), key=order)
    ok = np.asarray(int(Status.OK))
    found = [grow(_finish(model, census.equation, None, x, ok), probing=True) for x in roots]
    items = [eq for eq in found if eq.status is not Status.NO_EQUILIBRIUM]
    for eq in items:
        if eq.status is not Status.OK:
            raise_for(eq)
    grounds = _grounds(census, index)
    if cutoff := model._cutoff():
        grounds += (
            f" The search used {cutoff.levels} levels, and dropped roots that the cut-off made."
        )
    return Equilibria(model, Completeness(grounds), tuple(items))


def _the_one(model: Model, reduction: Reduction) -> Equilibria:
    try:
        eq = equilibrium(model)
    except NoEquilibriumError as error:
        return Equilibria(model, Completeness(f"theorem: there is none. {error}"), ())
    theorem = reduction.uniqueness()
    own = "search: the model's own solver found this one. Nothing checks that there is no other."
    return Equilibria(model, Completeness(f"theorem: {theorem}" if theorem else own), (eq,))


def _grounds(census: Census, index: int | None) -> str:
    starts = f"{census.starts} starts"
    if census.continuum:
        return (
            "continuum: some equilibria are not isolated, and those are not listed. Use "
            "mf.integrate to see which of them the flow reaches."
        )
    if census.full:
        return f"search: it stopped at its limit of {MOST_ROOTS} equilibria, so some are missing."
    if index is None:
        return (
            f"search: {starts} found no others. Nothing checks that, for the index-sum check needs "
            f"a bounded space that the flow stays in, and no degenerate equilibrium."
        )
    if index == 1:
        return (
            f"index sum passed: {starts} found no others, and the indices sum to 1 as they must. "
            f"Only pairs of opposite index can be missing."
        )
    return f"index sum failed: the indices sum to {index}, not 1, so {starts} missed at least one."
